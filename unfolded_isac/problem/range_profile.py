"""The range profile: the magnitude of the Fourier transform of an echo over the subcarriers."""

import math
from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.errors import InputError

OVERSAMPLING = 8
MAIN_LOBE = 12
"""The sidelobes begin at 1.5 cells, and end at half the unambiguous range."""
LEAST_SUBCARRIERS, MOST_LIMITED = 4, 512


def has_profile(frequencies: Tensor) -> bool:
    """Whether there are enough subcarriers, and whether they are evenly spaced."""
    if len(frequencies) < LEAST_SUBCARRIERS:
        return False
    gaps, rounding = frequencies.sort().values.diff(), torch.finfo(frequencies.dtype).eps
    return bool(
        (gaps - gaps.mean()).abs().max() <= 0.01 * gaps.mean() + 4 * rounding * frequencies.max()
    )


def range_profile(ratios: Tensor, frequencies: Tensor) -> Float[Tensor, "realisation delay target"]:
    """From 0 to half the unambiguous range, over its value at 0. No echo is taken as flat."""
    ordered = ratios.cpu().double()[:, frequencies.argsort(stable=True).cpu()]
    profile = torch.fft.rfft(ordered, OVERSAMPLING * len(frequencies), 1).abs() + 1e-300
    return profile / profile[:, :1]


def sidelobe_db(ratios: Tensor, frequencies: Tensor) -> Float[Tensor, "realisation target"]:
    return 20 * range_profile(ratios, frequencies)[:, MAIN_LOBE:].amax(1).log10()


def sidelobe_phases(frequencies: Tensor) -> Float[Tensor, "subcarrier delay"]:
    count, places = len(frequencies), frequencies.argsort(stable=True).argsort().cpu().double()
    delays = torch.arange(MAIN_LOBE, OVERSAMPLING * count // 2 + 1)
    return 2 * math.pi * (places[:, None] - (count - 1) / 2) * delays / (OVERSAMPLING * count)


@cache
def best_taper(count: int) -> tuple[tuple[float, ...], float]:
    """The shares of the echo with the lowest sidelobes, and those: Dolph and Chebyshev's window."""
    edge = 1 / math.cos(math.pi * MAIN_LOBE / (OVERSAMPLING * count))
    angles = np.pi * np.arange(count) / count
    profile = np.polynomial.Chebyshev.basis(count - 1)(edge * np.cos(angles))
    taper = np.cos(np.outer(2 * np.arange(count) - (count - 1), angles)) @ profile
    return tuple((taper / taper.sum()).tolist()), 1 / float(profile[0])


def check_limit(limit_db: float, frequencies: Tensor) -> None:
    name = "objective.max_sidelobe_db"
    if not has_profile(frequencies) or len(frequencies) > MOST_LIMITED:
        raise InputError(
            f"{name} needs {LEAST_SUBCARRIERS} to {MOST_LIMITED} evenly spaced subcarriers."
        )
    if limit_db < (least := 20 * math.log10(best_taper(len(frequencies))[1]) + 1):
        raise InputError(f"{name} must be {least:.1f} or more with {len(frequencies)} subcarriers.")
