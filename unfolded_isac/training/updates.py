"""One update of a network's weights after another."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from unfolded_isac.backend import Runner
from unfolded_isac.channels.base import MAX_SEED
from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.common.operations import seeded
from unfolded_isac.config.saved_models import load_model
from unfolded_isac.networks.black_box import as_solver
from unfolded_isac.networks.checks import NotFinite
from unfolded_isac.solvers.base import Solver
from unfolded_isac.training.data import Data, over_powers
from unfolded_isac.training.losses import Loss, loss_for
from unfolded_isac.training.validation import Figures, Validation

_MAX_GRADIENT_NORM = 1.0
_ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Training:
    """The `training` section.

    Back-propagation through many layers is ill-conditioned, so only the share `feedback` of the
    gradient flows back through each layer's direction. `scenarios` is `fixed` or `varied`; by
    default a model whose steps serve any scenario trains on varied ones, where it can. `seed` fixes
    the first weights and the order of the batches. By default it is the scenario's. With
    `power_db`, or `power_dbm` under a link budget, each batch has a power from that range.
    """

    updates: int = 175
    batch_size: int = 32
    learning_rate: float = 0.05
    feedback: float = 0.5
    validate_every: int = 25
    scenarios: str | None = None
    loss: Any = "last"
    seed: int | None = None
    power_db: tuple[float, float] | None = None
    power_dbm: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_range("training.updates", self.updates, 1, 1e7)
        check_range("training.batch_size", self.batch_size, 1, 1e5)
        check_range("training.learning_rate", self.learning_rate, 0, 10)
        check_range("training.feedback", self.feedback, 0, 1)
        check_range("training.validate_every", self.validate_every, 1, 1e7)
        check_range("training.seed", self.seed or 0, 0, MAX_SEED)
        if self.scenarios is not None:
            check_choice("training.scenarios", self.scenarios, ("fixed", "varied"))

    def seed_or(self, usual: int) -> int:
        return usual if self.seed is None else self.seed


class Updates:
    """A subclass is one way to get a gradient.

    Each update's batch and rate follow from its number and the seed, so a run can resume.
    """

    is_back_propagated = False
    prefers_varied = False
    is_provisional = False
    """Whether its updates come from machine code, which would not see a change of the network."""
    _origin: str | None = None
    """Of the first gradient that was not finite."""

    def __init__(self, network: nn.Module, data: Data, training: Training, backend: str) -> None:
        data = over_powers(data, training.power_db, training.power_dbm)
        self.network, self.data, self.training, self.backend = network, data, training, backend
        self.model, self.name = self.solver(), type(network).__name__
        self.device = data.validation[0].gains.device
        self.count, self.validate_every = training.updates, training.validate_every
        self.seed, self.loss = training.seed_or(data.seed), loss_for(training.loss)
        self.validation = Validation(data.validation, data.is_relative, self.loss)
        if not any(x.requires_grad for x in network.parameters()):
            raise InputError(f"{self.name} has no parameter to learn: give it an nn.Parameter.")
        self.adam = torch.optim.Adam(network.parameters(), betas=_ADAM_BETAS)
        if not self.is_back_propagated:
            self._check_unused()
        self.model.check(self.model.assumed(data.validation[0]))
        if backend != "auto":
            Runner(self.model, data.validation[0], backend)  # It refuses before any work is done.

    def solver(self) -> Solver:
        """What designs for the validation channels."""
        return as_solver(self.network)

    def _check_unused(self) -> None:
        cause = f"{self.name} is not back-propagated."
        if self.loss.name != Loss.name:
            raise InputError(f"training.loss must be last, because {cause}")
        if self.training.feedback != Training.feedback:
            warnings.warn(f"training.feedback has no effect: {cause}", stacklevel=1)

    def gradient(self, stream: np.random.Generator) -> Figures:
        """Set the gradient of the loss, and return the figures of the batch."""
        raise NotImplementedError

    def confirm(self) -> bool:
        """Whether the network is as it was at the last call. If not, PyTorch takes over."""
        return True

    def origin_of_nan(self, stream: np.random.Generator) -> str:
        """Sentences on where the gradient of this stream's batch stops being finite."""
        return ""

    def step(self, update: int) -> dict[str, float]:
        """What the log shows of it, by tag. An update that is not finite is skipped."""
        self.adam.zero_grad()
        try:
            with seeded(self.device, self.seed, 3, update):
                figures = self.gradient(np.random.default_rng([self.seed, 3, update]))
            norm = nn.utils.clip_grad_norm_(self.network.parameters(), _MAX_GRADIENT_NORM).item()
            if not math.isfinite(figures["loss"] + norm):
                raise NotFinite(f"The loss or the gradient of {self.name} is not finite.")
        except NotFinite as error:
            if self._origin is None:
                with seeded(self.device, self.seed, 3, update):
                    self._origin = self.origin_of_nan(np.random.default_rng([self.seed, 3, update]))
            warnings.warn(f"{error} Such updates are skipped.{self._origin}", stacklevel=1)
            return {}
        decay = (1 + math.cos(math.pi * update / self.training.updates)) / 2
        self.adam.param_groups[0]["lr"] = rate = self.training.learning_rate * decay
        self.adam.step()
        scalars = {f"{name}/train": value for name, value in figures.items()}
        return {**scalars, "optimiser/gradient_norm": norm, "optimiser/learning_rate": rate}

    def batch(self, stream: np.random.Generator, rows: range) -> list[int]:
        count = min(self.training.batch_size, len(rows))
        return [rows[x] for x in stream.choice(len(rows), count, replace=False)]

    def validate(self) -> tuple[Figures, list[float]]:
        with seeded(self.device, self.seed, 4):
            return self.validation(self.model, self.backend)

    def merit(self, figures: Figures) -> float:
        """The weights for which this is highest are the best."""
        return -figures["loss"] if self.loss.chooses_best else figures["objective"]

    def baselines(self) -> dict[str, Figures]:
        """What the network should beat on the validation channels."""
        baseline = load_model("structured", self.data.validation[0])
        backend = "torch" if self.backend == "torch" else "auto"
        return {
            "structured": Validation(self.data.validation, self.data.is_relative)(
                baseline, backend
            )[0]
        }
