"""Values that are known only at some frequencies, and straight lines between those."""

import numpy as np
from jaxtyping import Float

from unfolded_isac.common.errors import InputError

PASSIVITY_SLACK = 0.02
"""Measured and rounded data may seem to give out this much more power than it takes."""
_EDGE = 1e-6
"""A band may pass the samples' ends by this share, for rounding."""
Frequencies = Float[np.ndarray, "frequency"]


def check_covers(owner: str, samples_hz: Frequencies, band_hz: Frequencies) -> None:
    low, high = samples_hz[[0, -1]]
    if band_hz.min() < low * (1 - _EDGE) or band_hz.max() > high * (1 + _EDGE):
        raise InputError(
            f"{owner} covers {low / 1e9:g} to {high / 1e9:g} GHz, but the band is "
            f"{band_hz.min() / 1e9:g} to {band_hz.max() / 1e9:g} GHz. Change system.carrier_hz or "
            "system.bandwidth_hz, or export a wider band."
        )


def _places(samples_hz: Frequencies, band_hz: Frequencies) -> tuple[np.ndarray, ...]:
    """The sample below each frequency, the one above, and the share of the way between them."""
    place = np.interp(band_hz, samples_hz, np.arange(len(samples_hz)))
    return np.floor(place).astype(int), np.ceil(place).astype(int), place % 1


def interpolated(samples_hz: Frequencies, values: np.ndarray, band_hz: Frequencies) -> np.ndarray:
    """The frequency is the first axis of `values`."""
    below, above, share = _places(samples_hz, band_hz)
    share = share.reshape(share.shape + (1,) * (values.ndim - 1))
    return values[below] + share * (values[above] - values[below])


def interpolation_error(samples_hz: Frequencies, values: np.ndarray, band_hz: Frequencies) -> float:
    """An estimate of the largest error of `interpolated`: its distance from a parabola.

    Two samples alone show no bend, so then all of their difference is taken for one.
    """
    worst = 0.0
    for below, above, share in zip(*_places(samples_hz, band_hz), strict=True):
        if below == above:
            continue
        width, rise = samples_hz[above] - samples_hz[below], values[above] - values[below]
        bends = [
            ((values[third] - values[below]) / offset - rise / width) * width**2 / (offset - width)
            for third in (below - 1, above + 1)
            if 0 <= third < len(values) and (offset := samples_hz[third] - samples_hz[below])
        ]
        worst = max(worst, share * (1 - share) * abs(np.array(bends or [rise])).max())
    return float(worst)
