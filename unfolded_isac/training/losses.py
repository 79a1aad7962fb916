"""What training minimises."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.common.building import imported
from unfolded_isac.common.errors import InputError, what
from unfolded_isac.solvers.base import Solution


class Loss:
    """The negative objective after the last layer, eq. (30)."""

    name = "last"
    chooses_best = False
    """Whether the best weights are those with the least loss, and not the highest objective."""

    def __call__(self, solution: Solution, objective: Tensor, unit: Tensor | float) -> Tensor:
        """The mean over the batch. `objective` is the final one, on the truth, in `unit`s."""
        return -objective.mean() / unit


class AllLayers(Loss):
    """The mean over the layers, so that the design is good wherever the network stops."""

    name = "all_layers"

    def __call__(self, solution: Solution, objective: Tensor, unit: Tensor | float) -> Tensor:
        if solution.history.shape[1] < 2:
            raise InputError(
                "training.loss=all_layers needs a network with layers: an Unrolled, or a module "
                "that returns a Solution."
            )
        return -torch.cat([solution.history[:, 1:-1], objective[:, None]], 1).mean() / unit


class OwnLoss(Loss):
    """The user's function of the solution: one number, or one for each realisation."""

    chooses_best = True

    def __init__(self, function: Callable[[Solution], Any], name: str) -> None:
        self.function, self.name = function, name

    def __call__(self, solution: Solution, objective: Tensor, unit: Tensor | float) -> Tensor:
        found = self.function(solution)
        is_real = isinstance(found, Tensor) and found.is_floating_point()
        if not is_real or found.numel() not in (1, len(objective)):
            raise InputError(
                f"training.loss: {self.name} returned {what(found)}. It must return a real tensor "
                "with one number, or one for each realisation."
            )
        return found.mean()


def loss_for(setting: Any) -> Loss:
    if callable(setting):
        name = getattr(setting, "__qualname__", type(setting).__qualname__)
        return OwnLoss(setting, f"{getattr(setting, '__module__', None)}.{name}")
    for kind in (Loss, AllLayers):
        if setting == kind.name:
            return kind()
    if not (isinstance(setting, str) and "." in setting.strip(".")):
        raise InputError(
            f"training.loss must be last, all_layers or module.function, not {setting!r}."
        )
    if not callable(function := imported(setting, "training.loss")):
        raise InputError(f"training.loss: {setting} is not a function.")
    return OwnLoss(function, setting)
