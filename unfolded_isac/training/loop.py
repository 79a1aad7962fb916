"""The one training loop."""

import copy
import math
import warnings
from contextlib import closing
from typing import Any

from tqdm import tqdm

from unfolded_isac.common.errors import InputError
from unfolded_isac.config.saved_models import Checkpoint, read_checkpoint, state_of
from unfolded_isac.io.atomic import locked
from unfolded_isac.networks.checks import NotFinite
from unfolded_isac.training.folder import RunFolder
from unfolded_isac.training.log import TrainingLog
from unfolded_isac.training.updates import Updates
from unfolded_isac.training.validation import Figures


class Trainer:
    """With a folder, it writes checkpoints and a log, and a resumed run ends as an unbroken one."""

    def __init__(
        self, updates: Updates, folder: RunFolder | None = None, shows_progress: bool = True
    ) -> None:
        self.updates, self.folder, self.shows_progress = updates, folder, shows_progress
        self.update, self.network = 0, updates.network
        self.best: dict[str, Any] = {"best_merit": -math.inf}
        self.log: TrainingLog | None = None

    def run(self) -> float:
        """Leave the best weights in the network, and return their validation objective."""
        if self.folder:
            with locked(self.folder.path):
                self._run_in(self.folder)
        else:
            self._keep(*self._validated())
            self._train()
        self.network.load_state_dict(self.best_state)
        if not self.best["best_update"]:
            warnings.warn(
                f"No update beat the start, so the best {self.updates.name} is the untrained one. "
                "Try a lower training.learning_rate, such as 0.001, or more training.updates.",
                stacklevel=3,
            )
        return self.best["best_objective"]

    def _run_in(self, folder: RunFolder) -> None:
        if (last := folder.last()) and last.progress["update"] == self.updates.count:
            print(f"{folder.path} already holds this run, finished.")
            return self._resume(last)
        untrained = self._validated()
        lines = {"untrained": untrained[0], **self.updates.baselines()}
        folder.clear()
        if last:
            self._resume(last)
            print(f"Resuming after update {self.update}.")
        self.log = TrainingLog(folder.path, self.update + 1 if self.update else 0, lines)
        with closing(self.log):
            if not last:
                self._keep(*untrained)
            self._train()
            self.log.hyperparameters(folder.config, self.best["best_objective"], self.update)

    def _resume(self, last: Checkpoint) -> None:
        best = read_checkpoint(last.path.with_name("best.pt"))
        self.network.load_state_dict(last.state)
        self.updates.adam.load_state_dict(last.progress["optimiser"])
        self.update, self.best_state = last.progress["update"], best.state
        objective = best.progress["best_objective"]
        self.best = {
            "best_merit": best.progress.get("best_merit", objective),
            "best_objective": objective,
            "best_update": best.progress["update"],
        }

    def _train(self) -> None:
        """Compiled updates count once the network is found unchanged after them.

        That is checked at each validation. It is also checked after the first update, so that a
        schedule which changes the network in every update costs no repetition.
        """
        updates, is_hidden = self.updates, not self.shows_progress
        first = confirmed = self.update
        self._mark()
        with tqdm(
            None, "Training", updates.count, initial=first, mininterval=1, disable=is_hidden
        ) as bar:
            while self.update < updates.count:
                scalars, self.update = updates.step(self.update), self.update + 1
                if self.log:
                    self.log.scalars(scalars, self.update)
                is_due = self.update % updates.validate_every == 0 or self.update == updates.count
                validated = self._validated() if is_due else None
                if is_due or self.update == first + 1:
                    # The update that follows a check ran the code that was checked.
                    if not updates.confirm() and self.update > confirmed + 1:
                        self._go_back()
                        validated = None
                    confirmed = self.update
                if validated:
                    self._keep(*validated)
                    self._mark()
                    bar.set_postfix(best=f"{self.best['best_objective']:.2f}", refresh=False)
                bar.update(self.update - bar.n)

    def _mark(self) -> None:
        if self.updates.is_provisional:
            optimiser = copy.deepcopy(self.updates.adam.state_dict())
            self._marked = self.update, state_of(self.network), optimiser

    def _go_back(self) -> None:
        """To the last validation. That is run again, since a user's loss may have acted on it."""
        self.update, state, optimiser = self._marked
        self.network.load_state_dict(state)
        self.updates.adam.load_state_dict(optimiser)
        print(f"Repeating the updates after update {self.update}.")
        self._validated()
        if self.log:
            self.log.events.forget_from(self.update + 1)

    def _validated(self) -> tuple[Figures, list[float]]:
        try:
            figures, history = self.updates.validate()
            if not math.isfinite(self.updates.merit(figures)):
                raise NotFinite(f"the validation loss of {self.updates.name} is not finite.")
        except NotFinite as error:
            advice = f" That was after update {self.update}: lower training.learning_rate."
            raise InputError(f"{error}{advice}" if self.update else str(error)) from None
        return figures, history

    def _keep(self, figures: Figures, history: list[float]) -> None:
        state, merit = state_of(self.network), self.updates.merit(figures)
        if is_best := merit > self.best["best_merit"]:
            objective, self.best_state = figures["objective"], state
            self.best = {
                "best_merit": merit,
                "best_objective": objective,
                "best_update": self.update,
            }
        if self.folder and self.log:
            self.log.validation(self.network, figures, history, self.update)
            progress = {**self.best, "update": self.update}
            if is_best:
                self.folder.write("best.pt", state, progress)
            optimiser = self.updates.adam.state_dict()
            self.folder.write("last.pt", state, {**progress, "optimiser": optimiser})
