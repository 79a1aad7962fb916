"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

from typing import Any

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.physics.elements import ElementModel
from unfolded_isac.problem.point import Aperture, Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.layered import LayeredSolver, Plan
from unfolded_isac.solvers.structured import start
from unfolded_isac.solvers.structured.elements import element_changes, jumps
from unfolded_isac.solvers.structured.precoder import GOODWILL, refitted
from unfolded_isac.solvers.structured.prices import Priced
from unfolded_isac.solvers.structured.steps import Steps

LAYERS = 28
# Shares of the depth.
HALVED_AT, DECIDED_AT = 0.15, 0.43
SOFT_UNTIL = 0.375
SEARCH_UNTIL = 0.8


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

    def merit(self, point: Point) -> Tensor:
        """Of two designs that are nearly equal, the one that meets QoS is better."""
        if not point.problem.objective.barrier_weight:
            return point.objective
        is_met = point.margin.amin(1) >= 0
        return point.objective + torch.where(is_met, GOODWILL * point.utility.abs(), 0)

    def seeds(self, problem: Problem) -> tuple[Tensor, ...]:
        return start.seeds(problem, self.num_starts)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> Priced:
        point = start.start(problem, start.Seed(*seed))
        at_rest = tuple(map(torch.zeros_like, point.aperture.parameters))
        state = Priced(point, torch.zeros_like(point.margin), at_rest)
        return Priced(*refitted(state, point.aperture, Steps()), at_rest)

    def layer(self, state: Priced, row: Tensor, searches: bool) -> Priced:
        *learned, softness, planned = row.unbind()
        steps = Steps(*learned, (softness * planned).clamp_max(1))  # type: ignore[call-arg]
        aperture = before = state.point.aperture
        for block, change in enumerate(element_changes(state, steps)):
            aperture = aperture.moved(block, change)
        pairs = zip(aperture.parameters, before.parameters, strict=True)
        changes = tuple(new - old for new, old in pairs)
        if searches and changes:
            leaps, states = jumps(state, aperture, steps.caution)
            pairs = zip(states, aperture.parameters, strict=True)
            aperture = Aperture(aperture.problem, tuple(torch.where(leaps, *x) for x in pairs))
            changes = tuple(torch.where(leaps, 0, change) for change in changes)
        return Priced(*refitted(state, aperture, steps), changes)
