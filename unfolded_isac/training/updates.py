"""One update of a model's steps after another, on the negative objective, eq. (30)."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.scenarios.variation import can_vary, landmark, varied_problem
from unfolded_isac.settings.errors import InputError, check_choice, check_range
from unfolded_isac.solvers.base import SteppedSolver
from unfolded_isac.solvers.paper.pga import Classical
from unfolded_isac.solvers.structured.solver import Structured
from unfolded_isac.solvers.threads import threads
from unfolded_isac.training.evolution import trial_gradient
from unfolded_isac.training.validation import Figures, Validation, scale_of, scored

MAX_GRAPH_ENTRIES = 2**28
"""Of layers × channel entries, for one realisation. Each costs about 40 bytes of stored graph."""
TRIALS = 32
"""The problems in an update by trials. Each has `batch_size` realisations."""
_GRAPH_ENTRIES = 2**24
"""A batch with more than this is back-propagated in parts."""
_PARALLEL_ENTRIES = 2**17
"""On a smaller batch, PyTorch's threads lose more time than they save."""
_MAX_GRADIENT_NORM = 1.0
_POOL_ENTRIES = 2**23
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
    """Each update's batch and rate follow from its number and the seed, so a run can resume."""

    def __init__(
        self, model: SteppedSolver, scenario: Scenario, training: Training, backend: str
    ) -> None:
        self.model, self.scenario, self.training, self.backend = model, scenario, training, backend
        usual = "varied" if model.is_portable and can_vary(scenario) else "fixed"
        self.is_varied = (training.scenarios or usual) == "varied"
        self.rows = scenario.counted(scenario.rows("train"))
        self.adam = torch.optim.Adam(model.parameters(), betas=_ADAM_BETAS)
        model.feedback = training.feedback
        self.graph = max(model.iterations, 1) * scenario.system.channel_entries
        if self.graph > MAX_GRAPH_ENTRIES and not isinstance(model, Structured | Classical):
            raise InputError(
                f"model.num_layers × channel entries is {self.graph:,}, past the limit of "
                f"{MAX_GRAPH_ENTRIES:,}: lower model.num_layers."
            )

    def step(self, update: int) -> tuple[Figures, float] | None:
        """The batch's figures and the gradient's norm; None if either was not finite."""
        stream = np.random.default_rng([self.scenario.seed, 3, update])
        self.adam.zero_grad()
        if isinstance(self.model, Structured):
            batches = [x[self._batch(stream, range(len(x)))] for x in self._pool]
            points = trial_gradient(self.model, batches, stream, self.backend)
        else:
            entries = self.training.batch_size * self.scenario.system.channel_entries
            with threads(1 if entries < _PARALLEL_ENTRIES else torch.get_num_threads()):
                points = list(self._back_propagate(stream))
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), _MAX_GRADIENT_NORM)
        figures = Figures.of(points, self.is_varied)
        if not (math.isfinite(figures.objective) and norm.isfinite()):
            warnings.warn("Skipping updates whose loss or gradient is not finite.", stacklevel=1)
            return None
        decay = (1 + math.cos(math.pi * update / self.training.updates)) / 2
        self.adam.param_groups[0]["lr"] = self.training.learning_rate * decay
        self.adam.step()
        return figures, norm.item()

    def _batch(self, stream: np.random.Generator, rows: range) -> list[int]:
        return stream.choice(rows, min(self.training.batch_size, len(rows)), replace=False).tolist()

    def _problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        """With another start each time, so that the steps suit every seed.

        Of varied problems, those with an even number are drawn, and the others are landmarks.
        """
        scenario = self.scenario
        if self.is_varied and number % 2 == 0:
            return varied_problem(scenario, stream, "train", rows).restarted(stream)
        scenario = landmark(scenario, number // 2) if self.is_varied else scenario
        return scenario.problem(scenario.channels("train", rows)).restarted(stream)

    @cached_property
    def _pool(self) -> list[Problem]:
        """The problems for trials. They stay for the whole run, because each must be compiled."""
        stream = np.random.default_rng([self.scenario.seed, 5])
        size = max(
            self.training.batch_size,
            _POOL_ENTRIES // TRIALS // self.scenario.system.channel_entries,
        )
        rows = (stream.choice(self.rows, min(size, len(self.rows)), False) for _ in range(TRIALS))
        pool = [self._problem(stream, x.tolist(), n) for n, x in enumerate(rows)]
        _ = [problem.ceiling for problem in pool]  # Found once, for every batch.
        return pool

    def _back_propagate(self, stream: np.random.Generator) -> Iterator[Point]:
        batch = self._problem(stream, self._batch(stream, self.rows))
        size = max(1, _GRAPH_ENTRIES // self.graph)
        for first in range(0, len(batch), size):
            points = scored(self.model(batch[first : first + size]), stream)
            objective = torch.stack([point.objective for point in points]).mean(0)
            if objective.requires_grad:
                scale = scale_of(batch, objective) if self.is_varied else 1
                (-objective.sum() / len(batch) / scale).backward()
            yield from (Point.at(x.problem, x.design.mapped(torch.detach)) for x in points)


def retrain(model: SteppedSolver, scenario: Scenario, training: Training, backend: str) -> None:
    """Train on from the model's steps, without files, and keep those that validate best."""
    updates, validation = Updates(model, scenario, training, backend), Validation(scenario)
    best, steps = -math.inf, model.log_steps.detach().clone()
    for update in range(training.updates + 1):
        if update:
            updates.step(update - 1)
        is_due = update % training.validate_every == 0
        if is_due and (objective := validation(model, backend)[0].objective) > best:
            best, steps = objective, model.log_steps.detach().clone()
    model.log_steps.data = steps
