"""Telling a frequency response from paths or taps, which simulators save in the same shape."""

import warnings

import numpy as np
from jaxtyping import Complex

from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.common.errors import InputError

_FALL = 10
"""Paths come strongest first, and the last has less than this share of the first one's power."""
_PEAK = 100
"""The strongest of some taps has more than this many times the power of their median."""
_ADVICE = "Save the frequency response, or save the delays too and name them with channels.delays."


def check_frequency_domain(
    values: Complex[np.ndarray, "realisation subcarrier receiver element"], settings: ChannelFile
) -> None:
    """Over a whole array, a frequency response has about the same power on every subcarrier."""
    power = abs(values / abs(values).max()) ** 2
    profiles = np.moveaxis(power.mean(3), 1, -1).reshape(-1, power.shape[1])
    if profiles.shape[1] < 3:
        return
    lengths = (profiles > 0).sum(1)
    is_padded = (profiles[:, 0] > 0).all() and (profiles[:, -1] == 0).any()
    if is_padded and (np.ptp(lengths) or settings.simulator == "deepmimo"):
        raise InputError(
            "its subcarrier axis is padded with zeros, so it holds paths in the time domain. "
            + _ADVICE
        )
    falls = (np.diff(profiles) <= 0).all(1) & (profiles[:, 0] > _FALL * profiles[:, -1])
    peaks = profiles.max(1) > _PEAK * np.median(profiles, 1)
    if is_padded or (falls | peaks).mean() > 0.5:
        warnings.warn(
            f"The subcarriers of {settings.path} look like paths or taps in the time domain: a few "
            f"hold nearly all power. {_ADVICE}",
            stacklevel=1,
        )
