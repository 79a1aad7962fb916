"""Choosing the fixed steps of classical PGA on a grid."""

import itertools
import math

from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.training.data import Data
from unfolded_isac.training.updates import Training, Updates
from unfolded_isac.training.validation import Validation

ROUNDS = 6
_COARSE_FACTOR = 10.0


def search_round(model: Unfolded, validation: Validation, backend: str, number: int) -> None:
    """Leave the best steps so far in the model.

    The first grid spans a factor of 10⁴ in every step. Each later one surrounds the best point
    at half the spacing.
    """
    centre, best = model.log_steps.detach().clone(), -math.inf
    spacing = math.log(_COARSE_FACTOR) / 2**number
    grid = itertools.product(range(-1, 2) if number else range(-2, 3), repeat=centre.shape[1])
    for candidate in [centre + spacing * centre.new_tensor(offset) for offset in grid]:
        model.log_steps.data = candidate
        if (objective := validation(model, backend)[0]["objective"]) > best:
            centre, best = candidate, objective
    model.log_steps.data = centre


class GridSearch(Updates):
    """Each update is a round of the search."""

    model: Unfolded

    def __init__(self, network: Unfolded, data: Data, training: Training, backend: str) -> None:
        super().__init__(network, data, training, backend)
        self.count, self.validate_every = ROUNDS, 1

    def step(self, update: int) -> dict[str, float]:
        search_round(self.model, self.validation, self.backend, update)
        return {}
