"""Trained networks on disk, with the settings they were trained for. See docs/formats.md."""

import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.atomic import replacing
from unfolded_isac.files.models import MODELS, build_model, model_section, placed, why_not_rebuilt
from unfolded_isac.files.sections import ALWAYS_STORED, HARDWARE, SCENARIO_SECTIONS, completed
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.lorentzian import Lorentzian
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.building import (
    build_kind,
    check_stored_config,
    convert,
    import_own_code,
    is_plain,
    kind_of,
    plain,
    section_of,
)
from unfolded_isac.settings.errors import InputError, last_line, naming
from unfolded_isac.settings.resources import CHECKPOINTS
from unfolded_isac.structured.schedule import stretched
from unfolded_isac.structured.solver import LAYERS, Structured

FORMAT = 3
PRODUCT = "unfolded-isac"
_UNPACKED_BYTES = 2**26
"""By how much an archive may be larger when it is unpacked. Ours are not compressed."""
_OTHER_FORMATS = {
    *(".onnx", ".ort", ".pb", ".tflite", ".keras", ".engine", ".trt", ".plan", ".mlmodel", ".pte"),
    *(".safetensors", ".h5", ".hdf5", ".mat", ".npz", ".npy", ".json", ".yaml", ".xml", ".csv"),
    *(".txt", ".py", ".c", ".h", ".o", ".so", ".dll", ".torchscript", ".ts", ".jit"),
}
_FORMER_NAMES = {"structured_flat": "structured", "structured_flat_rate": "structured_rate"}


@dataclass(frozen=True)
class Checkpoint:
    """`config` is the training run's; `progress` is what the trainer recorded."""

    path: Path
    config: dict[str, Any]
    state: dict[str, Any]
    progress: dict[str, Any]

    @property
    def kind(self) -> str:
        return self.config["model"]["kind"]

    @property
    def scenario(self) -> dict[str, Any]:
        """The sections that it knows. One from Python has only some, or none."""
        if "channels" in self.config:
            return {name: completed(self.config)[name] for name in SCENARIO_SECTIONS}
        return {x: completed(self.config)[x] for x in SCENARIO_SECTIONS if x in self.config}

    def write(self) -> None:
        contents = {"product": PRODUCT, "format": FORMAT, "config": self.config}
        with replacing(self.path) as temporary, temporary.open("wb") as stream:
            torch.save({**contents, "state": self.state, "progress": self.progress}, stream)

    def model(self, problem: Problem | None, section: str = "model", /, **settings: Any) -> Any:
        """The trained network, for problems like this one, with some of its settings replaced."""
        hardware = None if problem is None else problem.hardware
        if "hardware" in self.config:
            hardware = build_kind(self.config["hardware"], HARDWARE, ElementModel, "hardware")
        network = build_model({**self.config["model"], **settings}, hardware, problem, section)
        if problem is None and any(x.dtype.to_real() is torch.float64 for x in self.tensors):
            placed(network, torch.zeros(0, dtype=torch.float64))
        try:
            network.load_state_dict(self.state)
        except RuntimeError as error:
            raise InputError(
                f"{self.path}: its weights do not fit the settings of {section}, or the sizes of "
                f"this scenario. {last_line(error).split(': copying')[0].rstrip('.')}."
            ) from None
        return network

    @property
    def tensors(self) -> list[Tensor]:
        return [x for x in self.state.values() if isinstance(x, Tensor)]


def read_checkpoint(path: str | Path) -> Checkpoint:
    """Read tensors and plain values only. A checkpoint can neither run nor import code."""
    path, contents = read_contents(path)
    sections = ("model", *(*ALWAYS_STORED, "channels") * (contents["format"] < 3))
    try:
        found = Checkpoint(path, contents["config"], contents["state"], dict(contents["progress"]))
        sections += tuple(x for x in SCENARIO_SECTIONS if x in found.config)
        check_stored_config(found.config, sections, f"checkpoint {path}")
        # A user's network may keep infinities, as in a mask.
        is_bad = (lambda x: ~x.isfinite()) if found.kind in MODELS else Tensor.isnan
        is_finite = not any(is_bad(values).any() for values in found.tensors)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"checkpoint {path} is damaged: parts of it are missing.") from None
    if not is_finite:
        raise InputError(f"checkpoint {path} is damaged: its weights are not finite.")
    return _migrated(found) if contents["format"] == 1 and found.kind == "structured" else found


