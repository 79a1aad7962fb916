"""The element step: a scaled gradient with momentum, and jumps to distant states."""

import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.physics.elements.stepping import Move
from unfolded_isac.physics.operations import SMALL, TINY, abs2
from unfolded_isac.solvers.structured.steps import Steps
from unfolded_isac.solvers.structured.surrogate import Surrogate

RIDGE = 0.01
"""Added to the metric, as a share of its mean, so that an idle element does not run away."""


def moved_elements(state: Surrogate, steps: Steps, searches: bool) -> Move:
    element = state.point.problem.element
    move = element.stepping.stepped(element, state.last_move, _changes(state, steps))
    if not move.parameters or not (searches or element.stepping.always_searches):
        return move
    jumps, states = _jumps(state, move.parameters, steps.jump_curvature)
    landed = element.stepping.at_rest(states)

    def chosen(after_jump: Parameters, after_step: Parameters) -> Parameters:
        return tuple(torch.where(jumps, x, y) for x, y in zip(after_jump, after_step, strict=True))

    return Move(*map(chosen, landed, move))


def _changes(state: Surrogate, steps: Steps) -> Parameters:
    """Eq. (7): the gradient over a diagonal Gauss-Newton metric, with momentum and a trust region.

    Lengths are measured in the element's response and not in its parameters, so one set of `steps`
    serves any element.
    """
    aperture, (slope, curvature) = state.point.aperture, state.element_model
    size = (curvature * abs2(aperture.responses)).sum(1)
    changes = []
    for block, last in enumerate(state.changes):
        derivative = aperture.derivative(block)
        gradient = (slope.conj() * derivative).real.sum(1)
        metric = (curvature * abs2(derivative)).sum(1)
        direction = gradient / (metric + RIDGE * metric.mean(1, keepdim=True) + TINY)
        agreement = 2 * direction * last / (direction**2 + last**2 + SMALL)
        momentum = steps.momentum / (1 + steps.braking * (1 - agreement))
        change = steps.step * direction + momentum * last
        sensitivity = (metric / (size + TINY) + SMALL).sqrt()
        changes.append(change / (1 + change.abs() * sensitivity / steps.trust))
    return tuple(changes)


@torch.no_grad()
def _jumps(
    state: Surrogate, stepped: Parameters, factor: Tensor | float
) -> tuple[Tensor, Parameters]:
    """Eq. (8): which elements do better in a distant state than after their step, and those states.

    A gradient cannot carry a resonance past a subcarrier on which it does harm.
    """
    problem, aperture, (slope, curvature) = (
        state.point.problem,
        state.point.aperture,
        state.element_model,
    )
    curvature = factor * curvature
    attraction = slope + curvature * aperture.responses
    table = problem.state_responses
    features = torch.stack([2 * table.real, 2 * table.imag, -abs2(table)])
    weights = torch.stack([attraction.real, attraction.imag, curvature], 1)
    worth = torch.einsum("rfmn,fms->rns", weights, features)
    best = worth.argmax(-1)
    states = tuple(values.expand(len(best), -1).gather(1, best) for values in problem.states)

    responses = aperture.at(stepped).responses
    after_step = (2 * (attraction.conj() * responses).real - curvature * abs2(responses)).sum(1)
    is_better = worth.gather(-1, best[..., None])[..., 0] > after_step
    distance = (states[0] - aperture.parameters[0]).abs()
    return is_better & (distance > problem.element.stepping.shortest_jump(problem.element)), states
