"""Scenarios drawn around a given one, so that one model serves them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_isac.channels.near_field import NearField
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.hardware.elements.tabulated import Tabulated
from unfolded_isac.problem.objective import entries
from unfolded_isac.problem.problem import Problem

POWER_DB = (-15.0, 25.0)
MIN_SINR_DB = (-6.0, 10.0)
USER_GAIN_DB = 8.0
"""In half of the scenarios, each user's gain changes by up to this much, either way."""
FACTORS = {
    "num_microstrips": (0.4, 1.7),
    "elements_per_microstrip": (0.5, 1.7),
    "num_users": (0.4, 3.0),
    "num_subcarriers": (0.1, 1.5),
    "bandwidth_hz": (0.03, 3.0),
}
MOST_USERS = 16
LANDMARKS = ((0.0, 1), (-10.0, 1), (0.0, 4))
"""Decibels more power, and times the users. Besides the scenario, two with a hard search."""


def can_vary(scenario: Scenario) -> bool:
    """A file, chosen positions, groups or pilots fix the sizes, as each user's own QoS does."""
    source = scenario.source
    is_drawn = isinstance(source, NearField) and source.user_positions_m is None
    is_drawn &= scenario.feed.elements_are_weights and not scenario.hardware.groups
    by_user = (getattr(scenario.objective, x) for x in ("min_sinr_db", "min_rate", "user_weights"))
    return (
        is_drawn
        and not scenario.pilots.slots
        and all(len(entries(values)) <= 1 for values in by_user)
    )


def _power(system: System, more_db: float) -> dict[str, Any]:
    name = "power_db" if system.power_dbm is None else "power_dbm"
    return {name: float(np.clip(getattr(system, name) + more_db, -60, 60))}


def landmark(scenario: Scenario, number: int) -> Scenario:
    (more_db, times), system = LANDMARKS[number % len(LANDMARKS)], scenario.system
    users = max(system.num_users, min(times * system.num_users, MOST_USERS))
    return scenario.with_system(replace(system, num_users=users, **_power(system, more_db)))


def varied_problem(
    scenario: Scenario, stream: np.random.Generator, split: str, rows: Sequence[int]
) -> Problem:
    """These realisations of a scenario whose sizes, band, power and QoS are drawn."""
    if not can_vary(scenario):
        raise InputError(
            "training.scenarios=varied needs generated channels, with no pilots, no "
            "channels.user_positions_m, and one objective.min_sinr_db for all users."
        )
    system, objective = scenario.system, scenario.objective
    values = {
        name: getattr(system, name) * np.exp(stream.uniform(*np.log(factors)))
        for name, factors in FACTORS.items()
    }
    bandwidth = values.pop("bandwidth_hz").clip(
        1e3, max(system.carrier_hz / 2, system.bandwidth_hz)
    )
    power = _power(system, stream.uniform(*POWER_DB))
    level = np.clip(entries(objective.min_sinr_db)[0] + stream.uniform(*MIN_SINR_DB), -100, 100)
    if isinstance(scenario.hardware, Tabulated):  # It may cover no more than the given band.
        span = np.ptp(system.frequencies_hz())
        bandwidth = np.clip(bandwidth, 1e3, max(span, 1e3))
    sizes: dict[str, Any] = {name: max(1, round(value)) for name, value in values.items()}
    if objective.max_sidelobe_db is not None:
        sizes["num_subcarriers"] = system.num_subcarriers
    sizes["subband_size"] = min(system.subband_size, sizes["num_subcarriers"])
    for side in ("num_microstrips", "elements_per_microstrip") if objective.position_weight else ():
        sizes[side] = max(sizes[side], 2)
    scenario = replace(
        scenario.with_system(replace(system, **sizes, bandwidth_hz=float(bandwidth), **power)),
        objective=objective if objective.min_rate else replace(objective, min_sinr_db=float(level)),
    )
    channels, users = scenario.channels(split, rows), sizes["num_users"]
    decibels = stream.uniform(-1, 1, (len(rows), 1, users, 1)) * USER_GAIN_DB * stream.integers(2)
    gains = channels.gains.copy()
    gains[:, :, : -system.num_targets] *= 10 ** (decibels.repeat(system.user_antennas, 2) / 20)
    return scenario.problem(replace(channels, gains=gains))
