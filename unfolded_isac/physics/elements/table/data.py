"""What every reader of a table returns, and the checks that they share."""

import re
from dataclasses import dataclass

import numpy as np

from unfolded_isac.errors import InputError

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
PASSIVITY_SLACK = 0.02
"""Measured and rounded data may seem to give out this much more power than it takes."""
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "k": 1e3}


@dataclass(frozen=True)
class Curve:
    """One state's weight against frequency, for exp(+jωt)."""

    label: str
    frequencies_hz: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, label: str, frequencies_hz: np.ndarray, entries: dict[str, np.ndarray]) -> "Curve":
        """From a plain `weight`, or from the S-parameters `s21` and `s11`."""
        if not all(np.isfinite(x).all() for x in (frequencies_hz, *entries.values())):
            raise InputError(f"state {label} holds NaN or infinity.")
        given_out = sum(abs(entries[x]) ** 2 for x in ("s11", "s21") if x in entries)
        if np.max(given_out) > 1 + PASSIVITY_SLACK:
            raise InputError(
                f"state {label} gives out {np.max(given_out):.3g} times the power that it takes, "
                f"at {frequencies_hz[np.argmax(given_out)] / 1e9:g} GHz. An element is passive."
            )
        weights = entries["s21"] - 1 if "s21" in entries else next(iter(entries.values()))
        distinct, first, place = np.unique(frequencies_hz, return_index=True, return_inverse=True)
        if not np.allclose(weights, weights[first][place]):
            raise InputError(
                f"state {label} has two different weights at one frequency. If the table sweeps "
                "a second variable, export only one of its values."
            )
        return cls(label, distinct, weights[first])


def in_order(curves: list[Curve]) -> list[Curve]:
    """The states by value, so 2.5 V before 10 V. Labels without a number go by the alphabet."""

    def key(curve: Curve) -> tuple[list[float], str]:
        found = re.findall(rf"({NUMBER})\s*(?:([fpnuµmk])(?=[VFAHm]|[Oo]hm))?", curve.label)
        values = [float(x.replace(",", ".")) * _PREFIXES.get(prefix, 1) for x, prefix in found]
        return values, curve.label.lower()

    labels = [curve.label for curve in curves]
    if len(labels) < 2:
        raise InputError(f"an element needs two states or more, and it has {len(labels)}.")
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"state {label} is there twice.")
    if all(label.isdecimal() for label in labels):
        # Codes count up from 0 or 1. Whole volts, such as 0, 5, 10, leave far wider gaps.
        codes = sorted(map(int, labels))
        missing = sorted(set(range(codes[0], min(codes[-1], 2 * len(codes)))) - set(codes))
        if codes[0] <= 1 and len(missing) == 1 and codes[-1] - codes[0] == len(codes) > 2:
            raise InputError(
                f"state {missing[0]} is missing. If the states are not codes, give them a unit, "
                f"as in {codes[-1]}V."
            )
    return sorted(curves, key=key)
