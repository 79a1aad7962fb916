"""Trained networks, with the settings that they were trained for: saving and loading them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.common.building import (
    build_kind,
    check_stored_config,
    convert,
    import_own_code,
    is_plain,
    plain,
    section_of,
    standard_kind,
)
from unfolded_isac.common.errors import InputError, last_line, naming
from unfolded_isac.config.models import (
    MODELS,
    WITHOUT_UNITS,
    build_model,
    model_section,
    placed,
    why_not_rebuilt,
)
from unfolded_isac.config.names import ModelFile, model_file
from unfolded_isac.config.sections import ALWAYS_STORED, HARDWARE, SCENARIO_SECTIONS, completed
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.io.checkpoints import (
    check_suffix,
    read_contents,
    write_contents,
)
from unfolded_isac.networks.provenance import with_powers
from unfolded_isac.problem.problem import Problem
from unfolded_isac.structured.schedule import stretched
from unfolded_isac.structured.solver import LAYERS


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
    def trained_for(self) -> dict[str, Any]:
        return with_powers(self.scenario, self.config.get("training") or {})

    @property
    def scenario(self) -> dict[str, Any]:
        """The sections that it knows. One from Python has only some, or none."""
        if "channels" in self.config:
            return {name: completed(self.config)[name] for name in SCENARIO_SECTIONS}
        return {x: completed(self.config)[x] for x in SCENARIO_SECTIONS if x in self.config}

    def write(self) -> None:
        write_contents(self.path, config=self.config, state=self.state, progress=self.progress)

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
    path = model_file(Path(path)).path or Path(path)
    contents = read_contents(path)
    sections = ("model", *((*ALWAYS_STORED, "channels") if contents["format"] < 3 else ()))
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


def _migrated(old: Checkpoint) -> Checkpoint:
    """A `structured` checkpoint of format 1, for today's layers, which do better.

    Format 1 learned a step for each element parameter, and these layers have no such step. So
    the model takes the shipped steps, at the default depth or its own if that is greater, and gives
    every channel all layers. What it had learned stays in `progress`.
    """
    progress, utility = dict(old.progress), old.config["objective"].get("utility")
    shipped = read_checkpoint(str(model_file("structured", utility=utility).path)).state[
        "log_steps"
    ]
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


def model_file_for(name: str | Path, problem: Problem | None) -> ModelFile:
    if problem is None:
        return model_file(name)
    return model_file(name, standard_kind(problem.hardware.assumed), problem.objective.utility)


def load_model(
    name: str | Path, problem: Problem | None = None, own_code: str | Iterable[str] = ()
) -> Any:
    """Load a trained solver: a shipped one by its name, or a checkpoint by its path.

    Args:
        name: A name such as `structured`, `gauss_newton` or `unfolded`, or a path.
        problem: With it, a name gives the model that is trained for that hardware and utility.
        own_code: The modules that a checkpoint may import. It imports no others. A class that
            is already imported needs none.

    Returns:
        The network, in its mode for evaluation.

    Example:
        >>> isac.load_model("unfolded").num_layers
        20
    """
    if (path := model_file_for(name, problem).path) is None:
        hardware = Lorentzian() if problem is None else problem.hardware
        raise InputError(f"no {name} model ships for {type(hardware).__name__}: train one.")
    import_own_code(own_code if isinstance(own_code, str) else list(own_code))
    checkpoint = read_checkpoint(path)
    network = checkpoint.model(problem)
    if not isinstance(network, WITHOUT_UNITS):
        network.trained_for = checkpoint.trained_for
    return network.eval()


def save_model(network: nn.Module, path: str | Path, /, **arguments: Any) -> None:
    """Write a checkpoint with the name of the network's class, its arguments and its weights.

    Args:
        network: The module to save.
        path: A `.pt` file. An earlier checkpoint there is replaced, but no other kind of file.
        **arguments: Those of the constructor. An `Unrolled` remembers its own, and needs none.

    Example:
        >>> isac.save_model(isac.Unfolded(num_layers=3), "three.pt")
        >>> isac.load_model("three.pt").num_layers
        3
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
