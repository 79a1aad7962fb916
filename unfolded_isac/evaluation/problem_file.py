"""problem.npz: the channels and the settings of an evaluation. See docs/formats.md."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.channels import link
from unfolded_isac.channels.base import Channels
from unfolded_isac.common.building import check_stored_config
from unfolded_isac.common.errors import InputError
from unfolded_isac.config.sections import ALWAYS_STORED, SCENARIO_SECTIONS
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.io.arrays.contents import contents_of
from unfolded_isac.io.results import FORMAT
from unfolded_isac.problem.problem import Problem, as_scored

_SCENARIO = [section for section in SCENARIO_SECTIONS if section != "channels"]


def _array(values: torch.Tensor) -> np.ndarray:
    return values.numpy(force=True)


def channel_arrays(channels: Channels, problem: Problem) -> dict[str, np.ndarray]:
    """What problem.npz holds for each realisation, in the scale that the solvers saw."""
    seen, problem = problem, as_scored(problem)
    gains, system = _array(problem.gains), problem.system
    reflections = _array(problem.reflection).reshape(*gains.shape[:2], -1)

    def by_user(values: torch.Tensor, axis: int) -> np.ndarray:
        """Several antennas get an axis of their own."""
        antennas = (system.user_antennas,) if system.user_antennas > 1 else ()
        return _array(values.unflatten(axis, (system.num_users, *antennas)))

    arrays = {
        "user_channels": by_user(problem.gains[:, :, problem.users], 2),
        "target_channel": gains[:, :, problem.targets.start],
        "reflection": reflections[..., 0],
    }
    if system.num_targets > 1:
        arrays |= {"target_channels": gains[:, :, problem.targets], "reflections": reflections}
    if problem.true_gains is not None:
        arrays["true_channels"] = _array(problem.true_gains)
    if seen.pilots_heard is not None:
        arrays["estimated_channels"] = by_user(seen.gains[:, :, problem.users], 2)
        arrays["pilots_heard"] = by_user(seen.pilots_heard, 3)
    if problem.clutter is not None and problem.clutter_reflection is not None:
        arrays["clutter_channels"] = _array(problem.clutter)
        arrays["clutter_reflections"] = _array(problem.clutter_reflection)
    places = {x: getattr(channels, x) for x in ("positions_m", "clutter_positions_m")}
    return arrays | {name: x for name, x in places.items() if x is not None}


def shared_arrays(channels: Channels, problem: Problem, config: dict[str, Any]) -> dict[str, Any]:
    """The rest of problem.npz. Hardware without a resonator stores the default ranges."""
    objective, system, hardware = problem.objective, problem.system, problem.hardware
    resonator = getattr(hardware, "resonator", hardware)
    resonator = resonator if isinstance(resonator, Lorentzian) else Lorentzian()
    arrays = {
        "format": FORMAT,
        "scenario": json.dumps({section: config[section] for section in _SCENARIO}),
        **{name: x for name, x in problem.conventions._asdict().items() if x is not None},
        "conjugated": int(problem.conventions.conjugated),
        "frequencies_hz": channels.frequencies_hz,
        "waveguide": _array(problem.waveguide),
        "power": problem.power,
        "weight": objective.weight,
        "barrier_weight": objective.barrier_weight,
        "barrier_floor": objective.barrier_floor,
        "position_weight": objective.position_weight,
        "min_sinr": _array(problem.min_sinr),
        "utility": objective.utility,
        "oscillator_strength": resonator.oscillator_strength,
        "resonance_range_hz": system.carrier_hz * np.array(resonator.resonance_range),
        "damping_range_hz": system.carrier_hz * np.array(resonator.damping_range),
        "goal": objective.goal,
        "qos": objective.qos,
        "radar_receiver": problem.radar.receiver,
        "false_alarm": problem.radar.false_alarm,
        "num_symbols": system.num_symbols,
        "feed": config["feed"]["kind"],
        "budget": problem.budget_name,
        "channel_error": problem.errors.channel,
        "resonance_error": problem.errors.resonance or 0.0,
    }
    arrays |= problem.feed.stored(system) | hardware.stored()
    if problem.conventions.pattern:
        arrays["element_positions_m"] = system.element_positions_m()
    if hardware.quantiser:
        states = hardware.quantiser.sample(hardware.quantiser.count).to(problem.frequencies)[
            :, None
        ]
        arrays["state_weights"] = _array(
            problem.parts.element.response((states,), problem.frequencies)
        )
        arrays["state_labels"] = np.array(hardware.labels(system.carrier_hz))
    for name in ("user_weights", "min_rate"):
        if getattr(objective, name) is not None:
            arrays[name] = np.resize(getattr(objective, name), system.num_users).astype(float)
    if system.user_antennas > 1:
        arrays["streams_per_user"] = system.streams_per_user
    if system.subband_size > 1:
        arrays["subband_size"] = system.subband_size
    if problem.probing:
        arrays["pilot_transfer"] = _array(problem.probing.transfer)
        arrays["pilot_power"] = problem.probing.power
    if problem.origin:
        arrays["file_element"] = problem.origin.file_element
    if objective.min_radar_snr_db is not None:
        arrays["min_radar_snr"] = _array(problem.terms.constraints[1].levels)
    if objective.max_sidelobe_db is not None:
        arrays["max_sidelobe_db"] = objective.max_sidelobe_db
    if system.power_dbm is not None:
        arrays["channel_scale"] = link.channel_scale(system)
        arrays["power_w"] = link.power_w(system.power_dbm)
    return arrays


def stored_scenario(path: Path) -> dict[str, Any]:
    """The settings in an evaluation's problem.npz; none for any other file."""
    if not zipfile.is_zipfile(path):
        return {}
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as members:
        if not {"format.npy", "user_channels.npy", "waveguide.npy"} <= set(members.namelist()):
            return {}
    if (found := contents_of(path).arrays["format"].read()) != FORMAT:
        raise InputError(f"{path} has format {found}, and this version reads {FORMAT}: upgrade.")
    stored = None
    with suppress(KeyError, ValueError, zipfile.BadZipFile), np.load(path) as archive:
        stored = json.loads(str(archive["scenario"]))
    check_stored_config(stored, ALWAYS_STORED, str(path))
    return {section: stored[section] for section in _SCENARIO if section in stored}  # type: ignore[index,operator]
