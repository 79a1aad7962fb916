"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

import math
from dataclasses import replace
from functools import cache, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.errors import check_range
from unfolded_isac.solvers.base import Solution
from unfolded_isac.solvers.layered import MAX_STARTS, LayeredSolver, Plan
from unfolded_isac.solvers.structured import start
from unfolded_isac.solvers.structured.elements import moved_elements
from unfolded_isac.solvers.structured.goals import pursue
from unfolded_isac.solvers.structured.precoder import refitted
from unfolded_isac.solvers.structured.steps import FOLLOWING, Steps
from unfolded_isac.solvers.structured.surrogate import Surrogate

LAYERS = 52
SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
SEARCH_UNTIL = 0.8
"""A share of a race's layers."""
SETTLED_GAIN = 0.012
"""A design that gained more of its utility in the first race's last third is still climbing."""
UNAIMED_FACTOR = 5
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


class Race(NamedTuple):
    """`halved_at`, `decided_at` and `soft_until` are shares of its layers."""

    layers: range
    seeds: range
    halved_at: float = 0.15
    decided_at: float = 0.34
    soft_until: float = 0.375
    final_trust: float = 1.0
    """Multiplies the trust region once the winner runs alone."""


@cache
def _races(depth: int, starts: int, can_aim: bool) -> tuple[Race, ...]:
    """Starts that cannot aim must be more, and show only later which of them is good.

    Such an antenna has sharp resonances of its own, which the learned steps would overshoot.
    """
    if not can_aim:
        races = _races(depth, min(UNAIMED_FACTOR * starts, MAX_STARTS), True)
        return tuple(
            race._replace(halved_at=0.3, decided_at=0.6, final_trust=0.4) for race in races
        )
    if depth < TWO_RACES:
        return (Race(range(depth), range(starts)),)
    short, half = round(SHORT_SHARE * depth), -(-starts // 2)
    hasty = Race(range(short), range(half), halved_at=0.125, decided_at=0.19, soft_until=0.125)
    return hasty, Race(range(short, depth), range(half, half + starts))


class Structured(LayeredSolver[Surrogate]):
    """Layers of an element step and a precoder step, which maximise one surrogate.

    docs/structured.md has the method.

    Candidates race: half drop out early, and the best one finishes alone. A short race with half of
    `num_starts` comes first, then a long one from `num_starts` new starts. With `stops_early`, a
    realisation that the first race has settled skips the second.

    What is learned has no unit and no size, so any model runs on any hardware, and `hardware` is
    needed by none. It is accepted because the paper's solvers take it.
    """

    keeps_best = True
    has_search = True
    is_portable = True
    takes_any_goal = True

    def __init__(
        self,
        num_layers: int = LAYERS,
        num_starts: int = 6,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
        stops_early: bool = True,
    ) -> None:
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        super().__init__(Steps()._asdict(), num_layers, iterations)
        self.num_starts, self.stops_early = num_starts, stops_early

    @property
    def options(self) -> tuple[Any, ...]:
        return self.num_starts, self.log_steps.shape[0], self.stops_early

    def races(self, problem: Problem) -> tuple[Race, ...]:
        return _races(
            self.log_steps.shape[0], self.num_starts, problem.antenna.elements_are_weights
        )

    def plan(self, problem: Problem, layer: int) -> Plan:
        races = self.races(problem)
        race = next((x for x in races if layer in x.layers), races[-1])
        layer, depth, starts = layer - race.layers.start, len(race.layers), len(race.seeds)
        halved, decided = (max(1, round(x * depth)) for x in (race.halved_at, race.decided_at))
        return Plan(
            survivors=starts if layer < halved else -(-starts // 2) if layer < decided else 1,
            searches=layer % 3 == 1 and layer < SEARCH_UNTIL * depth,
            extras=(
                max(0.0, 1 - (layer + 1) / (race.soft_until * depth)),
                1.0 if layer < decided else race.final_trust,
            ),
            seeds=race.seeds[: starts * (layer == 0)],
        )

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
        once = super().forward
        if not problem.objective.needs_search:
            return once(problem)
        bare = replace(problem, start=None)
        return pursue(bare, self.assumed(bare), problem.start, lambda x, y: once(x.starting_at(y)))

    def merit(self, point: Point) -> Tensor:
        return point.preference

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        return start.seeds(problem, self.races(problem)[-1].seeds.stop)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> Surrogate:
        if problem.start is None:
            point, steps, refits = start.start(problem, start.Seed(*seed)), Steps(), 1
        else:
            point, steps, refits = Point.at(problem, problem.start).scaled(), FOLLOWING, WARM_REFITS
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
        if problem.start is not None:
            steps = FOLLOWING
        elif has_feed_prices:
            steps = steps.for_feed_prices()
        move = moved_elements(state, steps, searches)
        aperture = problem.tuned(move.parameters)
        for _ in range(1 + has_feed_prices):
            state = refitted(state, aperture, steps)
        return replace(state, changes=move.changes, remainders=move.remainders)
