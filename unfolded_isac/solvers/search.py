"""Multi-start with successive halving: several candidates begin, and the worse ones drop out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfolded_isac.problem.deployment import deployed, is_exact
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.signal import total
from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.base import Solution

BEGIN, LAYER = range(2)
"""A round makes new candidates, or takes a layer. Higher stages are other kinds of layers."""
SETTLED_GAIN = 0.014
"""A design that gained more of its utility since the compared column is still climbing."""
Candidate = tuple[Point, Any]
"""A point, and the memory for its next layer."""


class Round(NamedTuple):
    """One stage for some candidates. -1 stands for no column of the history."""

    stage: int
    candidates: int
    column: int
    first_seed: int = 0
    rejoins: bool = False
    """The winner of the starts before takes over here, if it is the better one."""
    compared_column: int = -1
    """A realisation stops if it has settled since this column. Only one round may have one."""
    survivors: int = MAX_STARTS
    """How many of the candidates, the best ones, go on."""
    is_last: bool = False
    forgets: bool = False
    """Whether the best candidate becomes the result even if an earlier design was better."""


def completed(rounds: Sequence[Round]) -> tuple[Round, ...]:
    """With the fields that follow from their order. Only the winner outlasts new starts."""
    rounds = [rounds[0]._replace(forgets=True), *rounds[1:]]
    counts = [1 if x.stage == BEGIN else x.candidates for x in rounds[1:]]
    earlier = (x._replace(survivors=n) for x, n in zip(rounds, counts, strict=False))
    return (*earlier, rounds[-1]._replace(is_last=True))


def merit(point: Point) -> Tensor:
    """What makes one design better: the objective, tilted towards those that meet more levels."""
    constraints = point.formulation.terms.constraints
    return point.objective + total(x.preference(point.signal, point.utility) for x in constraints)


def settled_gain(point: Point, cheap: float) -> Tensor:
    """A design has settled if it gained less. None has while QoS costs more than `cheap`."""
    constraints = point.formulation.terms.constraints
    verdicts = (x.cost(point.signal, point.utility) <= cheap for x in constraints)
    is_cheap = reduce(torch.bitwise_and, verdicts)
    return torch.where(is_cheap, SETTLED_GAIN * point.utility.abs(), -math.inf)


def ranked(values: Tensor, realisations: int) -> Tensor:
    """The rows of each realisation's candidates, which follow each other, the highest first."""
    values = values.nan_to_num(-torch.inf).view(realisations, -1)
    first = values.shape[1] * torch.arange(realisations, device=values.device)
    return values.argsort(dim=1, descending=True, stable=True) + first[:, None]


def stacked(designs: Sequence[Design]) -> tuple[Tensor, ...]:
    """Whole designs as seeds: each parameter, and then the precoder."""
    parts = zip(*((*x.parameters, x.precoder) for x in designs), strict=True)
    return tuple(torch.stack(x, 1) for x in parts)


