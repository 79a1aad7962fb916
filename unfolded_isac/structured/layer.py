"""One layer: an element step and a precoder step, which maximise one surrogate."""

from dataclasses import dataclass, replace

import torch

from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.structured.elements import Move, at_rest, changes_of, jumps, stepped
from unfolded_isac.structured.precoder import refitted
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.surrogate import Surrogate

JUMP_DISTANCE = 3.0
"""A jump moves a continuous first parameter by more than this many of its `first_steps`."""


@dataclass(frozen=True)
class Layer:
    """`states` are the settings to which an element may jump. `refits` counts precoder steps."""

    states: Parameters
    shortest_jump: float
    refits: int

    @classmethod
    def of(cls, problem: Problem, refits: int) -> "Layer":
        hardware, quantiser = problem.hardware, problem.hardware.quantiser
        first_step = next(iter(hardware.first_steps), 0)
        shortest = quantiser.step / 2 if quantiser else JUMP_DISTANCE * first_step
        return cls(tuple(x.to(problem.frequencies) for x in hardware.states()), shortest, refits)

    def __call__(self, state: Surrogate, steps: Steps, searches: bool) -> Surrogate:
        formulation = state.point.formulation
        move = stepped(state, changes_of(state, steps))
        if searches and move.parameters:
            is_better, states = jumps(state, self.states, move.parameters, steps.jump_curvature)
            distance = (states[0] - state.point.aperture.parameters[0]).abs()
            does_jump = is_better & (distance > self.shortest_jump)

            def chosen(jumped: Parameters, moved: Parameters) -> Parameters:
                return tuple(torch.where(does_jump, *x) for x in zip(jumped, moved, strict=True))

            move = Move(*map(chosen, at_rest(formulation.element, states), move))
        aperture = formulation.tuned(move.parameters)
        for _ in range(self.refits):
            state = refitted(state, aperture, steps)
        return replace(state, changes=move.changes, remainders=move.remainders)


def first_state(point: Point, steps: Steps, refits: int) -> Surrogate:
    """A start with its first prices, after so many precoder steps."""
    formulation = point.formulation
    prices = tuple(x.first_multipliers(point.signal) for x in formulation.terms.constraints)
    feed_prices = formulation.budget.imbalance(torch.ones_like(point.chain_power))
    rest = at_rest(formulation.element, point.aperture.parameters)
    state = Surrogate(point, prices, feed_prices, rest.changes, rest.remainders)
    for _ in range(refits):
        state = refitted(state, point.aperture, steps)
    return state