def read_contents(path: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file, which is best.pt for a run's folder, and all that it holds."""
    path = Path(path).expanduser()
    path = path / "best.pt" if (path / "best.pt").is_file() else path
    contents = _load(path)
    if not isinstance(contents, dict) or contents.get("product") != PRODUCT:
        raise InputError(f"checkpoint {path} was not written by {PRODUCT}.")
    if contents.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"checkpoint {path} has format {contents.get('format')}, and this version reads "
            f"formats up to {FORMAT}: upgrade {PRODUCT}."
        )
    return path, contents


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
        problem = "is a folder with no best.pt" if path.is_dir() else "does not exist"
        raise InputError(f"checkpoint {path} {problem}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(x.file_size for x in archive.infolist()) > path.stat().st_size + _UNPACKED_BYTES:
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
    """The shipped `name` for this hardware: for this utility, or else for the other."""
    kind = kind_of(hardware.assumed)
    stem = name if kind == "lorentzian" or name.startswith("structured") else f"{name}_{kind}"
    shipped = shipped_names()
    stems = [stem, f"{stem}_rate"][:: 1 if objective.utility == "sinr" else -1]
    return next((shipped[x] for x in stems if x in shipped), None)


def load_model(
    name: str | Path, problem: Problem | None = None, own_code: str | Iterable[str] = ()
) -> Any:
    """A shipped model by name, such as `structured`, or a checkpoint by its path.

    Given a problem, it is the shipped model trained for that hardware and utility. No module is
    imported unless `own_code` names it. The network comes in its mode for evaluation.
    """
    path: str | Path | None = name
    if isinstance(name, str) and name in {*shipped_names(), *MODELS}:
        hardware = Lorentzian() if problem is None else problem.hardware
        path = shipped_for(name, hardware, Objective() if problem is None else problem.objective)
    if path is None:
        raise InputError(f"no {name} model ships for {type(hardware).__name__}: train one.")
    import_own_code(own_code if isinstance(own_code, str) else list(own_code))
    checkpoint = read_checkpoint(path)
    network = checkpoint.model(problem)
    if not isinstance(network, Structured):  # Its steps serve any scenario.
        network.trained_for = checkpoint.scenario
    return network.eval()


def save_model(network: nn.Module, path: str | Path, /, **arguments: Any) -> None:
    """A checkpoint with the class's name, its `arguments` and its weights.

    An `Unrolled` remembers its own arguments. Like `torch.save`, it replaces a checkpoint that is
    there. It refuses to replace any other file.
    """
    path = Path(path).expanduser()
    config = config_of(network, arguments, getattr(network, "trained_for", None) or {})
    if cause := why_not_rebuilt(network, config["model"]):
        raise InputError(
            f"save_model needs the arguments of {type(network).__name__}, by name: {cause}"
        )
    check_suffix(path, "save_model writes a checkpoint of PyTorch", ".pt")
    if path.is_dir():
        raise InputError(f"save_model: {path} is a folder. Name a file, such as network.pt.")
    if path.exists() and path.stat().st_size:
        with naming("save_model replaces only a checkpoint"):
            read_contents(path)
    Checkpoint(path, config, state_of(network), {}).write()


def check_suffix(path: Path, what_is_written: str, suffix: str) -> None:
    """Another program would take the file for its own format."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{what_is_written}, and no {path.suffix} file. Name it {path.with_suffix(suffix)}."
        )


def config_of(
    network: nn.Module, arguments: dict[str, Any], scenario: dict[str, Any]
) -> dict[str, Any]:
    """For a network that was made in Python: its section, and what is known of the scenario."""
    if hardware := {**vars(network).get("_arguments", {}), **arguments}.get("hardware"):
        scenario = {"hardware": plain(section_of(hardware)), **scenario}
    scenario = {name: section for name, section in scenario.items() if is_plain(section)}
    if "." in (name := type(network).__qualname__):
        warnings.warn(
            f"{name} is defined inside a function or a class, where load_model cannot find it.",
            stacklevel=3,
        )
    return {**scenario, "model": model_section(network, arguments)}


def state_of(network: nn.Module) -> dict[str, Any]:
    """A copy of its weights and buffers, on the CPU."""
    state = network.state_dict().items()
    return {name: x.to("cpu", copy=True) if isinstance(x, Tensor) else x for name, x in state}
