"""Measurements as independent jobs, each kept in a file named after its settings."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import Parallel, cpu_count, delayed
from tqdm import tqdm

from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.common.operations import threads
from unfolded_isac.common.resources import CHECKPOINTS
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.entries import make_entry
from unfolded_isac.evaluation.run import summarise
from unfolded_isac.evaluation.sweeps.points import FORMAT, Settings, measured, run_point
from unfolded_isac.io.cache import fingerprint
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.paper.complexity import measure_time
from unfolded_isac.training.data import Drawn
from unfolded_isac.training.grid import ROUNDS, search_round
from unfolded_isac.training.loop import Trainer
from unfolded_isac.training.methods import updates_for
from unfolded_isac.training.updates import Training
from unfolded_isac.training.validation import Validation
from unfolded_isac.version import __version__

RETRAINING_RATE = 0.05


def measure_score(settings: Settings) -> dict[str, Any]:
    scenario, backend = Scenario.from_config(settings["scenario"]), settings["backend"]
    entry = make_entry(settings["solver"]["kind"], settings["solver"], scenario)
    if isinstance(entry.solver, Unfolded):
        if settings["tuning_channels"]:
            validation = Validation(
                Drawn(scenario, validated=settings["tuning_channels"]).validation
            )
            for number in range(ROUNDS):
                search_round(entry.solver, validation, backend, number)
        if updates := settings.get("retraining"):
            training = Training(updates, learning_rate=RETRAINING_RATE, validate_every=updates // 3)
            method = updates_for(entry.solver, scenario, training, backend)
            Trainer(method, shows_progress=False).run()
    summary = summarise(scenario, entry, scenario.counted(scenario.rows("test")), backend)
    return {name: value for name, value in summary.items() if name != "unmet_qos"}


def _measure(settings: Settings) -> dict[str, Any]:
    # One thread, so that a point's rounding does not depend on how it was launched.
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (measure_time if settings["task"] == "time" else measure_score)(settings)


@dataclass(frozen=True)
class Launcher:
    """Where jobs run: `joblib` on local cores, or submitit's `slurm` or `local` executor."""

    kind: str = "joblib"
    jobs: int | None = None
    slurm: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("launcher", self.kind, ("joblib", "slurm", "local"))
        check_range("jobs", 1 if self.jobs is None else self.jobs, 1, 10_000)
        if self.kind != "joblib" and find_spec("submitit") is None:
            raise InputError(f'launcher={self.kind} needs the extra, as in pip install ".[slurm]".')

    def run(self, work: list[tuple[Settings, Path]], logs: Path) -> Iterator[str | None]:
        """Each job's failure or None, in order."""
        jobs, run = min(self.jobs or cpu_count(), len(work)), partial(run_point, _measure)
        if self.kind == "joblib":
            yield from Parallel(jobs, return_as="generator")(delayed(run)(*x) for x in work)
            return
        executor = self._executor(logs)
        wave = len(work) if self.kind == "slurm" else jobs  # The local executor has no queue.
        for first in range(0, len(work), wave):
            for job in executor.map_array(run, *zip(*work[first : first + wave], strict=True)):
                try:
                    yield job.result()
                except Exception as error:  # Such as a job that the cluster killed.
                    yield f"{type(error).__name__}; see {job.paths.stderr}"

    def _executor(self, logs: Path) -> Any:
        import submitit

        parameters = {name: value for name, value in self.slurm.items() if value is not None}
        if self.jobs is not None:
            parameters["slurm_array_parallelism"] = self.jobs
        try:
            executor = submitit.AutoExecutor(logs, cluster=self.kind)
            executor.update_parameters(**parameters)
        except (RuntimeError, NameError, ValueError, AssertionError) as error:
            raise InputError(f"launcher={self.kind}: {str(error).splitlines()[0]}") from None
        return executor


class Points:
    """The finished points of a folder. A new version or checkpoint makes new keys."""

    def __init__(self, folder: Path, backend: str) -> None:
        self.folder, self.backend = folder.absolute(), backend
        self._digests = {path.stem: fingerprint(path)[:12] for path in CHECKPOINTS.glob("*.pt")}

    def _keyed(self, settings: Settings) -> tuple[Settings, Path]:
        kind = settings.get("solver", {}).get("kind")
        steps = [x for name, x in self._digests.items() if kind and name.startswith(kind)]
        complete = {**settings, "backend": self.backend, "steps": steps, "version": __version__}
        key = hashlib.sha256(json.dumps([FORMAT, complete], sort_keys=True).encode()).hexdigest()
        return complete, self.folder / "points" / f"{key[:16]}.json"

    def get(self, settings: Settings) -> dict[str, Any] | None:
        return measured(*self._keyed(settings))

    def measure(self, wanted: dict[str, Settings], launcher: Launcher) -> dict[str, str]:
        """Run those that are missing. Returns the cause of each failure, by its label."""
        missing = {self._keyed(x)[1]: label for label, x in wanted.items() if self.get(x) is None}
        if not missing:
            return {}
        labels = list(missing.values())
        outcomes = launcher.run([self._keyed(wanted[x]) for x in labels], self.folder / "submitit")
        progress = tqdm(outcomes, "Measuring", len(labels), unit="point", mininterval=2)
        return {label: cause for cause, label in zip(progress, labels, strict=True) if cause}
