"""95% confidence intervals, and how they are printed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

ENDS = ("_ci95", "_ci95_low", "_ci95_high")
"""What follows a figure's name in the keys of its interval: half the width, and a share's ends."""
_Z = float(ndtri(0.975))
_MOST_DIGITS = 7
"""Single precision has no more."""


def half_width(variance: Any, count: int) -> Any:
    """Of the interval of a mean, from the population variance. 0 for one sample."""
    freedom = max(count - 1, 1)
    return stdtrit(freedom, 0.975) * np.sqrt(np.maximum(variance, 0) / freedom)


def wilson(share: float, trials: float) -> tuple[float, float]:
    """The ends of Wilson's score interval."""
    pull = _Z**2 / trials
    middle = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return min(max(middle - reach, 0.0), share), max(min(middle + reach, 1.0), share)


def of_share(name: str, values: Sequence[float], least_trials: float) -> dict[str, float]:
    """The keys of the interval of a mean of values between 0 and 1.

    Values that are themselves means vary less than 0 and 1 do. They count as so many trials as
    would give their variance, after Korn and Graubard.
    """
    share = float(np.clip(np.mean(values), 0, 1))
    spread = float(half_width(np.var(values), len(values)))
    is_informative = len(values) > 1 and 0 < share < 1
    trials = share * (1 - share) * (_Z / max(spread, 1e-12)) ** 2 if is_informative else 0
    low, high = wilson(share, max(trials, least_trials))
    return dict(zip((name + end for end in ENDS), ((high - low) / 2, low, high), strict=True))


def _decimals(value: float, spread: float) -> int:
    """Enough for three digits of the spread."""
    size = math.floor(math.log10(max(abs(value), spread)))
    needed = 2 - math.floor(math.log10(spread))
    return max(0, min(needed, _MOST_DIGITS - 1 - size))


def with_spread(value: float, spread: float) -> str:
    """Such as 464.02 ± 1.35. Both have the same decimals. `spread` must be positive."""
    if not 1e-4 <= max(abs(value), spread) < 1e6:
        power = math.floor(math.log10(max(abs(value), spread)))
        return f"({with_spread(value / 10.0**power, spread / 10.0**power)})e{power}"
    decimals = _decimals(value, spread)
    return f"{value:.{decimals}f} ± {spread:.{decimals}f}"


def with_ends(value: float, low: float, high: float) -> str:
    """Such as 98.00 (93.00 to 99.45), for an interval that is not symmetric."""
    decimals = _decimals(value, (high - low) / 2)
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(value, low, high, n=decimals)
