"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.problem.aperture import Aperture
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.layered import LayeredSolver, Plan
from unfolded_isac.solvers.structured import start
from unfolded_isac.solvers.structured.elements import moved_elements
from unfolded_isac.solvers.structured.precoder import GOODWILL, refitted
from unfolded_isac.solvers.structured.prices import Priced
from unfolded_isac.solvers.structured.steps import Steps

LAYERS = 52
SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
# Shares of a race's layers.
HALVED_AT, DECIDED_AT = 0.15, 0.34
SOFT_UNTIL = 0.375
SEARCH_UNTIL = 0.8
# Shares of the utility.
LITTLE_GAIN = 0.012
"""A design that gained more in the last third of the first race is still climbing."""
DEAR_QOS = 0.1
"""QoS is dear if its levels, at their present prices, cost more."""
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
    return known.viewed("heeded", heeded=errors, objective=objective)


@cache
def _races(depth: int, starts: int) -> tuple[tuple[range, range], ...]:
    if depth < TWO_RACES:
        return ((range(depth), range(starts)),)
    short, half = round(SHORT_SHARE * depth), -(-starts // 2)
    return (range(short), range(half)), (range(short, depth), range(half, half + starts))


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
        return self.races, self.stops_early

    @property
    def races(self) -> tuple[tuple[range, range], ...]:
        """Each race's layers and seeds."""
        return _races(self.log_steps.shape[0], self.num_starts)

    def plan(self, layer: int) -> Plan:
        layers, seeds = next((x for x in self.races if layer in x[0]), self.races[-1])
        layer, depth = layer - layers.start, len(layers)
        halved, decided = (max(1, round(share * depth)) for share in (HALVED_AT, DECIDED_AT))
        return Plan(
            survivors=len(seeds)
            if layer < halved
            else -(-len(seeds) // 2)
            if layer < decided
            else 1,
            searches=layer % 3 == 1 and layer < SEARCH_UNTIL * depth,
            extras=(max(0.0, 1 - (layer + 1) / (SOFT_UNTIL * depth)),),
            seeds=seeds[: len(seeds) * (layer == 0)],
        )

    def looks_back(self, problem: Problem, done: int) -> int | None:
        """Where local optima are many and poor, settling says nothing, and both races run."""
        is_rugged = problem.hardware.is_rugged or not problem.budget.counts_radiation
        if is_rugged or not self.stops_early or problem.start or len(self.races) == 1:
            return None
        return done * 2 // 3 if done == self.races[0][0].stop else None

    def little(self, point: Point) -> Tensor:
        """Nothing is, while QoS is missed or dear: other starts may then do much better."""
        problem, size = point.problem, point.utility.abs()
        cost = (problem.objective.barrier_slope(point.margin) * problem.levels).sum(1)
        is_cheap = cost <= DEAR_QOS * size
        if problem.objective.barrier_weight:
            is_cheap = is_cheap & (point.margin.amin(1) >= 0)
        return torch.where(is_cheap, LITTLE_GAIN * size, -math.inf)

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def merit(self, point: Point) -> Tensor:
        """Of two designs that are nearly equal, the one that meets QoS is better."""
        if not point.problem.objective.barrier_weight:
            return point.objective
        is_met = point.margin.amin(1) >= 0
        return point.objective + torch.where(is_met, GOODWILL * point.utility.abs(), 0)

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        return start.seeds(problem, self.races[-1][1].stop)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> Priced:
        if problem.start is None:
            aperture, precoder = start.start(problem, start.Seed(*seed))
        else:
            aperture, precoder = Aperture(problem, problem.start.parameters), problem.start.precoder
        point = Point(aperture, precoder).scaled()
        at_rest = tuple(map(torch.zeros_like, aperture.parameters))
        motion = (at_rest, at_rest if problem.hardware.ladder else ())
        feed_prices = problem.budget.imbalance(torch.ones_like(point.chain_power))
        if feed_prices is not None:
            aperture = replace(aperture, feed_prices=feed_prices)
        state = Priced(point, torch.zeros_like(point.margin), feed_prices, *motion)
        steps = Steps() if problem.start is None else Steps(softness=0.0)
        return Priced(*refitted(state, aperture, steps), *motion)

    def layer(self, state: Priced, row: Tensor, searches: bool) -> Priced:
        *learned, softness, planned = row.unbind()
        steps = Steps(*learned, (softness * planned).clamp_max(1))  # type: ignore[call-arg]
        parameters, *motion = moved_elements(state, steps, searches)
        aperture = Aperture(state.point.problem, parameters, state.feed_prices)
        return Priced(*refitted(state, aperture, steps), *motion)
