"""Whether learned steps are far from the scenario that they were trained for."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from unfolded_isac.common.building import flatten, plain, section_of
from unfolded_isac.problem.problem import Problem

NEAR_FACTOR = 1.25
NEAR_DB = 2.0
_NOT_TRAINED_FOR = (
    "channels.count",
    "channels.user_pos",
    "channels.target_pos",
    "pilots.",
    "radar.false_alarm",
)
"""The beginnings of these settings' names."""


def sections_of(problem: Problem) -> dict[str, Any]:
    """The settings that the problem knows, in plain values."""
    sections = {"system": asdict(problem.system), "errors": asdict(problem.errors)}
    sections["radar"] = asdict(problem.radar)
    parts = {"hardware": section_of(problem.hardware), "feed": section_of(problem.feed)}
    return plain({**sections, "objective": problem.objective.section(), **parts})


def with_powers(sections: Mapping[str, Any], training: Mapping[str, Any]) -> dict[str, Any]:
    """With the range of powers on which a network was trained, in place of the one power."""
    ranges = {x: list(training[x]) for x in ("power_db", "power_dbm") if training.get(x)}
    return {**sections, "system": {**sections.get("system", {}), **ranges}}


def _is_near(name: str, then: Any, now: Any) -> bool:
    if name.startswith("system.power_db") and isinstance(then, list) and now is not None:
        return bool(then[0] - NEAR_DB <= now <= then[1] + NEAR_DB)
    if not (isinstance(then, int | float) and isinstance(now, int | float)):
        return bool(then == now)
    if name.endswith("_db"):
        return abs(then - now) <= NEAR_DB
    if min(then, now) < 0:
        return then == now
    return max(then, now) <= NEAR_FACTOR * min(then, now) or then == now


def far_settings(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """The trained values of the settings that are now far from them."""
    then, now = flatten(then), flatten(now)
    kinds = tuple(x[:-4] for x in now if x.endswith(".kind") and now[x] != then.get(x, now[x]))
    return ", ".join(
        f"{name}={then[name]:g}" if isinstance(then[name], float) else f"{name}={then[name]}"
        for name, value in now.items()
        if name in then
        and not _is_near(name, then[name], value)
        and not name.startswith(_NOT_TRAINED_FOR)
        and (name.endswith(".kind") or not name.startswith(kinds))
    )


def warn_if_far(network: object, problem: Problem) -> None:
    """Training and loading leave the scenario's sections in the network's `trained_for`."""
    if (then := getattr(network, "trained_for", None)) is not None:
        warn_of_far_steps([type(network).__name__], far_settings(then, sections_of(problem)))


def warn_of_far_steps(names: Sequence[str], settings: str) -> None:
    if settings:
        warnings.warn(
            f"The steps of {', '.join(names)} were trained for another scenario ({settings}). "
            "They may do better if retrained for this one.",
            stacklevel=5,
        )
