"""One run of the layers: candidates race as the schedule says, and the best design is kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.problem.deployment import deployed, is_exact, with_parts
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem, without_truth
from unfolded_isac.problem.signal import total
from unfolded_isac.solvers.base import Solution
from unfolded_isac.structured.layer import Layer
from unfolded_isac.structured.schedule import BEGIN, SEARCH, Round, Schedule
from unfolded_isac.structured.selection import Selections
from unfolded_isac.structured.start import Continued, Fresh
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.surrogate import Surrogate

SETTLED_GAIN = 0.014
"""A design that gained more of its utility in the first race's last third is still climbing."""


def as_known(problem: Problem) -> Problem:
    """The problem for a solver that searches the hardware's own states, and allows for errors."""
    hardware, errors = problem.hardware, problem.errors
    hardware = hardware if hardware.quantiser else hardware.assumed
    known = with_parts(without_truth(problem), hardware, problem.feed.assumed())
    has_errors = errors.channel or errors.resonance or problem.estimate_error is not None
    is_aware = errors.aware and has_errors
    return replace(known, is_robust=True) if is_aware and not known.is_robust else known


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


@dataclass(frozen=True)
class Search:
    """Calling it runs it in PyTorch. `jit/search.py` runs the same parts as machine code."""

    starts: Fresh | Continued | Selections
    layer: Layer
    schedule: Schedule
    cheap: float = 0.07
    """The share of its utility that QoS may cost a design which stops after the first race."""

    def __call__(self, problem: Problem, start: Design | None = None) -> Solution:
        course = _Course(self, problem, start)
        for each, steps in zip(self.schedule.rounds, self.schedule.steps, strict=True):
            course.advance(each, Steps(*steps.unbind()))
            if each.column >= 0:
                course.record(each.column)
            if each.compared_column >= 0 and not course.drop_settled(each):
                break
            course.keep(each.survivors)
        design = deployed(Point.at(course.known, course.design), problem).design
        return Solution(problem, design, course.history, course.iterations)


class _Course:
    """The realisations in `running` each have `count` candidates, one after the other in `state`.

    `design`, `merit` and `history` are those of the best design so far, for all realisations.
    """

    state: Surrogate
    design: Design

    def __init__(self, search: Search, problem: Problem, start: Design | None) -> None:
        self.search, self.problem, self.known = search, problem, as_known(problem)
        self.seeds = search.starts.seeds(Formulation(self.known), search.layer.states, start)
        self.running = torch.arange(len(problem), device=problem.gains.device)
        self.iterations = torch.zeros_like(self.running)
        self.history = problem.frequencies.new_zeros(len(problem), search.schedule.iterations + 1)
        self.merit, self.count = self.history[:, 0], 0

    def _formulation(self) -> Formulation:
        return Formulation(self.known[self.running.repeat_interleave(self.count)])

    def advance(self, each: Round, steps: Steps) -> None:
        if each.stage == BEGIN:
            if each.column:
                self.waiting = self.state
            chosen, self.count = each.first_seed, each.candidates
            seed = (x[self.running, chosen : chosen + self.count].flatten(0, 1) for x in self.seeds)
            self.state = self.search.starts(self._formulation(), self.search.layer.states, *seed)
        else:
            if each.rejoins:
                own, other = merit(self.state.point), merit(self.waiting.point)
                self._combine(_where((other > own) | own.isnan()), self.waiting)
            self.state = self.search.layer(self.state, steps, each.stage == SEARCH)
        self.merits = merit(self.state.point)
        self.order = ranked(self.merits, len(self.running))

    def record(self, column: int) -> None:
        point, best, running = self.state.point, self.order[:, 0], self.running
        design, found, objective = point.design[best], self.merits[best], point.objective[best]
        if not is_exact(self.known, self.problem):
            own = Point.at(self.known[running], design)
            objective = deployed(own, self.problem[running]).objective
        if column:
            is_better = (found > self.merit[running]) & objective.isfinite()
            rows = running[is_better]
            design, found = self.design.with_rows(rows, design[is_better]), found[is_better]
            found = self.merit.index_copy(0, rows, found)
            objective = self.history[:, column].index_copy(0, rows, objective[is_better])
        later = objective[:, None].expand(-1, self.history.shape[1] - column)
        self.history = torch.cat([self.history[:, :column], later], 1)
        self.design, self.merit, self.iterations[running] = design, found, column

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

    def _combine(self, change: Callable[..., Tensor], *others: Surrogate) -> None:
        """Change every tensor of the state, together with the same one of the others."""

        def changed(*values: Any) -> Any:
            if isinstance(values[0], Point):
                designs = ((x.aperture.parameters, x.precoder) for x in values)
                return Point.on(self._formulation(), Design(*changed(*designs)))
            if isinstance(values[0], tuple):
                return tuple(map(changed, *values))
            return None if values[0] is None else change(*values)

        states = (tuple(getattr(x, y.name) for y in fields(x)) for x in (self.state, *others))
        self.state = Surrogate(*changed(*states))


def _where(takes_other: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda own, other: torch.where(takes_other.view(-1, *[1] * (own.ndim - 1)), other, own)
