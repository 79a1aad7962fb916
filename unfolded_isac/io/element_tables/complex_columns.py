"""A complex number from two columns, whose headings may leave out the unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfolded_isac.common.errors import InputError

PHASE_UNITS = {"deg": "degrees", "rad": "radians"}
_WIDEST_RADIANS = 4 * np.pi
"""A phase that passes this is in degrees."""
_NOTCH_RATIO = 6
"""Across a resonance, a transmission's phase in radians moves as far as the logarithm of its
magnitude, within this factor. The two units differ by a factor of 57."""


@dataclass(frozen=True)
class PartColumn:
    """One column, with an array for each state, by rising frequency."""

    heading: str
    unit: str | None
    values: Sequence[np.ndarray]


def joined(
    parts: dict[str, PartColumn], phase_unit: str | None, is_transmission: bool
) -> tuple[list[np.ndarray], str]:
    """Each state's complex values, and the columns that they came from."""
    if "real" in parts:
        real, imag = parts["real"], parts["imag"]
        values = [x + 1j * y for x, y in zip(real.values, imag.values, strict=True)]
        return values, f"the columns {real.heading} and {imag.heading}"
    size, angle = parts["size"], parts["angle"]
    is_db = size.unit == "db" or min(x.min() for x in size.values) < 0
    with np.errstate(over="ignore"):
        sizes = [10 ** (x / 20) if is_db else x for x in size.values]
    if phase_unit and angle.unit in PHASE_UNITS and angle.unit != phase_unit:
        raise InputError(f"hardware.phase_unit is {phase_unit}, but it has {angle.heading}.")
    unit = phase_unit or angle.unit
    if unit not in PHASE_UNITS:
        unit = _phase_unit(angle, sizes, is_transmission)
    turns = [np.exp(1j * (np.radians(x) if unit == "deg" else x)) for x in angle.values]
    return [x * y for x, y in zip(sizes, turns, strict=True)], (
        f"the columns {size.heading} ({'in dB' if is_db else 'linear'}) and "
        f"{angle.heading} (in {PHASE_UNITS[unit]})"
    )


def _phase_unit(angle: PartColumn, sizes: list[np.ndarray], is_transmission: bool) -> str:
    widest = max(abs(x).max() for x in angle.values)
    if widest > _WIDEST_RADIANS or not widest:
        return "deg"
    if any(_wraps_at_two_pi(x) for x in angle.values):
        return "rad"
    ripple = sum(np.ptp(np.log(x + 1e-12)) for x in sizes)
    for unit, factor in (("deg", np.pi / 180), ("rad", 1)) if is_transmission else ():
        swing = factor * sum(np.ptp(x) for x in angle.values)
        if ripple / _NOTCH_RATIO < swing < ripple * _NOTCH_RATIO:
            return unit
    raise InputError(
        f"{angle.heading} has no unit and stays within ±{widest:.3g}, so it could be in degrees or "
        "in radians. Set hardware.phase_unit to deg or rad."
    )


def _wraps_at_two_pi(phases: np.ndarray) -> bool:
    steps = abs(np.diff(phases))
    return bool(len(steps) > 3 and abs(steps.max() - 2 * np.pi) < 1 and np.median(steps) < 0.5)
