"""The base of every unfolded network."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count
from typing import Any

from tabulate import tabulate
from torch import Tensor

from unfolded_isac.networks.provenance import far_settings, settings_of, warn_of_far_steps
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.errors import check_range
from unfolded_isac.solvers.base import MAX_LAYERS, Solver


class Unrolled(Solver, ABC):
    """A stack of layers. A subclass writes `layer`, and may write `start`.

    It runs one iteration for each layer, unless `iterations` says otherwise. Iterations past the
    last layer repeat it.
    """

    feedback: float = 1.0
    """The share of the gradient that `damped` lets through. Training sets it; 1 is exact."""
    trained_for: dict[str, Any] | None = None
    """The dotted settings of the training run. If they are set, a far problem gives a warning."""

    def __init__(
        self, num_layers: int, iterations: int | None = None, tolerance: float = 0.0
    ) -> None:
        check_range("num_layers", num_layers, 1, MAX_LAYERS)
        super().__init__(num_layers if iterations is None else iterations, tolerance)
        self.num_layers = num_layers

    def start(self, problem: Problem) -> Point:
        return Point.start(problem)

    @abstractmethod
    def layer(self, index: int, point: Point, memory: Any) -> tuple[Point, Any]:
        """The next point, within the power budget, and the memory for the next layer.

        `memory` is None in the first layer. Later it is a tensor, or a tuple of them.
        """

    def damped(self, direction: Tensor) -> Tensor:
        """The same values, with the gradient scaled by `feedback`."""
        if self.feedback == 1 or not direction.requires_grad:
            return direction
        return direction.detach() + self.feedback * (direction - direction.detach())

    def steps(self) -> dict[str, Tensor]:
        """What printing and TensorBoard show: by default, parameters with one number a layer."""
        return {name: x for name, x in self.named_parameters() if x.shape == (self.num_layers,)}

    def indices(self, continues: bool) -> Iterator[int]:
        """The layer of each iteration. A design that continues from another takes the last ones."""
        first = max(self.num_layers - self.iterations, 0) if continues else 0
        return (min(index, self.num_layers - 1) for index in count(first))

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self._unrolled(self.start(problem), continues=False)

    def resume(self, point: Point) -> Iterator[Point]:
        return self._unrolled(point, continues=True)

    def _unrolled(self, point: Point, continues: bool) -> Iterator[Point]:
        memory = None
        for index in self.indices(continues):
            yield point
            point, memory = self.layer(index, point, memory)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.trained_for is not None:
            far = far_settings(self.trained_for, settings_of(problem))
            warn_of_far_steps([type(self).__name__], far)

    def extra_repr(self) -> str:
        steps = {name: x.tolist() for name, x in self.steps().items()}
        table = tabulate({"layer": range(self.num_layers), **steps}, "keys", floatfmt=".3g")
        return f"num_layers={self.num_layers}" + f"\n{table}" * bool(steps)
