"""The errors of the channel and of the elements, and the QoS margin that they call for."""

from dataclasses import dataclass
from statistics import NormalDist

from jaxtyping import Float
from torch import Tensor

from unfolded_isac.errors import InputError, check_range
from unfolded_isac.problem.operations import TINY

MAX_SPREAD = 1.0
"""A larger standard deviation of ln SINR is taken as this, so that the margin stays finite."""


@dataclass(frozen=True)
class Errors:
    """The `errors` section. The designer knows an estimate.

    A true channel is √(1 - ε) times the estimate, plus complex Gaussian noise whose variance is ε
    times that receiver's mean gain; `channel_db` is ε. A true resonance is the set one times
    1 + σ · N(0, 1); `resonance` is σ. An `aware` solver aims to miss QoS in the share `outage` of
    the draws. Each design is scored on `draws` of them.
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
        for name in () if self.are_set else ("outage", "aware", "draws"):
            if getattr(self, name) != getattr(Errors, name):
                raise InputError(f"errors.{name} needs errors.channel_db or errors.resonance.")

    @property
    def are_set(self) -> bool:
        return self.channel_db is not None or self.resonance is not None

    @property
    def channel(self) -> float:
        """ε."""
        return 0.0 if self.channel_db is None else 10 ** (self.channel_db / 10)

    def safety(
        self, total: Tensor, variance: Tensor, level: Tensor
    ) -> Float[Tensor, "realisation constraint"]:
        """The factor by which each total must exceed its level, from its mean and its variance.

        A total is taken as log-normal. Those that are near their level share the outage.
        """
        spread = (variance / (total**2 + TINY**0.5) + TINY).sqrt().clamp_max(MAX_SPREAD)
        alone, with_two = (NormalDist().inv_cdf((1 - self.outage) ** (1 / n)) for n in (1, 3))
        room = (total / level + TINY).log().clamp_min(0) / (spread + 1e-6)
        near = (with_two + 1 - room).clamp(0, 1).sum(1, keepdim=True).clamp_min(1)
        deviations = alone + (with_two - alone) * near.log() / 1.0986  # ln 3
        return (deviations * spread).exp()


NO_ERRORS = Errors()
