"""The errors of the channel and of the elements, and the QoS margin that they call for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.common.operations import SMALL, TINY

MAX_SPREAD = 1.0
"""A larger standard deviation of ln SINR is taken as this, so that the margin stays finite."""


@dataclass(frozen=True)
class Errors:
    r"""The errors of the channel estimate and of the elements: the settings under `errors`.

    .. math:: g = \sqrt{1 - \varepsilon} \, \hat g + n, \qquad f_R = \hat f_R \, (1 + \sigma z)

    A solver knows only the values with a hat. n is complex Gaussian noise, whose variance is ε
    times that receiver's mean gain. z is N(0, 1).

    Args:
        channel_db: ε in dB, such as -20.
        resonance: σ, such as 0.003. It needs `Lorentzian` or `Varactor` elements.
        outage: The share of the draws in which an aware design may miss a user's level.
        aware: Whether `Structured` and `Reference` design for the errors.
        draws: The number of draws on which a design is scored. Memory does not grow with it.
    """

    channel_db: float | None = None
    resonance: float | None = None
    outage: float = 0.05
    aware: bool = True
    draws: int = 200

    def __post_init__(self) -> None:
        if self.channel_db is not None:
            check_range("errors.channel_db", self.channel_db, -float("inf"), -0.1, "Try -20.")
        check_range("errors.resonance", self.resonance or 0, 0, 0.2, "Write 0.3% as 0.003.")
        check_range("errors.outage", self.outage, 1e-4, 0.5)
        check_range("errors.draws", self.draws, 1, 1e7)

    def check_used(self, has_pilots: bool) -> None:
        """An estimator's error is allowed for, but is not drawn."""
        if self.are_set:
            return
        for name in ("draws",) if has_pilots else ("draws", "outage", "aware"):
            if getattr(self, name) != getattr(Errors, name):
                others = "" if name == "draws" else ", or pilots.slots"
                raise InputError(
                    f"errors.{name} needs errors.channel_db or errors.resonance{others}."
                )

    @property
    def are_set(self) -> bool:
        return self.channel_db is not None or self.resonance is not None

    @property
    def channel(self) -> float:
        """ε."""
        return 0.0 if self.channel_db is None else 10 ** (self.channel_db / 10)


NO_ERRORS = Errors()


@dataclass(frozen=True)
class Margin:
    """Without errors, a level needs none."""

    def raised(self, levels: Tensor, totals: Tensor, variance: Callable[[], Tensor]) -> Tensor:
        return levels


@dataclass(frozen=True)
class OutageMargin(Margin):
    """A total is taken as log-normal. Those that are near their level share the outage.

    The fields are the standard deviations that one such total needs, and that each of three needs.
    """

    alone: float
    among_three: float

    @classmethod
    def of(cls, outage: float) -> "OutageMargin":
        return cls(*(NormalDist().inv_cdf((1 - outage) ** (1 / count)) for count in (1, 3)))

    def raised(self, levels: Tensor, totals: Tensor, variance: Callable[[], Tensor]) -> Tensor:
        spread = (variance() / (totals**2 + SMALL) + TINY).sqrt().clamp_max(MAX_SPREAD)
        room = (totals / levels + TINY).log().clamp_min(0) / (spread + 1e-6)
        near = (self.among_three + 1 - room).clamp(0, 1).sum(1, keepdim=True).clamp_min(1)
        deviations = self.alone + (self.among_three - self.alone) * near.log() / math.log(3)
        return levels * (deviations * spread).exp()
