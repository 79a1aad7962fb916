"""How an element's parameters move: freely, or between a few states."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.settings.errors import InputError

if TYPE_CHECKING:
    from unfolded_isac.physics.elements.base import ElementModel

Parameters = tuple[Tensor, ...]
"""One real tensor for each tunable quantity of an element."""
JUMP_DISTANCE = 3.0
"""A jump moves a continuous first parameter by more than this many of its `first_steps`."""


class Move(NamedTuple):
    """`changes` are the last steps. `remainders` are steps that have not reached a state yet."""

    parameters: Parameters
    changes: Parameters
    remainders: Parameters


@dataclass(frozen=True)
class Continuous:
    """Every value in the ranges can be set."""

    always_searches = False

    @property
    def trust(self) -> float:
        """The share of its usual length that a gradient's step may have."""
        return 1.0

    def rounded(self, parameters: Parameters) -> Parameters:
        return parameters

    def at_rest(self, parameters: Parameters) -> Move:
        return Move(parameters, tuple(map(torch.zeros_like, parameters)), ())

    def stepped(self, element: "ElementModel", last: Move, changes: Parameters) -> Move:
        pairs = list(zip(last.parameters, changes, strict=True))
        moved = tuple(element.clamp(block, x + change) for block, (x, change) in enumerate(pairs))
        return Move(moved, tuple(x - y for x, y in zip(moved, last.parameters, strict=True)), ())

    def aim(self, element: "ElementModel", wanted: Tensor, frequency: Tensor) -> Parameters | None:
        return element.aim(wanted, frequency)

    def shortest_jump(self, element: "ElementModel") -> float:
        return JUMP_DISTANCE * element.first_steps[0]

    def gradient_steps(self, element: "ElementModel") -> tuple[float, ...]:
        """For an optimiser that knows nothing of states."""
        return element.first_steps


@dataclass(frozen=True)
class Quantiser(Continuous):
    """`count` evenly spaced states from `low` to `high`, numbered from 0.

    The element is always in one of them. Small steps add up, until they reach the next one.
    """

    low: float
    high: float
    count: int

    always_searches = True

    @property
    def trust(self) -> float:
        """A search chooses better than a gradient between a few states."""
        return min(1.0, 0.08 * self.count**0.5)

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.count - 1)

    def rounded(self, parameters: Parameters) -> Parameters:
        return (self.nearest(parameters[0]), *parameters[1:])

    def at_rest(self, parameters: Parameters) -> Move:
        zeros = tuple(map(torch.zeros_like, parameters))
        return Move(parameters, zeros, zeros)

    def stepped(self, element: "ElementModel", last: Move, changes: Parameters) -> Move:
        between = last._replace(parameters=(last.parameters[0] + last.remainders[0],))
        free = super().stepped(element, between, changes)
        remainders = (self.remainder(free.parameters[0]),)
        return Move(self.rounded(free.parameters), free.changes, remainders)

    def aim(self, element: "ElementModel", wanted: Tensor, frequency: Tensor) -> None:
        """The nearest of the states does better than a rounded aim."""

    def shortest_jump(self, element: "ElementModel") -> float:
        return self.step / 2

    def gradient_steps(self, element: "ElementModel") -> tuple[float, ...]:
        return (0.0,)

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
