"""A training run's folder: its checkpoints, and whether they are of the same run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_isac.common.building import flatten, plain
from unfolded_isac.common.errors import InputError
from unfolded_isac.config.digests import changed_input, input_digests
from unfolded_isac.config.saved_models import Checkpoint, read_checkpoint
from unfolded_isac.config.sections import completed
from unfolded_isac.io.atomic import refuse_to_overwrite
from unfolded_isac.training.updates import Updates

_BEFORE_THE_SETTING = {
    "training.scenarios": "fixed",
    "training.loss": "last",
    "model.retries": 0,
    "model.finishing_layers": 0,
    "model.courses": False,
}
"""What a run did that began before these could be set."""


@dataclass(frozen=True)
class RunFolder:
    """`fingerprint` identifies the channels, and `inputs` the user's other files and classes."""

    path: Path
    config: dict[str, Any]
    fingerprint: str | None
    inputs: dict[str, str]
    overwrites: bool

    @classmethod
    def of(
        cls,
        path: Path,
        config: dict[str, Any],
        updates: Updates,
        fingerprint: str | None,
        overwrites: bool,
    ) -> "RunFolder":
        """`config` has the scenario and the model."""
        scenarios = "varied" if updates.data.is_varied else "fixed"
        training = {**vars(updates.training), "scenarios": scenarios, "loss": updates.loss.name}
        config = {**config, "training": plain(training)}
        return cls(path, config, fingerprint, input_digests(config), overwrites)

    def last(self) -> Checkpoint | None:
        """Where this run stopped, if it has begun. Any other run's files are refused."""
        best, last = self.path / "best.pt", self.path / "last.pt"
        if self.overwrites:
            return None
        if not last.exists():
            refuse_to_overwrite([best])
            return None
        stored = read_checkpoint(last)
        if "optimiser" not in stored.progress:
            refuse_to_overwrite([last])
        before = {**_BEFORE_THE_SETTING, **flatten(completed(stored.config))}
        now = flatten(self.config)
        changed = [name for name in now if before.get(name) != now[name] and name != "device"]
        if edited := changed_input(stored.progress.get("inputs", {}), self.inputs):
            changed.append(f"version of {edited}")
        if changed or stored.progress.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} holds a run with another {(changed or ['set of channels'])[0]}. "
                "Choose another output_dir, or set overwrite=true."
            )
        return stored

    def clear(self) -> None:
        if not self.overwrites:
            return
        for pattern in ("last.pt", "best.pt", "events.out.tfevents.*"):
            for path in self.path.glob(pattern):
                path.unlink()

    def write(self, name: str, state: dict[str, Any], progress: dict[str, Any]) -> None:
        progress = {**progress, "fingerprint": self.fingerprint, "inputs": self.inputs}
        Checkpoint(self.path / name, self.config, state, progress).write()
