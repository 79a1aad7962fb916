"""Solvers that are a start and a layer. Both back ends run those two, on the same schedule."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import MAX_LAYERS, SteppedSolver


@dataclass(frozen=True)
class State:
    """What one layer hands to the next."""

    point: Point


class Plan(NamedTuple):
    """What is fixed about a layer, and not learned."""

    survivors: int = 1
    """How many of a realisation's candidates, the best ones, take this layer."""
    searches: bool = False
    extras: tuple[float, ...] = ()
    """Numbers that follow the layer's learned steps."""


S = TypeVar("S", bound=State)


class LayeredSolver(SteppedSolver, Generic[S]):
    """`seeds`, `begin` and `layer` get compiled, so they may not branch on a tensor's values."""

    num_starts = 1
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

    def plan(self, layer: int) -> Plan:
        return Plan()

    def planned(self, problem: Problem, iteration: int) -> Plan:
        """A design that continues from another is past all that is planned."""
        return self.plan(iteration if problem.start is None else MAX_LAYERS)

    def candidates(self, problem: Problem) -> int:
        return self.num_starts if problem.start is None else 1

    @property
    def options(self) -> tuple[Any, ...]:
        """The settings that `seeds`, `begin` and `layer` read."""
        return ()

    def iterate(self, problem: Problem) -> Iterator[Point]:
        seeds = self.seeds(problem) if problem.start is None else ()
        alive = self.candidates(problem)
        candidates = problem.repeated(alive) if alive > 1 else problem
        state = self.begin(candidates, tuple(seed.flatten(0, 1) for seed in seeds))
        for layer, steps in enumerate(self.steps(problem)):
            plan = self.planned(problem, layer)
            if alive == 1:
                yield state.point
            else:
                order = ranked(self.merit(state.point), len(problem))
                yield state.point.taken(problem, order[:, 0])
                if plan.survivors < alive:
                    alive, rows = plan.survivors, order[:, : plan.survivors].flatten()
                    state = _taken(state, problem.repeated(alive) if alive > 1 else problem, rows)
            if plan.extras:
                steps = torch.cat([steps, steps.new_tensor(plan.extras)])
            state = self.layer(state, steps, plan.searches)


def ranked(merit: Tensor, realisations: int) -> Tensor:
    """The rows of each realisation's candidates, the best first, in a repeated problem."""
    merit = merit.nan_to_num(-torch.inf).view(realisations, -1)
    first = merit.shape[1] * torch.arange(realisations, device=merit.device)
    return merit.argsort(dim=1, descending=True, stable=True) + first[:, None]


def _taken(value: Any, problem: Problem, rows: Tensor) -> Any:
    take = partial(_taken, problem=problem, rows=rows)
    if value is None or isinstance(value, Problem):
        return value and problem
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{x.name: take(getattr(value, x.name)) for x in fields(value)})
    return tuple(map(take, value)) if isinstance(value, tuple) else value[rows]
