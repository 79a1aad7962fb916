"""What is maximised: the utility of each SINR."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.common.operations import TINY, gradient_of


class Utility(ABC):
    """The base class for the utility u: the worth of one user's or one target's ratio.

    A subclass writes `value`, which must be increasing and concave.
    """

    @abstractmethod
    def value(self, ratio: Tensor) -> Tensor:
        """Compute the utility of each entry.

        Args:
            ratio: Linear ratios of signal to interference and noise, of any shape.

        Returns:
            A tensor of the same shape.
        """

    def slope(self, ratio: Tensor) -> Tensor:
        """Differentiate `value`. It uses autograd; a closed form is faster.

        Args:
            ratio: As in `value`.

        Returns:
            A tensor of the same shape.
        """
        return gradient_of(self.value, ratio)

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


@dataclass(frozen=True)
class Weighted(Utility):
    """For a subcarrier that stands for `weight` others, which get this `share` of its ratio."""

    inner: Utility
    weight: float
    share: float

    def value(self, ratio: Tensor) -> Tensor:
        return self.weight * self.inner.value(self.share * ratio)

    def slope(self, ratio: Tensor) -> Tensor:
        return self.weight * self.share * self.inner.slope(self.share * ratio)

    def elasticity(self, ratio: Tensor) -> Tensor:
        return self.inner.elasticity(self.share * ratio)


UTILITIES: dict[str, type[Utility]] = {"sinr": Sinr, "rate": Rate}
