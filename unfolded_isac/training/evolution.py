"""A gradient from trials, for layers that back-propagation cannot follow.

The structured layers jump, race and keep their best design, and none of that has a derivative.
So the steps are moved both ways in random directions, and the two objectives are compared.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from unfolded_isac.physics.operations import TINY
from unfolded_isac.problem.deployment import has_truth
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.dispatch import solve
from unfolded_isac.solvers.structured.solver import Structured
from unfolded_isac.training.validation import scale_of, scored

KNOTS = 5
"""A direction is a straight line between this many random values, spread over a race's layers."""
SPREAD = 0.25
"""The size of a direction, in the logarithm of the steps."""
CAP = 6.0
"""No realisation's difference counts more than this many times the mean size of all."""


def trial_gradient(
    model: Structured, problems: Sequence[Problem], stream: np.random.Generator, backend: str
) -> list[Point]:
    """Set the gradient of the negative objective, from one direction for each problem.

    The first race is judged by its own end too, since most channels stop there.
    Returns the designs of each problem's last trial.
    """
    centre, trial = model.log_steps.detach(), copy.deepcopy(model)
    trial.stops_early = False  # Or it would learn to look unsettled, and get the second race.
    trial.retries = 0
    races = [race.layers for race in model.races(problems[0])]
    ramps = block_diag(*(_ramps(len(layers)) for layers in races))
    first_end = min(races[0].stop, model.iterations)
    gradient, points = torch.zeros_like(centre), []
    for problem in problems:
        direction = centre.new_tensor(ramps @ stream.normal(size=(ramps.shape[1], centre.shape[1])))
        worth, seed = [], stream.integers(2**62) if has_truth(problem) else 0
        for sign in (1, -1):
            trial.log_steps.data = centre + sign * SPREAD * direction
            solution = solve(problem, trial, backend)
            drawn = scored(solution, np.random.default_rng(seed))  # The same draws for both.
            final = torch.stack([point.preference for point in drawn]).mean(0)
            first = final if has_truth(problem) else solution.history[:, first_end]
            worth.append(torch.stack([first + final, final])[-len(races) :])
        differences = (worth[0] - worth[1]) / scale_of(problem, final)
        for layers, difference in zip(races, differences, strict=True):
            gradient[layers] -= _slope(difference) * direction[layers]
        points += drawn
    model.log_steps.grad = gradient / (2 * SPREAD * len(problems))
    return points


def _slope(differences: Tensor) -> float:
    """It counts with the root of its size, or the noise of the hardest problems would drown all."""
    size = differences.abs().mean() + TINY
    return ((differences / size).clamp(-CAP, CAP).mean() * size.clamp_max(1).sqrt()).item()


def _ramps(depth: int) -> np.ndarray:
    return np.maximum(1 - abs(np.linspace(0, KNOTS - 1, depth)[:, None] - np.arange(KNOTS)), 0)
