"""The iteration loop and the result that all solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from unfolded_isac.problem.deployment import deployed
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.settings.building import flatten
from unfolded_isac.settings.errors import InputError, check_range
from unfolded_isac.solvers.provenance import far_settings, warn_of_far_steps

MAX_ITERATIONS = 100_000
MAX_LAYERS = 500


@dataclass(frozen=True)
class Solution:
    """A design for each realisation of `problem`, and how it was reached.

    `history` is the objective at the start and after each iteration; a realisation that stopped
    early keeps its last value. `iterations` is how many each one took. A solver that allows
    for errors records its own objective, which has a margin for them.
    """

    problem: Problem
    design: Design
    history: Float[Tensor, "realisation iteration"]
    iterations: Int[Tensor, "realisation"]
    backend: str = "torch"

    @property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        """A utility that no design can exceed; see `digital_ceiling`."""
        return self.problem.ceiling


def padded_history(history: Tensor, iterations: int) -> Tensor:
    """A history that stopped early, continued at its last value."""
    return torch.cat([history, history[:, -1:].expand(-1, iterations + 1 - history.shape[1])], 1)


def best_of(point: Point, candidates: Iterable[Point]) -> Point:
    """For each realisation, whichever of the point and the candidates has the highest objective."""
    design, objective = point.design, point.objective
    for candidate in candidates:
        better = candidate.objective > objective
        design = candidate.design.where(better, design)
        objective = torch.where(better, candidate.objective, objective)
    return Point.at(point.problem, design)


class _Best(NamedTuple):
    design: Design
    objective: Tensor
    merit: Tensor


class Solver(nn.Module, ABC):
    """A solver is a sequence of designs. Subclasses write `iterate`; the loop is shared.

    A realisation stops after `iterations`, or once an iteration changes its objective by less
    than `tolerance`.
    """

    keeps_best: ClassVar[bool] = False
    """Whether to return the best design seen, and not the last."""
    takes_start: ClassVar[bool] = False
    """Whether `iterate` begins at `problem.start`, if there is one."""
    takes_any_goal: ClassVar[bool] = False
    """Whether it can hold QoS strictly and find the least power, which no gradient leads to."""

    def __init__(self, iterations: int, tolerance: float = 0.0) -> None:
        super().__init__()
        check_range("iterations", iterations, 0, MAX_ITERATIONS)
        check_range("tolerance", tolerance, 0, 1e6)
        self.iterations = iterations
        self.tolerance = tolerance

    @abstractmethod
    def iterate(self, problem: Problem) -> Iterator[Point]:
        """Yield the start, then the design after each iteration, all within the power budget."""

    def check(self, problem: Problem) -> None:
        """Raise `InputError` if this solver cannot run on the problem."""
        if (setting := problem.objective.needs_search) and not self.takes_any_goal:
            raise InputError(f"{setting} needs the solver structured.")

    def assumed(self, problem: Problem) -> Problem:
        """The problem that `iterate` gets: smooth elements, and an estimate taken for the truth."""
        return problem.as_assumed()

    def from_row(self, first: int) -> "Solver":
        """The solver for a batch that begins at this realisation of a longer run."""
        return self

    def merit(self, point: Point) -> Tensor:
        """What makes one design better than another."""
        return point.objective

    def compared_with(self, problem: Problem, done: int) -> int | None:
        """After `done` iterations, a realisation stops if it has settled since this one."""
        return None

    def settled_gain(self, point: Point) -> Tensor:
        """The best design so far has settled if it has gained less than this."""
        return torch.zeros_like(point.objective)

    def narrowed(
        self, points: Iterator[Point], done: int, part: Problem, rows: Tensor
    ) -> Iterator[Point]:
        """The rest of `points` after iteration `done`, for these rows. `part` has only those."""
        return islice(self.iterate(part), done + 1, None)

    def forward(self, problem: Problem) -> Solution:
        """Solve in PyTorch. The solution is differentiable in the solver's parameters."""
        assumed = self.assumed(problem)
        self.check(assumed)
        points = self.iterate(assumed)
        first = next(points)
        best = _Best(first.design, first.objective, self.merit(first))
        design, course, iterations = self._run(
            problem, assumed, points, best, [deployed(first, problem).objective]
        )
        design = deployed(Point.at(assumed, design), problem).design
        return Solution(problem, design, course, iterations)

    def _run(
        self,
        problem: Problem,
        assumed: Problem,
        points: Iterator[Point],
        best: _Best,
        history: list[Tensor],
    ) -> tuple[Design, Tensor, Tensor]:
        """The design, the history and the count of iterations, going on from `history`."""
        (design, objective, merit), before = best, len(history) - 1
        running = torch.ones_like(objective, dtype=torch.bool)
        iterations = torch.full_like(objective, before, dtype=torch.long)
        for done, point in enumerate(islice(points, self.iterations - before), before + 1):
            iterations += running
            accept = running & point.objective.isfinite()
            if self.keeps_best:
                found = self.merit(point)
                accept = accept & (found > merit)
                merit = torch.where(accept, found, merit)
            running = running & ~((point.objective - objective).abs() < self.tolerance)
            design = point.design.where(accept, design)
            objective = torch.where(accept, point.objective, objective)
            history.append(torch.where(accept, deployed(point, problem).objective, history[-1]))
            if (since := self.compared_with(assumed, done)) is not None:
                least = self.settled_gain(Point.at(assumed, design))
                rows = (running & ~(history[done] - history[since] < least)).nonzero()[:, 0]
                course = padded_history(torch.stack(history, 1), self.iterations)
                if len(rows):
                    part, best = assumed[rows], _Best(design[rows], objective[rows], merit[rows])
                    rest = self.narrowed(points, done, part, rows)
                    later = self._run(problem[rows], part, rest, best, [x[rows] for x in history])
                    design = design.with_rows(rows, later[0])
                    course, iterations[rows] = course.index_put((rows,), later[1]), later[2]
                return design, course, iterations
            if self.tolerance and not running.any():
                break
        return design, torch.stack(history, 1), iterations


