"""The element step: a scaled gradient with momentum, and jumps to distant states."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, abs2
from unfolded_isac.hardware.elements.base import ElementModel, Parameters
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.surrogate import Surrogate

RIDGE = 0.01
"""Added to the metric, as a share of its mean, so that an idle element does not run away."""


class Move(NamedTuple):
    """`changes` are the last steps. `remainders` are steps that have not reached a state yet."""

    parameters: Parameters
    changes: Parameters
    remainders: Parameters


def at_rest(element: ElementModel, parameters: Parameters) -> Move:
    zeros = tuple(map(torch.zeros_like, parameters))
    return Move(parameters, zeros, zeros if element.quantiser else ())


def stepped(state: Surrogate, changes: Parameters) -> Move:
    """An element with states is always in one. Small steps add up, until they reach the next."""
    element, before = state.point.formulation.element, state.point.aperture.parameters
    quantiser = element.quantiser
    before = (before[0] + state.remainders[0],) if quantiser else before
    after = tuple(element.clamp(block, x + changes[block]) for block, x in enumerate(before))
    changes = tuple(x - y for x, y in zip(after, before, strict=True))
    if quantiser:
        return Move((quantiser.nearest(after[0]),), changes, (quantiser.remainder(after[0]),))
    return Move(after, changes, ())


def changes_of(state: Surrogate, steps: Steps) -> Parameters:
    """Eq. (7): the gradient over a diagonal Gauss-Newton metric, with momentum and a trust region.

    Lengths are measured in the element's response and not in its parameters, so one set of `steps`
    serves any element.
    """
    aperture, (slope, curvature) = state.point.aperture, state.element_model
    pooled = state.point.formulation.ties.pooled
    size = pooled((curvature * abs2(aperture.responses)).sum(1))
    changes = []
    for block, last in enumerate(state.changes):
        gradient = state.point.along(block, slope)
        metric = pooled((curvature * abs2(aperture.derivative(block))).sum(1))
        direction = gradient / (metric + RIDGE * metric.mean(1, keepdim=True) + TINY)
        agreement = 2 * direction * last / (direction**2 + last**2 + SMALL)
        momentum = steps.momentum / (1 + steps.braking * (1 - agreement))
        change = steps.step * direction + momentum * last
        sensitivity = (metric / (size + TINY) + SMALL).sqrt()
        changes.append(change / (1 + change.abs() * sensitivity / steps.trust))
    return tuple(changes)


@torch.no_grad()
def jumps(
    state: Surrogate, states: Parameters, moved: Parameters, factor: Tensor
) -> tuple[Tensor, Parameters]:
    """Eq. (8): which elements do better in one of the states than after their step, and where.

    A gradient cannot carry a resonance past a subcarrier on which it does harm.
    """
    aperture, (slope, curvature) = state.point.aperture, state.element_model
    curvature = factor * curvature
    attraction = slope + curvature * aperture.responses
    pooled = state.point.formulation.ties.pooled
    table = aperture.scene.responses_of(states)
    features = torch.stack([2 * table.real, 2 * table.imag, -abs2(table)])
    weights = pooled(torch.stack([attraction.real, attraction.imag, curvature], 1))
    worth = torch.einsum("rfmn,fms->rns", weights, features)
    best = worth.argmax(-1)
    states = tuple(values.expand(len(best), -1).gather(1, best) for values in states)

    responses = aperture.at(moved).responses
    after_step = (2 * (attraction.conj() * responses).real - curvature * abs2(responses)).sum(1)
    return worth.gather(-1, best[..., None])[..., 0] > pooled(after_step), states
