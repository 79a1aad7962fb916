"""Trained steps on disk, with the settings they were trained for. See docs/formats.md."""

import inspect
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch

from unfolded_isac.atomic import replacing
from unfolded_isac.dispatch import SOLVERS
from unfolded_isac.files.sections import ALWAYS_STORED, HARDWARE, completed
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.lorentzian import Lorentzian
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.building import (
    build,
    build_kind,
    check_stored_config,
    convert,
    find_class,
    flatten,
    kind_of,
)
from unfolded_isac.settings.errors import InputError
from unfolded_isac.settings.resources import CHECKPOINTS
from unfolded_isac.solvers.base import Solver
from unfolded_isac.structured.schedule import stretched
from unfolded_isac.structured.solver import LAYERS, Structured

Model = Unrolled | Structured
"""A solver that learns."""
FORMAT = 2
PRODUCT = "unfolded-isac"
_MAX_BYTES = 2**26
_FORMER_NAMES = {"structured_flat": "structured", "structured_flat_rate": "structured_rate"}


@dataclass(frozen=True)
class Checkpoint:
    """`config` is the training run's; `progress` is what the trainer recorded."""

    path: Path
    config: dict[str, Any]
    state: dict[str, torch.Tensor]
    progress: dict[str, Any]

    @property
    def kind(self) -> str:
        return self.config["model"]["kind"]

    def write(self) -> None:
        contents = {"product": PRODUCT, "format": FORMAT, "config": self.config}
        with replacing(self.path) as temporary, temporary.open("wb") as stream:
            torch.save({**contents, "state": self.state, "progress": self.progress}, stream)

    def model(self, section: str = "model", /, **settings: Any) -> Model:
        """The trained solver, with some of its settings replaced."""
        hardware = build_kind(self.config["hardware"], HARDWARE, ElementModel, "hardware")
        model = build_model({**self.config["model"], **settings}, hardware, section)
        try:
            model.load_state_dict(self.state)
        except RuntimeError:
            raise InputError(
                f"{self.path}: its steps do not fit the settings of {section}."
            ) from None
        return model


def build_model(values: dict[str, Any], hardware: ElementModel, section: str = "model") -> Model:
    """An untrained solver from a section of the settings."""
    arguments = dict(values)
    trainable = {name: kind for name, kind in SOLVERS.items() if issubclass(kind, Model)}
    kind = find_class(arguments.pop("kind", None), trainable, Solver, f"{section}.kind")
    if not issubclass(kind, Model):
        raise InputError(f"{section}.kind: {values['kind']} is not a subclass of Unrolled.")
    if "hardware" in inspect.signature(kind).parameters:
        arguments["hardware"] = hardware
    return cast(Model, build(kind, arguments, section))


def read_checkpoint(path: str | Path) -> Checkpoint:
    """Read tensors and plain values only. A checkpoint can neither run nor import code."""
    path = Path(path).expanduser()
    contents = _load(path)
    if not isinstance(contents, dict) or contents.get("product") != PRODUCT:
        raise InputError(f"checkpoint {path} was not written by {PRODUCT}.")
    if contents.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"checkpoint {path} has format {contents.get('format')}, and this version reads "
            f"formats up to {FORMAT}: upgrade {PRODUCT}."
        )
    try:
        found = Checkpoint(path, contents["config"], contents["state"], dict(contents["progress"]))
        check_stored_config(
            found.config, (*ALWAYS_STORED, "channels", "model"), f"checkpoint {path}"
        )
        is_finite = all(values.isfinite().all() for values in found.state.values())
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"checkpoint {path} is damaged: parts of it are missing.") from None
    if not is_finite:
        raise InputError(f"checkpoint {path} is damaged: its steps are not finite.")
    return _migrated(found) if contents["format"] == 1 and found.kind == "structured" else found


def _migrated(old: Checkpoint) -> Checkpoint:
    """A `structured` checkpoint of format 1, for today's layers, which do better.

    Format 1 learned a step for each element parameter, and these layers have no such step. So
    the model takes the shipped steps, at the default depth or its own if that is greater, and gives
    every channel all layers. What it had learned stays in `progress`.
    """
    is_sinr = old.config["objective"].get("utility") == "sinr"
    name, progress = "structured" if is_sinr else "structured_rate", dict(old.progress)
    shipped = read_checkpoint(shipped_names()[name]).state["log_steps"]
    depth = max(len(old.state.get("log_steps", ())), LAYERS)
    model = {**old.config["model"], "num_layers": depth, "stops_early": False}
    if model.get("iterations") is not None:
        model["iterations"] = max(convert(model["iterations"], int, "model.iterations"), depth)
    learned = {"model": old.config["model"], "optimiser": progress.pop("optimiser", None)}
    progress["format_1"] = {**learned, **old.state}
    warnings.warn(
        f"{old.path} is from an earlier structured solver. It now runs {depth} layers with the "
        "shipped steps. The file is not changed.",
        stacklevel=3,
    )
    state = {"log_steps": shipped[stretched(len(shipped), depth)]}
    return Checkpoint(old.path, {**old.config, "model": model}, state, progress)


def _load(path: Path) -> Any:
    if not path.is_file():
        problem = "is a folder: name best.pt in it" if path.is_dir() else "does not exist"
        raise InputError(f"checkpoint {path} {problem}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                return None
            if archive.testzip():
                raise zipfile.BadZipFile
    except zipfile.BadZipFile:
        raise InputError(f"checkpoint {path} is truncated, damaged or not a checkpoint.") from None
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # A foreign archive fails in many ways, all with one meaning.
        return None


def shipped_names() -> dict[str, Path]:
    paths = {path.stem: path for path in sorted(CHECKPOINTS.glob("*.pt"))}
    return {**paths, **{old: paths[new] for old, new in _FORMER_NAMES.items()}}


def shipped_for(name: str, hardware: ElementModel, objective: Objective) -> Path | None:
    """The shipped `name` for this hardware and, if there is one, for this utility."""
    kind = kind_of(hardware.assumed)
    stem = name if kind == "lorentzian" or name.startswith("structured") else f"{name}_{kind}"
    shipped = shipped_names()
    return shipped.get(stem if objective.utility == "sinr" else f"{stem}_rate", shipped.get(stem))


def load_model(name: str | Path, problem: Problem | None = None) -> Model:
    """A shipped model by name, such as `structured`, or a checkpoint by its path.

    Given a problem, it is the shipped model trained for that hardware and utility.
    """
    path: str | Path | None = name
    if isinstance(name, str) and name in shipped_names():
        hardware = Lorentzian() if problem is None else problem.hardware
        path = shipped_for(name, hardware, Objective() if problem is None else problem.objective)
    if path is None:
        raise InputError(f"no {name} model ships for {type(hardware).__name__}: train one.")
    checkpoint = read_checkpoint(path)
    model = checkpoint.model()
    if isinstance(model, Unrolled):  # The steps of structured serve any scenario.
        model.trained_for = flatten(completed(checkpoint.config))
    return model