class Search(ABC):
    """Calling it runs its rounds in PyTorch. `jit/search.py` runs the same as machine code."""

    cheap = 0.07
    """The share of its utility that QoS may cost a design which has settled."""

    @property
    @abstractmethod
    def rounds(self) -> tuple[Round, ...]: ...

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The last column of the history. The rounds may end before it."""

    @abstractmethod
    def assumed(self, problem: Problem) -> Problem:
        """As in `Solver`."""

    @abstractmethod
    def seeds(self, formulation: Formulation, start: Design | None) -> Sequence[Tensor]:
        """What tells the starts apart, as [realisation, start, ...]."""

    @abstractmethod
    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        """The candidate that grows from one seed for each realisation."""

    @abstractmethod
    def advance(self, number: int, point: Point, memory: Any) -> Candidate:
        """The layer of the round with this number."""

    def __call__(self, problem: Problem, start: Design | None = None) -> Solution:
        pool = _Pool(self, problem, start)
        for number, each in enumerate(self.rounds):
            pool.advance(number, each)
            if each.column >= 0:
                pool.record(each)
            if each.compared_column >= 0 and not pool.drop_settled(each):
                break
            pool.keep(each.survivors)
        design = deployed(Point.at(pool.known, pool.design), problem).design
        return Solution(problem, design, pool.history, pool.iterations)


class _Pool:
    """The realisations in `running` each have `count` candidates, one after the other in `state`.

    `design`, `merit` and `history` are those of the best design so far, for all realisations.
    """

    state: Candidate
    design: Design

    def __init__(self, search: Search, problem: Problem, start: Design | None) -> None:
        self.search, self.problem, self.known = search, problem, search.assumed(problem)
        self.seeds = search.seeds(Formulation(self.known), start)
        self.running = torch.arange(len(problem), device=problem.gains.device)
        self.iterations = torch.zeros_like(self.running)
        self.history = problem.frequencies.new_zeros(len(problem), search.iterations + 1)
        self.merit, self.count = self.history[:, 0], 0

    def _formulation(self) -> Formulation:
        return Formulation(self.known[self.running.repeat_interleave(self.count)])

    def advance(self, number: int, each: Round) -> None:
        if each.stage == BEGIN:
            if number:
                self.waiting = self.state
            chosen, self.count = each.first_seed, each.candidates
            seed = (x[self.running, chosen : chosen + self.count].flatten(0, 1) for x in self.seeds)
            self.state = self.search.begin(self._formulation(), *seed)
        else:
            if each.rejoins:
                own, other = merit(self.state[0]), merit(self.waiting[0])
                self._combine(_where((other > own) | own.isnan()), self.waiting)
            self.state = self.search.advance(number, *self.state)
        self.merits = merit(self.state[0])
        self.order = ranked(self.merits, len(self.running))

    def record(self, each: Round) -> None:
        point, best, running, column = self.state[0], self.order[:, 0], self.running, each.column
        design, found, objective = point.design[best], self.merits[best], point.objective[best]
        if not is_exact(self.known, self.problem):
            own = Point.at(self.known[running], design)
            objective = deployed(own, self.problem[running]).objective
        if not each.forgets:
            # A mask as an index would make the host wait for a GPU.
            is_better = (found > self.merit[running]) & objective.isfinite()
            design = self.design.with_rows(running, design.where(is_better, self.design[running]))
            found, objective = (
                old.index_copy(0, running, torch.where(is_better, new, old[running]))
                for new, old in ((found, self.merit), (objective, self.history[:, column]))
            )
        later = objective[:, None].expand(-1, self.history.shape[1] - column)
        self.history = torch.cat([self.history[:, :column], later], 1)
        self.design, self.merit = design, found
        self.iterations.index_fill_(0, running, column)

    def drop_settled(self, each: Round) -> bool:
        """Returns whether any realisation goes on."""
        gain = self.history[:, each.column] - self.history[:, each.compared_column]
        goes_on = ~(gain < settled_gain(Point.at(self.known, self.design), self.search.cheap))
        self.running, self.order = self.running[goes_on], self.order[goes_on]
        return bool(len(self.running))

    def keep(self, survivors: int) -> None:
        rows = self.order[:, :survivors]
        if rows.numel() < len(self.merits):
            self.count = rows.shape[1]
            self._combine(lambda values: values[rows.flatten()])

    def _combine(self, change: Callable[..., Tensor], *others: Candidate) -> None:
        """Change every tensor of the state, together with the same one of the others."""
        formulation = self._formulation()

        def changed(*values: Any) -> Any:
            if isinstance(values[0], Point):
                designs = ((x.aperture.parameters, x.precoder) for x in values)
                return Point.on(formulation, Design(*tree_map(change, *designs)))
            is_by_realisation = isinstance(values[0], Tensor) and values[0].ndim > 0
            return change(*values) if is_by_realisation else values[0]

        self.state = tree_map(changed, self.state, *others)


def _where(takes_other: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda own, other: torch.where(takes_other.view(-1, *[1] * (own.ndim - 1)), other, own)
