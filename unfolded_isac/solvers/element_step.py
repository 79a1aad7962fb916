"""The element step: a scaled gradient with momentum, and jumps to distant states."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, abs2
from unfolded_isac.hardware.elements.base import ElementModel, Parameters
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.signal import total
from unfolded_isac.solvers.quadratic import Quadratic

RIDGE = 0.01
"""Added to the metric, as a share of its mean, so that an idle element does not run away."""
SAME = 1e-6
"""Two states whose parameters are this close differ only by rounding."""
INPUT_JUMP_CURVATURE = 0.3
"""Under a budget on the input, the curvature overstates what a jump costs."""


class Move(NamedTuple):
    """`changes` are the last steps. `remainders` are steps that have not reached a state yet."""

    parameters: Parameters
    changes: Parameters
    remainders: Parameters


def at_rest(element: ElementModel, parameters: Parameters) -> Move:
    zeros = tuple(map(torch.zeros_like, parameters))
    return Move(parameters, zeros, zeros if element.quantiser else ())


def stepped(point: Point, remainders: Parameters, changes: Parameters) -> Move:
    """An element with states is always in one. Small steps add up, until they reach the next."""
    element, before = point.formulation.element, point.aperture.parameters
    quantiser = element.quantiser
    before = (before[0] + remainders[0],) if quantiser else before
    after = tuple(element.clamp(block, x + changes[block]) for block, x in enumerate(before))
    changes = tuple(x - y for x, y in zip(after, before, strict=True))
    if quantiser:
        return Move((quantiser.nearest(after[0]),), changes, (quantiser.remainder(after[0]),))
    return Move(after, changes, ())


def gauss_newton_steps(
    model: Quadratic,
    last_changes: Parameters,
    step: Tensor | float,
    momentum: Tensor | float,
    trust: Tensor | float,
    braking: Tensor | float,
) -> Parameters:
    """Eq. (7): the gradient over a diagonal Gauss-Newton metric, with momentum and a trust region.

    Lengths are measured in the element's response and not in its parameters, so the same settings
    serve any element.
    """
    aperture, (slope, curvature) = model.point.aperture, model.element_model
    pooled = model.point.formulation.ties.pooled
    size = pooled((curvature * abs2(aperture.responses)).sum(1))
    changes = []
    for block, last in enumerate(last_changes):
        gradient = model.point.along(block, slope)
        metric = pooled((curvature * abs2(aperture.derivative(block))).sum(1))
        direction = gradient / (metric + RIDGE * metric.mean(1, keepdim=True) + TINY)
        agreement = 2 * direction * last / (direction**2 + last**2 + SMALL)
        change = step * direction + momentum / (1 + braking * (1 - agreement)) * last
        sensitivity = (metric / (size + TINY) + SMALL).sqrt()
        changes.append(change / (1 + change.abs() * sensitivity / trust))
    return tuple(changes)


def with_jumps(model: Quadratic, move: Move, factor: Tensor | float) -> Move:
    """An element that does better in a distant state than after its step goes there, and rests.

    A gradient cannot carry a resonance past a subcarrier on which it does harm.
    """
    formulation, present = model.point.formulation, model.point.aperture.parameters
    if not formulation.budget.counts_radiation:
        factor = INPUT_JUMP_CURVATURE * factor
    is_better, states = _best_states(model, move.parameters, factor)
    is_distant = (states[0] - present[0]).abs() > formulation.states.shortest_jump
    # Where the step ends in that very state, rounding alone would decide which one is better.
    is_reached = total((x - y).abs() for x, y in zip(states, move.parameters, strict=True)) < SAME
    does_jump = is_distant & (is_better | is_reached)

    def chosen(jumped: Parameters, moved: Parameters) -> Parameters:
        return tuple(torch.where(does_jump, *x) for x in zip(jumped, moved, strict=True))

    return Move(*map(chosen, at_rest(formulation.element, states), move))


def _best_states(
    model: Quadratic, moved: Parameters, factor: Tensor | float
) -> tuple[Tensor, Parameters]:
    """Eq. (8): whether each element's best state is better than `moved`, and that state."""
    aperture, (slope, curvature) = model.point.aperture, model.element_model
    curvature = factor * curvature
    attraction = slope + curvature * aperture.responses
    pooled, states = model.point.formulation.ties.pooled, model.point.formulation.states.values
    table = aperture.scene.responses_of(states)
    features = torch.stack([2 * table.real, 2 * table.imag, -abs2(table)])
    weights = pooled(torch.stack([attraction.real, attraction.imag, curvature], 1))
    worth = torch.einsum("rfmn,fms->rns", weights, features)
    best = worth.argmax(-1)
    states = tuple(values.expand(best.shape[0], -1).gather(1, best) for values in states)

    responses = aperture.at(moved).responses
    after_step = (2 * (attraction.conj() * responses).real - curvature * abs2(responses)).sum(1)
    return worth.gather(-1, best[..., None])[..., 0] > pooled(after_step), states
