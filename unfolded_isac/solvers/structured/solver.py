"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

import copy
import math
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.settings.errors import check_range
from unfolded_isac.solvers.base import MAX_LAYERS, Solution, Solver
from unfolded_isac.solvers.layered import MAX_STARTS, LayeredSolver, Plan
from unfolded_isac.solvers.structured import start
from unfolded_isac.solvers.structured.elements import moved_elements
from unfolded_isac.solvers.structured.goals import pursue
from unfolded_isac.solvers.structured.precoder import refitted
from unfolded_isac.solvers.structured.races import TWO_RACES, Race, plan_of, races_of, stretched
from unfolded_isac.solvers.structured.runs import Run, designed
from unfolded_isac.solvers.structured.steps import FOLLOWING, Steps
from unfolded_isac.solvers.structured.surrogate import Surrogate

LAYERS = 52
SETTLED_GAIN = 0.014
"""A design that gained more of its utility in the first race's last third is still climbing."""
MAX_RETRIES = 100
RIVAL_LAYERS = 4
"""How long a design that continues from another races a new start."""
WARM_REFITS = 3
"""Precoder steps with which a design that continues from another begins."""


def as_known(problem: Problem) -> Problem:
    """The problem for a solver that searches the hardware's own states, and allows for errors."""
    hardware, errors = problem.hardware, problem.errors
    known = problem.with_parts(
        hardware if hardware.quantiser else hardware.assumed, problem.feed.assumed()
    )
    is_aware = errors.aware and (errors.channel or errors.resonance)
    return replace(known, is_robust=True) if is_aware and not known.is_robust else known


