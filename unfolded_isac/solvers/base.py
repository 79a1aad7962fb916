"""The loop and the result that all solvers share."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.problem.deployment import deployed, with_parts
from unfolded_isac.problem.design import Design, checked_start
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem, without_truth

MAX_ITERATIONS = 100_000
MAX_LAYERS = 500
PAPER_TOLERANCE = 1e-4
DIVERGED = 0.05
"""A mean objective that ends this share below its peak gets a warning."""
WORK: ContextVar[list[tuple[Any, Tensor]] | None] = ContextVar("work", default=None)
"""While it is a list, each compiled program adds its operations by column, and its iterations."""


class _Renamed(str):
    """It also equals the back end's earlier name, with which programs may compare it."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return other in (str(self), "numba")

    def __ne__(self, other: object) -> bool:
        return not self == other


COMPILED = _Renamed("compiled")


@dataclass(frozen=True)
class Solution:
    """A design for each realisation of a problem, and how it was reached.

    Args:
        problem: The problem that was solved.
        design: The result.
        history: The objective at the start and after each iteration [realisation, iteration]. A
            realisation that stopped early keeps its last value. A solver that allows for errors
            records its own objective, which has a margin for them.
        iterations: The number of iterations that each one took [realisation].
        backend: `torch` or `compiled`, whichever ran.
    """

    problem: Problem
    design: Design
    history: Float[Tensor, "realisation iteration"]
    iterations: Int[Tensor, "realisation"]
    backend: str = "torch"

    @cached_property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        """A utility that no design can exceed [realisation]. See `Problem.ceiling`."""
        return self.problem.ceiling


Run = Callable[[Problem, Design | None], Solution]
"""Anything that solves a problem: from its own start, or from a design."""


class Solver(nn.Module):
    """The base class for iterative methods. A subclass writes `iterate`, and the loop is shared.

    Your own `Solver` always runs in PyTorch. For a network, derive from `Unrolled`.

    Args:
        iterations: The most iterations that a realisation takes.
        tolerance: A realisation stops once an iteration changes its objective by less than this.
    """

    designs_on_samples = False
    """Whether `solve` may give it only a few subcarriers of each large subband, which is faster.

    Set it in a class whose weights do not depend on the number of subcarriers.
    """

    def __init__(self, iterations: int, tolerance: float = 0.0) -> None:
        super().__init__()
        check_range("iterations", iterations, 0, MAX_ITERATIONS)
        check_range("tolerance", tolerance, 0, 1e6)
        self.iterations, self.tolerance = iterations, tolerance

    @property
    def _may_diverge(self) -> bool:
        """Whether `solve` looks at its history. That would slow the solvers that need no look."""
        return self.iterations > 1

    def iterate(self, problem: Problem) -> Iterator[Point]:
        """Produce one design after another. The loop stops asking when it has enough.

        Args:
            problem: The channels and the scenario.

        Yields:
            The start, and then the `Point` after each iteration, all within the power budget.
        """
        raise InputError(f"{type(self).__name__} needs the method iterate.")

    def resume(self, point: Point) -> Iterator[Point]:
        """Like `iterate`, from this point."""
        raise InputError(f"start: {type(self).__name__} cannot continue from a design.")

    def _at_budget(self, point: Point) -> Point:
        """The point from which it continues a given design."""
        return point.projected()

    def check(self, problem: Problem) -> None:
        """Raise an `InputError` if this solver cannot run on a problem.

        Args:
            problem: The problem that it is about to solve.
        """
        if setting := problem.objective.needs_search:
            raise InputError(f"{setting} needs the solver structured.")

    def assumed(self, problem: Problem) -> Problem:
        """The problem that it solves: with smooth elements, and an estimate taken for the truth."""
        return with_parts(without_truth(problem), problem.hardware.assumed, problem.feed.assumed())

    def forward(self, problem: Problem, start: Design | None = None) -> Solution:
        """Solve in PyTorch. Call it as `solver(problem)`.

        Args:
            problem: The channels and the scenario.
            start: An earlier design to continue from.

        Returns:
            The `Solution`, which is differentiable in the solver's parameters.
        """
        assumed = self.assumed(problem)
        self.check(assumed)
        if start is None:
            points = self.iterate(assumed)
        else:
            first = Point.nearest(Formulation(assumed), checked_start(start, problem))
            points = self.resume(self._at_budget(first))
        point = next(points)
        design, objective = point.design, point.objective
        history = [deployed(point, problem).objective]
        running = torch.ones_like(objective, dtype=torch.bool)
        iterations = torch.zeros_like(objective, dtype=torch.long)
        for point in islice(points, self.iterations):
            iterations += running
            accepts = running & point.objective.isfinite()
            running = running & ~((point.objective - objective).abs() < self.tolerance)
            design = point.design.where(accepts, design)
            objective = torch.where(accepts, point.objective, objective)
            history.append(torch.where(accepts, deployed(point, problem).objective, history[-1]))
            if self.tolerance and not running.any():
                break
        design = deployed(point.with_design(design), problem).design
        return Solution(problem, design, torch.stack(history, 1), iterations)


class Diverged(UserWarning):
    """A solver's last design is far worse than an earlier one."""


def warn_if_diverged(solution: Solution, name: str) -> None:
    mean = solution.history.numpy(force=True).mean(0)
    if mean[-1] < mean.max() - DIVERGED * abs(mean.max()):
        warnings.warn(
            f"{name} diverges: after {len(mean) - 1} iterations, its mean objective is more than "
            f"{DIVERGED:.0%} below its peak. Its figures are those of the last iteration. The "
            "history shows the peak.",
            Diverged,
            stacklevel=3,
        )


def padded_history(history: Tensor, iterations: int) -> Tensor:
    """A history that stopped early, continued at its last value."""
    return torch.cat([history, history[:, -1:].expand(-1, iterations + 1 - history.shape[1])], 1)


def joined_histories(histories: Sequence[Tensor]) -> Tensor:
    longest = max(x.shape[1] for x in histories) - 1
    return torch.cat([padded_history(x, longest) for x in histories])


def best_of(
    point: Point,
    candidates: Iterable[Point],
    key: Callable[[Point], Tensor] = lambda x: x.objective,
) -> Point:
    """For each realisation, whichever of the point and the candidates has the highest `key`."""
    design, highest = point.design, key(point)
    for candidate in candidates:
        is_better = (found := key(candidate)) > highest
        design = candidate.design.where(is_better, design)
        highest = torch.where(is_better, found, highest)
    return point.with_design(design)
