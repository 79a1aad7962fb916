"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.physics.elements.base import ElementModel, Parameters
from unfolded_isac.problem.aperture import Aperture
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.layered import LayeredSolver, Plan
from unfolded_isac.solvers.structured import start
from unfolded_isac.solvers.structured.elements import moved_elements
from unfolded_isac.solvers.structured.precoder import GOODWILL, refitted
from unfolded_isac.solvers.structured.prices import Priced
from unfolded_isac.solvers.structured.steps import FOLLOWING, Steps

LAYERS = 52
SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
SEARCH_UNTIL = 0.8
"""A share of a race's layers."""
# Shares of the utility.
LITTLE_GAIN = 0.012
"""A design that gained more in the last third of the first race is still climbing."""
DEAR, DEAR_IF_TIGHT = 0.06, 0.02
"""QoS is dear if its levels, at their present prices, cost more."""
TIGHT = 3
"""A margin is tight below this many of the barrier's floors."""
HOPELESS = 0.25
"""A user below this share of its level will not reach it."""
WARM_REFITS = 3
"""Precoder steps with which a design that continues from another begins."""
SHARPENING = 20
"""Under errors, the barrier is this much lower and closer to its limit."""


def as_known(problem: Problem) -> Problem:
    """The problem for a solver that searches the hardware's own states, and heeds the errors."""
    known, errors = problem if problem.hardware.ladder else problem.as_assumed(), problem.errors
    if problem.heeded or not (errors.aware and (errors.channel or errors.resonance)):
        return known
    if "resonance" not in known.hardware.names:
        errors = replace(errors, channel_db=errors.channel_db or -math.inf, resonance=None)
    # The margin is now that of `errors.outage`. A sharper barrier adds little to it.
    objective = replace(
        problem.objective,
        barrier_weight=problem.objective.barrier_weight / SHARPENING,
        barrier_floor=max(problem.objective.barrier_floor / (2 * SHARPENING), 1e-6),
    )
    return replace(known, heeded=errors, objective=objective)


class Race(NamedTuple):
    """The last three are shares of its layers."""

    layers: range
    seeds: range
    halved_at: float = 0.15
    decided_at: float = 0.34
    soft_until: float = 0.375


