"""Solvers that are a start and a layer. Both back ends run those two, on the same schedule."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from unfolded_isac.problem.point import Point, Selection
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import MAX_LAYERS, SteppedSolver

MAX_STARTS = 64


@dataclass(frozen=True)
class State:
    """What one layer hands to the next."""

    point: Point

    def taken(self, problem: Problem, rows: Tensor) -> Self:
        """Some rows, as a state of the problem that has only those."""
        return self._combined(problem, lambda x: x[rows])

    def where(self, keep: Tensor, other: Self) -> Self:
        """This state for the realisations in `keep`, and the other for the rest."""

        def chosen(x: Tensor, y: Tensor) -> Tensor:
            return torch.where(keep.view(-1, *[1] * (x.ndim - 1)), x, y)

        return self._combined(self.point.problem, chosen, other)

    def _combined(self, problem: Problem, change: Callable[..., Tensor], *others: Self) -> Self:
        def changed(*values: Any) -> Any:
            if isinstance(values[0], Point):
                designs = ((x.aperture.parameters, x.precoder) for x in values)
                return Point.at(problem, Design(*changed(*designs)))
            if isinstance(values[0], tuple):
                return tuple(map(changed, *values))
            return None if values[0] is None else change(*values)

        names = (x.name for x in fields(self))
        return replace(
            self, **{x: changed(*(getattr(y, x) for y in (self, *others))) for x in names}
        )


class Plan(NamedTuple):
    """What is fixed about a layer, and not learned."""

    survivors: int = 1
    """How many of a realisation's candidates, the best ones, take this layer."""
    searches: bool = False
    extras: tuple[float, ...] = ()
    """Numbers that follow the layer's learned steps."""
    seeds: range = range(0)
    """A race begins here, from these seeds. The best design of the race before is kept."""
    rejoins: bool = False
    """The winner of the race before takes over here, if it is the better one."""


S = TypeVar("S", bound=State)


class LayeredSolver(SteppedSolver, Generic[S]):
    """`seeds`, `begin` and `layer` get compiled, so they may not branch on a tensor's values."""

    has_search = False
    takes_start = True

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        """What tells the candidates apart, as [realisation, candidate, ...]."""
        return ()

    @abstractmethod
    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> S:
        """One candidate's start."""

    @abstractmethod
    def layer(self, state: S, row: Tensor, searches: bool) -> S:
        """The state after one more layer. The row has its steps, then its `Plan.extras`."""

    def plan(self, problem: Problem, layer: int) -> Plan:
        return Plan(seeds=range(layer == 0))

    def planned(self, problem: Problem, iteration: int) -> Plan:
        """A design that continues from another is past all that is planned, but still searches."""
        if problem.start is None:
            return self.plan(problem, iteration)
        return self.plan(problem, MAX_LAYERS)._replace(
            seeds=range(iteration == 0), searches=self.has_search and iteration % 2 == 0
        )

    @property
    def options(self) -> tuple[Any, ...]:
        """The settings that `seeds`, `begin` and `layer` read."""
        return ()

    @property
    def plan_options(self) -> tuple[Any, ...]:
        """Any others that `planned` and `compared_with` read, beside the depth."""
        return ()

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return _Course(self, problem)

    def narrowed(
        self, points: Iterator[Point], done: int, part: Problem, rows: Tensor
    ) -> Iterator[Point]:
        if isinstance(points, _Course):
            return points.narrowed(part, rows)
        return super().narrowed(points, done, part, rows)


class _Course(Iterator[Point], Generic[S]):
    """The best candidate at the start, and after each layer."""

    state: S

    def __init__(self, solver: LayeredSolver[S], problem: Problem) -> None:
        self.solver, self.problem, self.steps = solver, problem, solver.steps(problem)
        self.layer, self.alive = -1, 0
        self.waiting: S | None = None

    def __next__(self) -> Point:
        if self.layer < 0:
            self._begin(self.solver.planned(self.problem, 0).seeds)
        else:
            self._advance(self.solver.planned(self.problem, self.layer))
        self.layer += 1
        point = self.state.point
        return Selection.of(point, self.problem, self._order()[:, 0]) if self.alive > 1 else point

    def narrowed(self, part: Problem, rows: Tensor) -> Self:
        """A realisation settles only at the end of a race."""
        self.state, self.alive = self.state.taken(part, self._order()[rows, 0]), 1
        self.problem = part
        return self

    def _order(self) -> Tensor:
        return ranked(self.solver.merit(self.state.point), len(self.problem))

    def _for_each(self) -> Problem:
        return self.problem.repeated(self.alive) if self.alive > 1 else self.problem

    def _begin(self, numbers: range) -> None:
        seeds, self.alive = self.solver.seeds(self.problem), len(numbers)
        chosen = (seed[:, numbers.start : numbers.stop].flatten(0, 1) for seed in seeds)
        self.state = self.solver.begin(self._for_each(), tuple(chosen))

    def _keep(self, count: int) -> None:
        if count < self.alive:
            rows, self.alive = self._order()[:, :count].flatten(), count
            self.state = self.state.taken(self._for_each(), rows)

    def _advance(self, plan: Plan) -> None:
        if self.layer and plan.seeds:
            self._keep(1)
            self.waiting = self.state
            self._begin(plan.seeds)
        self._keep(plan.survivors)
        if plan.rejoins and self.waiting is not None:
            own, other = (self.solver.merit(x.point) for x in (self.state, self.waiting))
            self.state = self.waiting.where((other > own) | own.isnan(), self.state)
        steps = next(self.steps)
        if plan.extras:
            steps = torch.cat([steps, steps.new_tensor(plan.extras)])
        self.state = self.solver.layer(self.state, steps, plan.searches)


def ranked(merit: Tensor, realisations: int) -> Tensor:
    """The rows of each realisation's candidates, the best first, in a repeated problem."""
    merit = merit.nan_to_num(-torch.inf).view(realisations, -1)
    first = merit.shape[1] * torch.arange(realisations, device=merit.device)
    return merit.argsort(dim=1, descending=True, stable=True) + first[:, None]