class SteppedSolver(Solver):
    """A solver with a table of positive steps to learn, one row a layer.

    Iterations past the last row repeat it. `first_steps` names the columns, and fills them.
    """

    feedback: float = 1.0
    """The share of the gradient that flows back through each direction; 1 is exact."""
    is_portable: ClassVar[bool] = False
    """Whether the steps have no unit and no size, so that they serve any scenario and hardware."""
    trained_for: dict[str, Any] | None = None
    """The dotted settings of the training run. If they are set, a far problem gives a warning."""
    _last_checked: Any = None

    def __init__(
        self,
        first_steps: dict[str, float],
        num_layers: int,
        iterations: int | None,
        tolerance: float = 0.0,
    ) -> None:
        check_range("num_layers", num_layers, 1, MAX_LAYERS)
        super().__init__(num_layers if iterations is None else iterations, tolerance)
        self.step_names = tuple(first_steps)
        first = torch.tensor(list(first_steps.values()))
        self.log_steps = nn.Parameter(first.log().repeat(num_layers, 1))

    def steps(self, problem: Problem) -> Iterator[Tensor]:
        """Each iteration's row of steps, without end, in the problem's precision."""
        rows = self.log_steps.to(problem.frequencies).exp().unbind()
        yield from rows[self.first_layer(problem) :]
        while True:
            yield rows[-1]

    def first_layer(self, problem: Problem) -> int:
        """A design that continues from another takes the last layers."""
        return 0 if problem.start is None else max(len(self.log_steps) - max(self.iterations, 1), 0)

    def damped(self, direction: Tensor) -> Tensor:
        """The same direction, with its gradient scaled by `feedback`."""
        if self.feedback == 1 or not direction.requires_grad:
            return direction
        return direction.detach() + self.feedback * (direction - direction.detach())

    def check(self, problem: Problem) -> None:
        super().check(problem)
        scenario = (problem.system, problem.objective, problem.hardware, problem.feed)
        if self.trained_for is not None and scenario != self._last_checked:
            self._last_checked = scenario
            far = far_settings(self.trained_for, flatten(problem.settings()))
            warn_of_far_steps([type(self).__name__], far)
