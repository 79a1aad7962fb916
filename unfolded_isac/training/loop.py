"""A training run: its folder, its checkpoints, its log, and resuming it."""

import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unfolded_isac.atomic import refuse_to_overwrite
from unfolded_isac.dispatch import choose_backend
from unfolded_isac.files.checkpoints import Checkpoint, build_model, read_checkpoint
from unfolded_isac.files.sections import completed
from unfolded_isac.scenarios.inputs import changed_input, input_digests
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.building import flatten, plain
from unfolded_isac.settings.errors import InputError
from unfolded_isac.training.log import TrainingLog
from unfolded_isac.training.methods import updates_for
from unfolded_isac.training.updates import Training

_BEFORE_THE_SETTING = {
    "training.scenarios": "fixed",
    "model.retries": 0,
    "model.finishing_layers": 0,
}
"""What a run did that began before these could be set."""


class Trainer:
    """One run in one folder. A resumed run ends exactly as an unbroken one."""

    def __init__(
        self,
        scenario: Scenario,
        model: dict[str, Any],
        training: Training,
        folder: Path,
        backend: str,
    ) -> None:
        self.folder, self.backend = folder, backend
        self.model = build_model(model, scenario.hardware).to(scenario.device)
        self.updates = updates_for(self.model, scenario, training, backend)
        section = {**asdict(training), "scenarios": "varied" if self.updates.is_varied else "fixed"}
        self.config = plain({**scenario.config(), "model": model, "training": section})
        if training.feedback != Training.feedback and not self.updates.uses_feedback:
            warnings.warn(
                f"training.feedback has no effect: {model['kind']} is not back-propagated.",
                stacklevel=1,
            )
        self.last_update, self.validation = self.updates.count, self.updates.validation
        self.model.check(self.model.assumed(self.validation.problems[0]))
        choose_backend(self.validation.problems[0], self.model, backend)
        self.fingerprint, self.inputs = scenario.fingerprint(), input_digests(self.config)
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
                while self.update < self.last_update:
                    outcome, self.update = self.updates.step(self.update), self.update + 1
                    if outcome:
                        log.figures("train", outcome[0], self.update)
                        log.gradient_norm(outcome[1], self.update)
                    is_due = self.update % self.updates.validate_every == 0
                    if is_due or self.update == self.last_update:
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
        before = {**_BEFORE_THE_SETTING, **flatten(completed(stored.config))}
        now = flatten(self.config)
        changed = [name for name in now if before.get(name) != now[name] and name != "device"]
        if edited := changed_input(stored.progress.get("inputs", {}), self.inputs):
            changed.append(f"version of {edited}")
        if changed or stored.progress.get("fingerprint") != self.fingerprint:
            difference = changed[0] if changed else "channel file"
            raise InputError(
                f"{self.folder} holds a run with another {difference}. "
                "Choose another output_dir, or set overwrite=true."
            )
        self.model.load_state_dict(stored.state)
        self.updates.adam.load_state_dict(stored.progress["optimiser"])
        self.update, self.best = stored.progress["update"], stored.progress["best_objective"]
        if self.update < self.last_update:
            print(f"Resuming after update {self.update}.")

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
            "inputs": self.inputs,
        }
        resumable = {**progress, "optimiser": self.updates.adam.state_dict()}
        if is_best:
            Checkpoint(self.folder / "best.pt", self.config, state, progress).write()
        Checkpoint(self.folder / "last.pt", self.config, state, resumable).write()
