"""What is maximised: the utility of each SINR, and the weights of eq. (14)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.problem.operations import TINY
from unfolded_isac.settings import find_class


class Utility(ABC):
    """The worth of one SINR or radar SNR. It must be increasing and concave."""

    @abstractmethod
    def value(self, ratio: Tensor) -> Tensor:
        """The utility of each entry."""

    def slope(self, ratio: Tensor) -> Tensor:
        """Its derivative. Autograd by default; a closed form is faster."""
        return torch.func.grad(lambda x: self.value(x).sum())(ratio)

    def elasticity(self, ratio: Tensor) -> Tensor:
        """The share by which the slope falls when the ratio grows by a share: 0 if linear."""
        nudge = 0.01
        fall = 1 - self.slope(ratio * (1 + nudge)) / (self.slope(ratio) + TINY)
        return (fall / nudge).clamp(0, 1)


class Sinr(Utility):
    """The paper's utility, eq. (13a): the ratio itself."""

    def value(self, ratio: Tensor) -> Tensor:
        return ratio

    def slope(self, ratio: Tensor) -> Tensor:
        return torch.ones_like(ratio)

    def elasticity(self, ratio: Tensor) -> Tensor:
        return torch.zeros_like(ratio)


class Rate(Utility):
    """log₂(1 + ratio), in bit/s/Hz."""

    def value(self, ratio: Tensor) -> Tensor:
        return ratio.log1p() / math.log(2)

    def slope(self, ratio: Tensor) -> Tensor:
        return 1 / (math.log(2) * (1 + ratio))

    def elasticity(self, ratio: Tensor) -> Tensor:
        return ratio / (1 + ratio)


UTILITIES: dict[str, type[Utility]] = {"sinr": Sinr, "rate": Rate}


@dataclass(frozen=True)
class Objective:
    """ξ Σ u(SINR) + (1 - ξ) Σ u(radar SNR) + ω Σ_k ln(Σ_m SINR - Γ_k), eq. (14a).

    `weight` is ξ and `barrier_weight` is ω. `min_sinr_db` is Γ, for all users or for each.
    The logarithm is undefined for a user who misses its QoS, so below `barrier_floor` it
    continues along its tangent.

    `min_radar_snr_db` puts each target's SNR, summed over subcarriers, under the same barrier.
    `position_weight` is η, for a further term -η Σ log₂(position bound in metres).
    """

    weight: float = 0.4
    min_sinr_db: float | tuple[float, ...] = 0.0
    utility: str = "sinr"
    barrier_weight: float = 1.0
    barrier_floor: float = 0.02
    min_radar_snr_db: float | tuple[float, ...] | None = None
    position_weight: float = 0.0

    def __post_init__(self) -> None:
        check_range("objective.weight", self.weight, 0, 1)
        for name in ("min_sinr_db", "min_radar_snr_db"):
            for level in self.levels_db(name):
                check_range(f"objective.{name}", level, -100, 100)
        check_range("objective.position_weight", self.position_weight, 0, 1e9)
        check_range("objective.barrier_weight", self.barrier_weight, 0, 1e4)
        check_range("objective.barrier_floor", self.barrier_floor, 1e-6, 1e3)
        _ = self.function

    def levels_db(self, name: str = "min_sinr_db") -> tuple[float, ...]:
        levels = getattr(self, name)
        return (
            ()
            if levels is None
            else (levels,)
            if isinstance(levels, int | float)
            else tuple(levels)
        )

    @cached_property
    def function(self) -> Utility:
        return find_class(self.utility, UTILITIES, Utility, "objective.utility")()

    def barrier(self, margin: Tensor) -> Tensor:
        floor = self.barrier_floor
        shortfall = (margin - floor).clamp_max(0)
        return self.barrier_weight * (margin.clamp_min(floor).log() + shortfall / floor)

    def barrier_slope(self, margin: Tensor) -> Tensor:
        return self.barrier_weight / margin.clamp_min(self.barrier_floor)
