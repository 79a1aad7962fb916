"""The states of an element that cannot take every value."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.settings.errors import InputError


@dataclass(frozen=True)
class Quantiser:
    """`count` evenly spaced states from `low` to `high`, numbered from 0."""

    low: float
    high: float
    count: int

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.count - 1)

    def nearest(self, values: Tensor) -> Tensor:
        return self.low + self.step * self._rounded(values)

    def remainder(self, values: Tensor) -> Tensor:
        return values - self.nearest(values)

    def index(self, values: Tensor) -> Tensor:
        return self._rounded(values).long()

    def _rounded(self, values: Tensor) -> Tensor:
        return ((values - self.low) / self.step).round().clamp(0, self.count - 1)

    def value(self, index: Tensor) -> Tensor:
        if (index != index.round()).any() or index.min() < 0 or index.max() >= self.count:
            raise InputError(f"state must hold whole numbers from 0 to {self.count - 1}.")
        return self.low + self.step * index

    def sample(self, most: int) -> Tensor:
        """All states, or so many of them."""
        places = torch.linspace(0, self.count - 1, min(self.count, most), dtype=torch.float64)
        return self.low + self.step * places.round()
