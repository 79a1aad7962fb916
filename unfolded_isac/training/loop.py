"""Training without labels, on the negative objective, eq. (30)."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from unfolded_isac.errors import InputError, check_choice, check_range
from unfolded_isac.files.atomic import refuse_to_overwrite
from unfolded_isac.files.checkpoints import Checkpoint, build_model, read_checkpoint
from unfolded_isac.files.sections import completed
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.scenario import Scenario
from unfolded_isac.settings import flatten, plain
from unfolded_isac.solvers.dispatch import choose_backend
from unfolded_isac.solvers.paper.pga import Classical
from unfolded_isac.solvers.structured.solver import Structured
from unfolded_isac.training import tuning
from unfolded_isac.training.evolution import trial_gradient
from unfolded_isac.training.log import TrainingLog
from unfolded_isac.training.validation import Figures, Validation, scale_of
from unfolded_isac.training.variation import can_vary, varied_problem

MAX_GRAPH_ENTRIES = 2**28
"""Of layers × channel entries, for one realisation. Each costs about 40 bytes of stored graph."""
_GRAPH_ENTRIES = 2**24
"""A batch with more than this is back-propagated in parts."""
_MAX_GRADIENT_NORM = 1.0
TRIALS = 32
"""The problems in an update by trials. Each has `batch_size` realisations."""
_POOL_ENTRIES = 2**23
_ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Training:
    """The `training` section.

    Back-propagation through many layers is ill-conditioned, so only the share `feedback` of the
    gradient flows back through each layer's direction. `scenarios` is `fixed` or `varied`; by
    default a model whose steps serve any scenario trains on varied ones, where it can.
    """

    updates: int = 400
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


class Trainer:
    """One run in one folder. Each update's batch and rate follow from its number and the seed,
    so a resumed run ends exactly as an unbroken one.
    """

    def __init__(
        self,
        scenario: Scenario,
        model: dict[str, Any],
        training: Training,
        folder: Path,
        backend: str,
    ) -> None:
        self.scenario, self.training, self.folder, self.backend = (
            scenario,
            training,
            folder,
            backend,
        )
        self.model = build_model(model, scenario.hardware).to(scenario.device)
        usual = "varied" if self.model.is_portable and can_vary(scenario) else "fixed"
        section = {**asdict(training), "scenarios": training.scenarios or usual}
        self.is_varied = section["scenarios"] == "varied"
        self.config = plain({**scenario.config(), "model": model, "training": section})
        self.model.feedback = training.feedback
        self.is_tuned = isinstance(self.model, Classical)
        self.by_trials = isinstance(self.model, Structured)
        if (self.by_trials or self.is_tuned) and training.feedback != Training.feedback:
            warnings.warn(
                f"training.feedback has no effect: {model['kind']} is not back-propagated.",
                stacklevel=1,
            )
        self.last_update = tuning.ROUNDS if self.is_tuned else training.updates
        self.rows = scenario.counted(scenario.rows("train"))
        self.batch_size = min(training.batch_size, len(self.rows))
        self.graph = max(self.model.iterations, 1) * scenario.system.channel_entries
        if self.graph > MAX_GRAPH_ENTRIES and not (self.is_tuned or self.by_trials):
            raise InputError(
                f"model.num_layers × channel entries is {self.graph:,}, past the limit of "
                f"{MAX_GRAPH_ENTRIES:,}: lower model.num_layers."
            )
        self.validation = Validation(scenario, is_varied=self.is_varied)
        self.model.check(self.validation.problems[0].as_assumed())
        choose_backend(self.validation.problems[0], self.model, backend)
        self.adam = torch.optim.Adam(self.model.parameters(), betas=_ADAM_BETAS)
        self.fingerprint = scenario.fingerprint()
        self.update, self.best = 0, -math.inf

    def run(self, overwrite: bool = False) -> float:
        """Train, or go on where the same run stopped. Returns the best validation objective."""
        self._resume(overwrite)
        if self.update == self.last_update:
            print(f"{self.folder} already holds this run, finished.")
            return self.best
        log = TrainingLog(self.folder, self.update + bool(self.update))
        try:
            if not self.update:
                self._validate(log)
            bar = tqdm(total=self.last_update, initial=self.update, desc="Training", mininterval=1)
            with bar:
                for _ in self._rounds() if self.is_tuned else self._updates(log):
                    self.update += 1
                    is_due = self.update % self.training.validate_every == 0
                    if is_due or self.is_tuned or self.update == self.last_update:
                        self._validate(log)
                        bar.set_postfix(best=f"{self.best:.2f}", refresh=False)
                    bar.update()
            log.hyperparameters(self.config, self.best)
        finally:
            log.close()
        return self.best

    def _resume(self, overwrite: bool) -> None:
        best, last = self.folder / "best.pt", self.folder / "last.pt"
        if overwrite:
            for path in (last, best, *self.folder.glob("events.out.tfevents.*")):
                path.unlink(missing_ok=True)
        if not last.exists():
            return refuse_to_overwrite([best])
        stored = read_checkpoint(last)
        if "optimiser" not in stored.progress:
            return refuse_to_overwrite([last])
        before = {"training.scenarios": "fixed", **flatten(completed(stored.config))}
        now = flatten(self.config)
        changed = [name for name in now if before.get(name) != now[name] and name != "device"]
        if changed or stored.progress.get("fingerprint") != self.fingerprint:
            difference = changed[0] if changed else "channel file"
            raise InputError(
                f"{self.folder} holds a run with another {difference}. "
                "Choose another output_dir, or set overwrite=true."
            )
        self.model.load_state_dict(stored.state)
        self.adam.load_state_dict(stored.progress["optimiser"])
        self.update, self.best = stored.progress["update"], stored.progress["best_objective"]
        if self.update < self.last_update:
            print(f"Resuming after update {self.update}.")

    def _rounds(self) -> Iterator[None]:
        return tuning.tune(self.model, self.validation, self.backend, self.update)

    def _updates(self, log: TrainingLog) -> Iterator[None]:
        pool = self._pool() if self.by_trials else []
        for update in range(self.update, self.last_update):
            stream = np.random.default_rng([self.scenario.seed, 3, update])
            self.adam.zero_grad()
            if self.by_trials:
                batches = [x[self._batch(stream, range(len(x)))] for x in pool]
                points = trial_gradient(self.model, batches, stream, self.backend)
            else:
                points = list(self._back_propagate(stream))
            norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), _MAX_GRADIENT_NORM)
            figures = Figures.of(points, self.is_varied)
            if math.isfinite(figures.objective) and norm.isfinite():
                decay = (1 + math.cos(math.pi * update / self.last_update)) / 2
                self.adam.param_groups[0]["lr"] = self.training.learning_rate * decay
                self.adam.step()
                log.figures("train", figures, update + 1)
                log.gradient_norm(norm.item(), update + 1)
            else:
                warnings.warn(
                    "Skipping updates whose loss or gradient is not finite.", stacklevel=1
                )
            yield

    def _batch(self, stream: np.random.Generator, rows: range) -> list[int]:
        return stream.choice(rows, min(self.batch_size, len(rows)), replace=False).tolist()

    def _problem(self, stream: np.random.Generator, rows: list[int]) -> Problem:
        """With another start each time, so that the steps suit every seed."""
        if self.is_varied:
            return varied_problem(self.scenario, stream, "train", rows).restarted(stream)
        return self.scenario.problem(self.scenario.channels("train", rows)).restarted(stream)

    def _pool(self) -> list[Problem]:
        """The problems for trials. They stay for the whole run, because each must be compiled."""
        stream = np.random.default_rng([self.scenario.seed, 5])
        size = max(self.batch_size, _POOL_ENTRIES // TRIALS // self.scenario.system.channel_entries)
        rows = (stream.choice(self.rows, min(size, len(self.rows)), False) for _ in range(TRIALS))
        pool = [self._problem(stream, x.tolist()) for x in rows]
        _ = [problem.ceiling for problem in pool]  # Found once, for every batch.
        return pool

    def _back_propagate(self, stream: np.random.Generator) -> Iterator[Point]:
        batch = self._problem(stream, self._batch(stream, self.rows))
        size = max(1, _GRAPH_ENTRIES // self.graph)
        for first in range(0, len(batch), size):
            problem = batch[first : first + size]
            solution = self.model(problem)
            objective = solution.history[:, -1]
            if objective.requires_grad:
                scale = scale_of(batch, objective) if self.is_varied else 1
                (-objective.sum() / len(batch) / scale).backward()
            yield Point.at(problem, solution.design.detached())

    def _validate(self, log: TrainingLog) -> None:
        figures, history = self.validation(self.model, self.backend)
        if not math.isfinite(figures.objective):
            raise InputError(
                "the validation objective is not finite. Lower training.learning_rate, or try "
                "precision=double."
            )
        log.figures("validation", figures, self.update)
        log.layers(self.model, history, self.update)
        is_best, self.best = figures.objective > self.best, max(figures.objective, self.best)
        state = {name: values.cpu().clone() for name, values in self.model.state_dict().items()}
        progress = {
            "update": self.update,
            "best_objective": self.best,
            "fingerprint": self.fingerprint,
        }
        resumable = {**progress, "optimiser": self.adam.state_dict()}
        if is_best:
            Checkpoint(self.folder / "best.pt", self.config, state, progress).write()
        Checkpoint(self.folder / "last.pt", self.config, state, resumable).write()