class Structured(LayeredSolver[Surrogate]):
    """Layers of an element step and a precoder step, which maximise one surrogate.

    docs/structured.md has the method.

    Candidates race: half drop out early, and the best one finishes alone. A short race with half of
    `num_starts` comes first, then a long one from `num_starts` new starts. With `stops_early`, a
    realisation that the first race has settled skips the second.

    A starved realisation gets `retries` more runs. If there are any, hard problems also get more
    starts. With `finishing_layers`, an antenna that has a cheap sketch is designed on that, and
    takes only so many layers itself.

    What is learned has no unit and no size, so any model runs on any hardware, and `hardware` is
    needed by none. It is accepted because the paper's solvers take it.
    """

    keeps_best = True
    has_search = True
    is_portable = True
    takes_any_goal = True
    has_rival = True
    """Whether a design that continues from another races a new start, and so cannot fall behind."""

    def __init__(
        self,
        num_layers: int = LAYERS,
        num_starts: int = 6,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
        stops_early: bool = True,
        retries: int = 0,
        finishing_layers: int = 0,
    ) -> None:
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        check_range("retries", retries, 0, MAX_RETRIES)
        check_range("finishing_layers", finishing_layers, 0, MAX_LAYERS)
        super().__init__(Steps()._asdict(), num_layers, iterations)
        self.num_starts, self.stops_early = num_starts, stops_early
        self.retries, self.finishing_layers = retries, finishing_layers
        self._has_two_races = num_layers >= TWO_RACES

    @property
    def options(self) -> tuple[Any, ...]:
        return self.num_starts, self._has_two_races, self.has_rival and self.iterations > 0

    @property
    def plan_options(self) -> tuple[Any, ...]:
        return (self.stops_early,)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Steps for two races fit any other depth that has two."""
        steps, depth = state_dict.get(f"{prefix}log_steps"), len(self.log_steps)
        if isinstance(steps, Tensor) and steps.ndim == 2 and min(len(steps), depth) >= TWO_RACES:
            state_dict[f"{prefix}log_steps"] = steps[stretched(len(steps), depth)]
        super()._load_from_state_dict(state_dict, prefix, *others)

    def enlarged(self, layers: int, starts: int) -> "Structured":
        """The same steps, with so many times the starts, and the layers if there are two races."""
        other, depth = copy.copy(self), len(self.log_steps)
        other.num_starts = min(starts * self.num_starts, MAX_STARTS)
        if self._has_two_races:
            steps: Any = self.log_steps[stretched(depth, layers * depth)]
            other._parameters, other.iterations = {"log_steps": steps}, layers * self.iterations
        return other

    def races(self, problem: Problem) -> tuple[Race, ...]:
        return races_of(
            self.log_steps.shape[0], self.num_starts, problem.antenna.elements_are_weights
        )

    def plan(self, problem: Problem, layer: int) -> Plan:
        return plan_of(self.races(problem), layer)

    def planned(self, problem: Problem, iteration: int) -> Plan:
        plan = super().planned(problem, iteration)
        if not self._is_rivalled(problem) or iteration >= RIVAL_LAYERS:
            return plan
        return plan._replace(survivors=2, seeds=range(2 * (iteration == 0)))

    def _is_rivalled(self, problem: Problem) -> bool:
        """A start that cannot aim would need many layers."""
        can_aim = problem.antenna.elements_are_weights
        return problem.start is not None and self.options[-1] and can_aim

    def compared_with(self, problem: Problem, done: int) -> int | None:
        """Where local optima are many and poor, settling says nothing, and both races run."""
        is_rugged = problem.hardware.is_rugged or not problem.budget.counts_radiation
        if is_rugged or not self.stops_early or problem.start or len(self.races(problem)) == 1:
            return None
        return done * 2 // 3 if done == self.races(problem)[0].layers.stop else None

    def settled_gain(self, point: Point) -> Tensor:
        """Nothing has settled while QoS is missed or dear: other starts may do much better."""
        verdicts = (
            x.is_cheap(point.signal, point.utility) for x in point.problem.terms.constraints
        )
        is_cheap = reduce(torch.bitwise_and, verdicts)
        return torch.where(is_cheap, SETTLED_GAIN * point.utility.abs(), -math.inf)

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def forward(self, problem: Problem) -> Solution:
        def run(solver: Structured, problem: Problem, start: Design | None) -> Solution:
            return replace(Solver.forward(solver, problem.starting_at(start)), problem=problem)

        bare = problem if problem.start is None else replace(problem, start=None)
        return replace(self.solved_by(run, bare, problem.start), problem=problem)

    def solved_by(self, run: Run, problem: Problem, start: Design | None) -> Solution:
        """The solution, from as many runs of the layers as the problem needs."""
        if not problem.objective.needs_search:
            return designed(self, run, problem, start)
        searcher = copy.copy(self)
        searcher.has_rival = False  # The search has starts of its own.

        def searched(part: Problem, start: Design | None) -> Solution:
            """Strict QoS begins with the very design that soft QoS gives."""
            return designed(searcher if part.objective.needs_search else self, run, part, start)

        return pursue(problem, self.assumed(problem), start, searched)

    def merit(self, point: Point) -> Tensor:
        return point.preference

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        """With `problem.start`, they are whole designs."""
        if problem.start is None:
            return start.seeds(problem, self.races(problem)[-1].seeds.stop)
        designs = [problem.start]
        if self._is_rivalled(problem):
            first = start.Seed(*(x[:, 0] for x in start.seeds(problem, 1)))
            designs.append(start.start(problem, first).design)
        parts = zip(*((*x.parameters, x.precoder) for x in designs), strict=True)
        return tuple(torch.stack(x, 1) for x in parts)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> Surrogate:
        if problem.start is None:
            point, steps, refits = start.start(problem, start.Seed(*seed)), Steps(), 1
        else:
            point = Point.at(problem, Design(seed[:-1], seed[-1])).scaled()
            steps, refits = FOLLOWING, WARM_REFITS
        prices = tuple(x.first_prices(point.signal) for x in problem.terms.constraints)
        feed_prices = problem.budget.imbalance(torch.ones_like(point.chain_power))
        rest = problem.element.stepping.at_rest(point.aperture.parameters)
        state = Surrogate(point, prices, feed_prices, rest.changes, rest.remainders)
        for _ in range(refits):
            state = refitted(state, point.aperture, steps)
        return state

    def layer(self, state: Surrogate, row: Tensor, searches: bool) -> Surrogate:
        *learned, softness, planned, trust = row.unbind()
        steps = Steps(*learned, (softness * planned).clamp_max(1))  # type: ignore[call-arg]
        steps = steps._replace(trust=steps.trust * trust)
        problem, has_feed_prices = state.point.problem, state.feed_prices is not None
        steps = (steps if problem.start is None else FOLLOWING).adapted(problem)
        move = moved_elements(state, steps, searches)
        aperture = problem.tuned(move.parameters)
        for _ in range(1 + has_feed_prices):
            state = refitted(state, aperture, steps)
        return replace(state, changes=move.changes, remainders=move.remainders)
