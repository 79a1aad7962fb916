"""The base of every unfolded network."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

from tabulate import tabulate
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from unfolded_isac.common.classes import Remembering, declared
from unfolded_isac.common.errors import InputError, check_range, what
from unfolded_isac.networks.checks import (
    FiniteChecks,
    check_point,
    legal_layer,
    naming_other_precision,
    note_range,
)
from unfolded_isac.networks.provenance import warn_if_far
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import MAX_LAYERS, Solver


class Unrolled(Remembering, Solver, ABC):
    """The base class for unfolded networks: a stack of layers, each from a `Point` to the next.

    A subclass writes `layer`, and may write `start`. Each layer's design is put within the
    elements' ranges and the power budget before it is scored.

    Args:
        num_layers: The depth, up to 500.
        iterations: How many layers run. By default all run once. Iterations past the last layer
            repeat it.
        tolerance: A realisation stops once a layer changes its objective by less than this.

    Example:
        >>> class Ascent(isac.Unrolled):
        ...     def __init__(self, num_layers=3):
        ...         super().__init__(num_layers)
        ...         self.lengths = torch.nn.Parameter(torch.full((num_layers,), 1e-3))
        ...
        ...     def layer(self, index, point, memory):
        ...         gradient = point.element_gradient(0, at_budget=True)
        ...         change = self.lengths[index] * self.damped(gradient / isac.rms(gradient))
        ...         return point.moved(0, change).projected(), None
        >>> history = Ascent()(isac.make_problem(isac.make_channels(count=4))).history
        >>> history.shape, bool((history[:, -1] > history[:, 0]).all())
        (torch.Size([4, 4]), True)
    """

    feedback: float = 1.0
    """The share of the gradient that `damped` lets through. Training sets it; 1 is exact."""
    trained_for: dict[str, Any] | None = None
    """The scenario of the training run. If it is set, a far problem gives a warning."""

    def __init__(
        self, num_layers: int, iterations: int | None = None, tolerance: float = 0.0
    ) -> None:
        check_range("num_layers", num_layers, 1, MAX_LAYERS)
        super().__init__(num_layers if iterations is None else iterations, tolerance)
        self.num_layers = num_layers

    @property
    def _may_diverge(self) -> bool:
        """Past its last layer, it repeats a step that was not trained for that."""
        return self.iterations > self.num_layers

    def __setattr__(self, name: str, value: Any) -> None:
        """PyTorch would answer a parameter that is named like a method with a KeyError."""
        if isinstance(value, nn.Parameter | nn.Module) and hasattr(Unrolled, name):
            raise InputError(
                f"{type(self).__name__}.{name} has the name of a member of Unrolled: rename it, "
                f"for example to {name}_by_layer."
            )
        super().__setattr__(name, value)

    def start(self, problem: Problem) -> Point:
        """Choose the first design. By default it is `Point.start(problem)`, the paper's.

        Args:
            problem: The channels and the scenario.

        Returns:
            The point that the first layer gets.
        """
        return Point.start(problem)

    @abstractmethod
    def layer(self, index: int, point: Point, memory: Any) -> tuple[Point, Any]:
        """Compute one layer.

        Args:
            index: The layer's number, counted from 0.
            point: The design so far.
            memory: None in the first layer. Later it is what the last layer returned: None, a
                tensor, or a tuple or dictionary of tensors.

        Returns:
            The next point, and the memory for the next layer.
        """

    def damped(self, direction: Tensor) -> Tensor:
        """Let only the share `feedback` of the gradient flow back through a direction.

        Each layer holds a gradient, so training meets second derivatives. Through many layers they
        can grow so large that the updates become noise.

        Args:
            direction: Any tensor, usually a normalised gradient.

        Returns:
            The same values.
        """
        if self.feedback == 1 or not direction.requires_grad:
            return direction
        return direction.detach() + self.feedback * (direction - direction.detach())

    def steps(self) -> dict[str, Tensor]:
        """Name the curves that printing and TensorBoard show.

        Returns:
            Tensors [layer] by name. By default, all parameters of that shape.
        """
        made = ((name, x) for name, x in self.named_parameters() if not is_lazy(x))
        return {name: x for name, x in made if x.shape == (self.num_layers,) and not x.is_complex()}

    def indices(self, continues: bool) -> Iterator[int]:
        """The layer of each iteration. A design that continues from another takes the last ones."""
        first = max(self.num_layers - self.iterations, 0) if continues else 0
        return (min(index, self.num_layers - 1) for index in count(first))

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self._unrolled(problem, self.start(problem), continues=False)

    def resume(self, point: Point) -> Iterator[Point]:
        return self._unrolled(point.problem, point, continues=True)

    def _unrolled(self, problem: Problem, point: Point, continues: bool) -> Iterator[Point]:
        """The checks are due after the last layer, or after any that may be the last."""
        memory, last = None, None
        with FiniteChecks() as checks:
            for done, index in enumerate(self.indices(continues)):
                scored = self._scored(point, problem, last, checks)
                if done >= self.iterations or self.tolerance:
                    checks.check()
                yield scored
                (point, memory), last = self._layer(index, point, memory), index

    def _layer(self, index: int, point: Point, memory: Any) -> tuple[Point, Any]:
        with naming_other_precision(self, point.problem):
            found = self.layer(index, point, memory)
        if not (isinstance(found, tuple | list) and len(found) == 2):
            source = f"{type(self).__name__}.layer {index}"
            raise InputError(f"{source} returned {what(found)}, and not (point, memory).")
        return found[0], found[1]

    def _scored(
        self, point: Point, problem: Problem, index: int | None, checks: FiniteChecks
    ) -> Point:
        """The point of this layer or of the start, within the ranges and the budget.

        A class whose layers keep to those may say so in `_gives_legal_points`, to save the checks.
        """
        if declared(self, "_gives_legal_points"):
            return point
        method = "start" if index is None else f"layer {index}"
        check_point(point, problem, f"{type(self).__name__}.{method}", checks)
        if index is None:
            note_range(point)
        return legal_layer(point)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        warn_if_far(self, problem)

    def extra_repr(self) -> str:
        steps = {name: x.tolist() for name, x in self.steps().items()}
        table = tabulate({"layer": range(self.num_layers), **steps}, "keys", floatfmt=".3g")
        return f"num_layers={self.num_layers}" + (f"\n{table}" if steps else "")


def own_loop(network: Unrolled, methods: Iterable[str]) -> str | None:
    """The first of these methods of `Unrolled` that the network overrides."""
    kind = type(network)
    own = (x for x in methods if x in vars(network) or getattr(kind, x) is not getattr(Unrolled, x))
    return next(own, None)
