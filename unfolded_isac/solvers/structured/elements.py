"""The element step: a scaled gradient with momentum, and jumps to distant states."""

import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.problem.aperture import Aperture
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.solvers.structured.prices import SMALL, Priced
from unfolded_isac.solvers.structured.steps import Steps

RIDGE = 0.01
"""Added to the metric, as a share of its mean, so that an idle element does not leap."""
JUMP_DISTANCE = 3.0
"""A jump moves a smooth first parameter by more than this many of its `first_steps`."""


def moved_elements(state: Priced, steps: Steps, searches: bool) -> tuple[Parameters, ...]:
    """The next parameters, how far each has moved, and the remainders of `Priced`.

    An element with a few states is always in one of them, and searches them in every layer. Its
    small steps add up in a remainder, until they reach the next state.
    """
    problem, before = state.point.problem, state.point.aperture.parameters
    hardware, ladder = problem.hardware, problem.hardware.ladder
    smooth = (before[0] + state.remainders[0],) if ladder else before
    steps_taken = enumerate(zip(smooth, _changes(state, steps), strict=True))
    stepped = tuple(hardware.clamp(block, x + change) for block, (x, change) in steps_taken)
    changes = tuple(new - old for new, old in zip(stepped, smooth, strict=True))
    parameters = hardware.deploy(stepped) if ladder else stepped
    remainders = (stepped[0] - parameters[0],) if ladder else ()
    if not (parameters and (searches or ladder)):
        return parameters, changes, remainders
    leaps, states = _jumps(state, Aperture(problem, parameters), steps.caution)
    return (
        tuple(torch.where(leaps, *pair) for pair in zip(states, parameters, strict=True)),
        *(tuple(torch.where(leaps, 0, x) for x in motion) for motion in (changes, remainders)),
    )


def _changes(state: Priced, steps: Steps) -> Parameters:
    """How far each parameter moves: the gradient over a diagonal Gauss-Newton metric.

    Lengths are measured in the element's weight and not in its parameters, so one set of `steps`
    serves any element. Momentum is braked where the gradient has turned against it.
    """
    aperture, (gradient, cost) = state.point.aperture, state.element_model
    radiated = (cost * abs2(aperture.responses)).sum(1)
    changes = []
    for block, last in enumerate(state.last_changes):
        derivative = aperture.derivative(block)
        slope = (gradient.conj() * derivative).real.sum(1)
        metric = (cost * abs2(derivative)).sum(1)
        direction = slope / (metric + RIDGE * metric.mean(1, keepdim=True) + TINY)
        agreement = 2 * direction * last / (direction**2 + last**2 + SMALL)
        change = steps.step * direction + steps.momentum * last / (
            1 + steps.braking * (1 - agreement)
        )
        reach = (metric / (radiated + TINY) + SMALL).sqrt()
        changes.append(change / (1 + change.abs() * reach / steps.trust))
    return tuple(changes)


@torch.no_grad()
def _jumps(state: Priced, stepped: Aperture, caution: Tensor | float) -> tuple[Tensor, Parameters]:
    """Which elements do better in a distant state than after their step, and their best states.

    A gradient cannot carry a resonance past a subcarrier on which it does harm.
    """
    problem, (gradient, cost) = stepped.problem, state.element_model
    cost = caution * cost
    pull = gradient + cost * state.point.aperture.responses
    hardware, frequencies = problem.element, problem.frequencies
    states = tuple(values.to(frequencies) for values in hardware.states())
    table = hardware.response(tuple(x[None] for x in states), frequencies[:, None])
    features = torch.stack([2 * table.real, 2 * table.imag, -abs2(table)])
    prices = torch.stack([pull.real, pull.imag, cost], 1)
    worth = torch.einsum("rfmn,fms->rns", prices, features)
    best = worth.argmax(-1)
    chosen = tuple(values.expand(len(best), -1).gather(1, best) for values in states)
    staying = (2 * (pull.conj() * stepped.responses).real - cost * abs2(stepped.responses)).sum(1)
    distance = (chosen[0] - state.point.aperture.parameters[0]).abs()
    is_better = worth.gather(-1, best[..., None])[..., 0] > staying
    least = hardware.ladder.step / 2 if hardware.ladder else JUMP_DISTANCE * hardware.first_steps[0]
    return is_better & (distance > least), chosen
