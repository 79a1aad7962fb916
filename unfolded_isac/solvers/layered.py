"""Solvers that are a start and a layer. Both back ends run those two, on the same schedule."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from unfolded_isac.problem.point import Point, Selection
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import MAX_LAYERS, SteppedSolver

MAX_STARTS = 64


@dataclass(frozen=True)
class State:
    """What one layer hands to the next."""

    point: Point

    def taken(self, problem: Problem, rows: Tensor) -> Self:
        """Some rows, as a state of the problem that has only those."""

        def take(value: Any) -> Any:
            if isinstance(value, Point):
                return Point.at(problem, value.design[rows])
            if isinstance(value, tuple):
                return tuple(map(take, value))
            return None if value is None else value[rows]

        return replace(self, **{x.name: take(getattr(self, x.name)) for x in fields(self)})


class Plan(NamedTuple):
    """What is fixed about a layer, and not learned."""

    survivors: int = 1
    """How many of a realisation's candidates, the best ones, take this layer."""
    searches: bool = False
    extras: tuple[float, ...] = ()
    """Numbers that follow the layer's learned steps."""
    seeds: range = range(0)
    """A race begins here, from these seeds. The best design of the race before is kept."""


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
        """One candidate's start. With `problem.start`, there is one candidate and no seed."""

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

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self._layers(problem, 0)

    def iterate_from(self, problem: Problem, done: int) -> Iterator[Point]:
        """A realisation settles only where a new race begins, so the layers before are skipped."""
        return islice(self._layers(problem, done), 1, None)

    def _layers(self, problem: Problem, first_layer: int) -> Iterator[Point]:
        seeds = self.seeds(problem) if problem.start is None else ()

        def for_each(count: int) -> Problem:
            return problem.repeated(count) if count > 1 else problem

        def begun(numbers: range) -> S:
            chosen = (seed[:, numbers.start : numbers.stop].flatten(0, 1) for seed in seeds)
            return self.begin(for_each(len(numbers)), tuple(chosen))

        first = self.planned(problem, first_layer).seeds
        state, alive = begun(first), len(first)
        for layer, steps in islice(enumerate(self.steps(problem)), first_layer, None):
            plan = self.planned(problem, layer)
            order = ranked(self.merit(state.point), len(problem)) if alive > 1 else None
            yield state.point if order is None else Selection.of(state.point, problem, order[:, 0])
            if layer > first_layer and plan.seeds:
                state, alive = begun(plan.seeds), len(plan.seeds)
            elif order is not None and plan.survivors < alive:
                alive = plan.survivors
                state = state.taken(for_each(alive), order[:, :alive].flatten())
            if plan.extras:
                steps = torch.cat([steps, steps.new_tensor(plan.extras)])
            state = self.layer(state, steps, plan.searches)


def ranked(merit: Tensor, realisations: int) -> Tensor:
    """The rows of each realisation's candidates, the best first, in a repeated problem."""
    merit = merit.nan_to_num(-torch.inf).view(realisations, -1)
    first = merit.shape[1] * torch.arange(realisations, device=merit.device)
    return merit.argsort(dim=1, descending=True, stable=True) + first[:, None]
