"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

import math
from dataclasses import replace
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

LAYERS = 28
# Shares of the depth.
HALVED_AT, DECIDED_AT = 0.15, 0.43
SOFT_UNTIL = 0.375
SEARCH_UNTIL = 0.8
SHARPENING = 20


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


class Structured(LayeredSolver[Priced]):
    """Layers of an element step and a precoder step, which maximise one quadratic model.

    `num_starts` candidates race: half drop out early, and the best one finishes alone. What is
    learned has no unit and no size, so any model runs on any hardware, and `hardware` is needed
    by none. It is accepted because the paper's solvers take it.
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
    ) -> None:
        check_range("num_starts", num_starts, 1, 64)
        super().__init__(Steps()._asdict(), num_layers, iterations)
        self.num_starts = num_starts

    @property
    def options(self) -> tuple[Any, ...]:
        return (self.num_starts,)

    def plan(self, layer: int) -> Plan:
        depth, half = len(self.log_steps), -(-self.num_starts // 2)
        ends = (round(HALVED_AT * depth), round(DECIDED_AT * depth))
        return Plan(
            survivors=self.num_starts if layer < ends[0] else half if layer < ends[1] else 1,
            searches=layer % 3 == 1 and layer < SEARCH_UNTIL * depth,
            extras=(max(0.0, 1 - (layer + 1) / (SOFT_UNTIL * depth)),),
        )

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def merit(self, point: Point) -> Tensor:
        """Of two designs that are nearly equal, the one that meets QoS is better."""
        if not point.problem.objective.barrier_weight:
            return point.objective
        is_met = point.margin.amin(1) >= 0
        return point.objective + torch.where(is_met, GOODWILL * point.utility.abs(), 0)

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        return start.seeds(problem, self.num_starts)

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
