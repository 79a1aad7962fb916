"""One update of a model's steps after another, on the negative objective, eq. (30)."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch

from unfolded_isac.problem.problem import Problem, restarted
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.scenarios.variation import can_vary, landmark, varied_problem
from unfolded_isac.settings.errors import check_choice, check_range
from unfolded_isac.solvers.base import Solver
from unfolded_isac.training.validation import Figures, Scored, Validation

_MAX_GRADIENT_NORM = 1.0
_ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Training:
    """The `training` section.

    Back-propagation through many layers is ill-conditioned, so only the share `feedback` of the
    gradient flows back through each layer's direction. `scenarios` is `fixed` or `varied`; by
    default a model whose steps serve any scenario trains on varied ones, where it can.
    """

    updates: int = 175
    batch_size: int = 32
    learning_rate: float = 0.05
    feedback: float = 0.5
    validate_every: int = 25
    scenarios: str | None = None

    def __post_init__(self) -> None:
        check_range("training.updates", self.updates, 1, 1e7)
        check_range("training.batch_size", self.batch_size, 1, 1e5)
        check_range("training.learning_rate", self.learning_rate, 0, 10)
        check_range("training.feedback", self.feedback, 0, 1)
        check_range("training.validate_every", self.validate_every, 1, 1e7)
        if self.scenarios is not None:
            check_choice("training.scenarios", self.scenarios, ("fixed", "varied"))


class Updates:
    """A subclass is one way to get a gradient.

    Each update's batch and rate follow from its number and the seed, so a run can resume.
    """

    uses_feedback = False
    prefers_varied = False

    def __init__(self, model: Solver, scenario: Scenario, training: Training, backend: str) -> None:
        self.model, self.scenario, self.training, self.backend = model, scenario, training, backend
        self.count, self.validate_every = training.updates, training.validate_every
        usual = "varied" if self.prefers_varied and can_vary(scenario) else "fixed"
        self.is_varied = (training.scenarios or usual) == "varied"
        self.rows = scenario.counted(scenario.rows("train"))
        self.validation = Validation(scenario, is_varied=self.is_varied)
        self.adam = torch.optim.Adam(model.parameters(), betas=_ADAM_BETAS)

    def gradient(self, stream: np.random.Generator) -> list[Scored]:
        """Set the gradient of the negative objective, and return the designs that gave it."""
        raise NotImplementedError

    def step(self, update: int) -> tuple[Figures, float] | None:
        """The batch's figures and the gradient's norm; None if there are no finite ones."""
        self.adam.zero_grad()
        figures = Figures.of(self.gradient(np.random.default_rng([self.scenario.seed, 3, update])))
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), _MAX_GRADIENT_NORM)
        if not (math.isfinite(figures.objective) and norm.isfinite()):
            warnings.warn("Skipping updates whose loss or gradient is not finite.", stacklevel=1)
            return None
        decay = (1 + math.cos(math.pi * update / self.training.updates)) / 2
        self.adam.param_groups[0]["lr"] = self.training.learning_rate * decay
        self.adam.step()
        return figures, norm.item()

    def batch(self, stream: np.random.Generator, rows: range) -> list[int]:
        return stream.choice(rows, min(self.training.batch_size, len(rows)), replace=False).tolist()

    def problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        """With another start each time, so that the steps suit every seed.

        Of varied problems, those with an even number are drawn, and the others are landmarks.
        """
        scenario = self.scenario
        if self.is_varied and number % 2 == 0:
            return restarted(varied_problem(scenario, stream, "train", rows), stream)
        scenario = landmark(scenario, number // 2) if self.is_varied else scenario
        return restarted(scenario.problem(scenario.channels("train", rows)), stream)
