"""A gradient from trials, for layers that back-propagation cannot follow.

The structured layers jump, race and keep their best design, and none of that has a derivative.
So the steps are moved both ways in random directions, and the two objectives are compared.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.transfer import has_truth
from unfolded_isac.solvers.base import SteppedSolver
from unfolded_isac.solvers.dispatch import solve
from unfolded_isac.training.validation import scale_of, scored

KNOTS = 4
"""A direction is a straight line between this many random values, spread over the layers."""
SPREAD = 0.3
"""The size of a direction, in the logarithm of the steps."""
EARLY_SHARE = 0.2
"""A model may be stopped early, so the objective after half of its layers counts this much."""
CAP = 3.0
"""No realisation's difference counts more than this many times the median one."""


def trial_gradient(
    model: SteppedSolver, problems: Sequence[Problem], stream: np.random.Generator, backend: str
) -> list[Point]:
    """Set the gradient of the negative objective, from one direction for each problem.

    Returns the designs of each problem's last trial.
    """
    centre, trial = model.log_steps.detach(), copy.deepcopy(model)
    layers = np.linspace(0, KNOTS - 1, len(centre))
    ramps = np.maximum(1 - abs(layers[:, None] - np.arange(KNOTS)), 0)
    gradient, points = torch.zeros_like(centre), []
    for problem in problems:
        direction = centre.new_tensor(ramps @ stream.normal(size=(KNOTS, centre.shape[1])))
        worth, seed = [], stream.integers(2**62) if has_truth(problem) else 0
        for sign in (1, -1):
            trial.log_steps.data = centre + sign * SPREAD * direction
            solution = solve(problem, trial, backend)
            final, early = solution.history[:, -1], solution.history[:, model.iterations // 2]
            drawn = scored(solution, np.random.default_rng(seed))  # The same draws for both.
            if has_truth(problem):
                final = torch.stack([point.objective for point in drawn]).mean(0)
            worth.append(final.lerp(early, EARLY_SHARE))
        difference = (worth[0] - worth[1]) / scale_of(problem, final)
        limit = CAP * difference.abs().median()
        gradient -= difference.clamp(-limit, limit).mean().clamp(-CAP, CAP).item() * direction
        points += drawn
    model.log_steps.grad = gradient / (2 * SPREAD * len(problems))
    return points