@cache
def _races(depth: int, starts: int) -> tuple[Race, ...]:
    if depth < TWO_RACES:
        return (Race(range(depth), range(starts)),)
    short, half = round(SHORT_SHARE * depth), -(-starts // 2)
    hasty = Race(range(short), range(half), halved_at=0.125, decided_at=0.19, soft_until=0.125)
    return hasty, Race(range(short, depth), range(half, half + starts))


class Structured(LayeredSolver[Priced]):
    """Layers of an element step and a precoder step, which maximise one quadratic model.

    Candidates race: half drop out early, and the best one finishes alone. A short race with half of
    `num_starts` comes first, then a long one from `num_starts` new starts. With `stops_early`, a
    realisation that the first race has settled skips the second.

    What is learned has no unit and no size, so any model runs on any hardware, and `hardware` is
    needed by none. It is accepted because the paper's solvers take it.
    """

    keeps_best = True
    has_search = True
    is_portable = True

    def __init__(
        self,
        num_layers: int = LAYERS,
        num_starts: int = 6,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
        stops_early: bool = True,
    ) -> None:
        check_range("num_starts", num_starts, 1, 64)
        super().__init__(Steps()._asdict(), num_layers, iterations)
        self.num_starts, self.stops_early = num_starts, stops_early

    @property
    def options(self) -> tuple[Any, ...]:
        return self.num_starts, self.log_steps.shape[0], self.stops_early

    @property
    def races(self) -> tuple[Race, ...]:
        return _races(self.log_steps.shape[0], self.num_starts)

    def plan(self, layer: int) -> Plan:
        race = next((x for x in self.races if layer in x.layers), self.races[-1])
        layer, depth, starts = layer - race.layers.start, len(race.layers), len(race.seeds)
        halved, decided = (max(1, round(x * depth)) for x in (race.halved_at, race.decided_at))
        return Plan(
            survivors=starts if layer < halved else -(-starts // 2) if layer < decided else 1,
            searches=layer % 3 == 1 and layer < SEARCH_UNTIL * depth,
            extras=(max(0.0, 1 - (layer + 1) / (race.soft_until * depth)),),
            seeds=race.seeds[: starts * (layer == 0)],
        )

    def looks_back(self, problem: Problem, done: int) -> int | None:
        """Where local optima are many and poor, settling says nothing, and both races run."""
        is_rugged = problem.hardware.is_rugged or not problem.budget.counts_radiation
        if is_rugged or not self.stops_early or problem.start or len(self.races) == 1:
            return None
        return done * 2 // 3 if done == self.races[0].layers.stop else None

    def little(self, point: Point) -> Tensor:
        """Nothing is, while QoS is missed or dear: other starts may then do much better."""
        problem, size = point.problem, point.utility.abs()
        cost = (problem.objective.barrier_slope(point.margin) * problem.levels).sum(1)
        least = point.margin.amin(1)
        is_tight = least < TIGHT * problem.objective.barrier_floor
        is_cheap = cost <= torch.where(is_tight, DEAR_IF_TIGHT * size, DEAR * size)
        if problem.objective.barrier_weight:
            is_cheap = is_cheap & (least >= 0)
        return torch.where(is_cheap, LITTLE_GAIN * size, -math.inf)

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def merit(self, point: Point) -> Tensor:
        """Of two designs that are nearly equal, the one that serves more users is better.

        A hopeless user earns the barrier's slope, so that counts in what "nearly" means.
        """
        objective = point.problem.objective
        if not objective.barrier_weight:
            return point.objective
        is_hopeless = point.totals < HOPELESS * point.problem.levels
        in_vain = torch.where(is_hopeless, point.totals, 0).sum(1)
        worth = point.utility.abs() + in_vain * (objective.barrier_weight / objective.barrier_floor)
        return point.objective - GOODWILL * torch.where(point.margin < 0, worth[:, None], 0).sum(1)

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        return start.seeds(problem, self.races[-1].seeds.stop)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> Priced:
        if problem.start is None:
            aperture, precoder = start.start(problem, start.Seed(*seed))
        else:
            aperture, precoder = Aperture(problem, problem.start.parameters), problem.start.precoder
        point = Point(aperture, precoder).scaled()
        at_rest = tuple(map(torch.zeros_like, aperture.parameters))
        motion = (at_rest, at_rest if problem.hardware.ladder else ())
        feed_prices = problem.budget.imbalance(torch.ones_like(point.chain_power))
        state = Priced(point, torch.zeros_like(point.margin), feed_prices, *motion)
        if problem.start is None:
            return _refitted(state, aperture, Steps(), motion, 1)
        return _refitted(state, aperture, FOLLOWING, motion, WARM_REFITS)

    def layer(self, state: Priced, row: Tensor, searches: bool) -> Priced:
        *learned, softness, planned = row.unbind()
        steps = Steps(*learned, (softness * planned).clamp_max(1))  # type: ignore[call-arg]
        problem, has_feed_prices = state.point.problem, state.feed_prices is not None
        if problem.start is not None:
            steps = FOLLOWING
        elif has_feed_prices:
            steps = steps.for_feed_prices()
        parameters, *motion = moved_elements(state, steps, searches)
        aperture = Aperture(problem, parameters)
        return _refitted(state, aperture, steps, motion, 1 + has_feed_prices)


def _refitted(
    state: Priced, aperture: Aperture, steps: Steps, motion: Sequence[Parameters], times: int
) -> Priced:
    for _ in range(times):
        state = Priced(*refitted(state, aperture.at_prices(state.feed_prices), steps), *motion)
    return state
