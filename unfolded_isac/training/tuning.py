"""Choosing the fixed steps of classical PGA on a grid."""

import itertools
import math
from collections.abc import Iterator

import torch

from unfolded_isac.solvers.base import SteppedSolver
from unfolded_isac.training.validation import Validation

ROUNDS = 6
_COARSE_FACTOR = 10.0


def tune(
    model: SteppedSolver, validation: Validation, backend: str, first_round: int = 0
) -> Iterator[None]:
    """Search by rounds, leaving the best steps so far in the model after each.

    The first grid spans a factor of 10⁴ in every step. Each later one surrounds the best point
    at half the spacing.
    """
    for round_ in range(first_round, ROUNDS):
        centre, best = model.log_steps.detach().clone(), -math.inf
        spacing = math.log(_COARSE_FACTOR) / 2**round_
        offsets = range(-1, 2) if round_ else range(-2, 3)
        grid = itertools.product(offsets, repeat=centre.shape[1])
        for candidate in [centre + spacing * centre.new_tensor(offset) for offset in grid]:
            with torch.no_grad():
                model.log_steps.copy_(candidate)
            objective = validation(model, backend)[0].objective
            if objective > best:
                centre, best = candidate, objective
        with torch.no_grad():
            model.log_steps.copy_(centre)
        yield
