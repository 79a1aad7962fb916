"""From the `solvers` section to solvers that are ready to run."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from unfolded_isac.common.building import arguments_of, build, convert, find_class
from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.common.operations import seeded
from unfolded_isac.config import packaged
from unfolded_isac.config.models import (
    MODELS,
    SOLVERS,
    WITHOUT_UNITS,
    build_model,
    is_estimator,
    learns,
)
from unfolded_isac.config.saved_models import (
    Checkpoint,
    model_file_for,
    read_checkpoint,
)
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.config.sections import SCENARIO_SECTIONS
from unfolded_isac.evaluation.stored_design import stored_solver
from unfolded_isac.networks.black_box import as_solver
from unfolded_isac.networks.multi_start import MultiStart
from unfolded_isac.networks.provenance import far_settings, warn_of_far_steps
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver
from unfolded_isac.solvers.stored import Refitted, Stored


@dataclass(frozen=True)
class NamedSolver:
    """A solver under its name in the results. `origin` says where its steps came from."""

    name: str
    solver: Solver
    checkpoint: Checkpoint | None = None
    origin: str | None = None

    def from_row(self, first: int) -> Solver:
        """The solver for a batch that begins at this realisation of the run."""
        return self.solver.from_row(first) if isinstance(self.solver, Stored) else self.solver


class NoSolver(InputError):
    """None of these solvers can take a task. In a sweep, their cells stay empty."""

    def __init__(self, causes: Mapping[str, str]) -> None:
        super().__init__(" ".join(f"{x} cannot run: {y}" for x, y in causes.items()))
        self.names = list(causes)


def with_estimator(settings: dict[str, Any]) -> dict[str, Any]:
    """If `checkpoint` is an estimator, it goes to the pilots. `structured` is then the default."""
    path = convert(settings["checkpoint"], str | None, "checkpoint")
    if path is None or not is_estimator(read_checkpoint(path).kind):
        return settings
    pilots = {**settings["pilots"], "estimator": path}
    solvers = settings["solvers"] or {"structured": packaged.read("solvers/structured")}
    return {**settings, "checkpoint": None, "pilots": pilots, "solvers": solvers}


def with_checkpoint(solvers: dict[str, Any], path: str | None) -> dict[str, Any]:
    """The section with this checkpoint in the solver of its kind, which is added if absent."""
    if path is None:
        return solvers
    kind = read_checkpoint(path).kind
    solvers = {name: convert(x, dict[str, Any], f"solvers.{name}") for name, x in solvers.items()}
    same_kind = [name for name, values in solvers.items() if values.get("kind") == kind]
    name = same_kind[0] if same_kind and kind not in solvers else kind.rpartition(".")[2].lower()
    if name in solvers and name not in same_kind:  # A user's class has the name of another solver.
        name = kind.lower().replace(".", "_")
    return {**solvers, name: {**solvers.get(name, {}), "kind": kind, "checkpoint": path}}


def labels_in(solvers: Mapping[str, Any]) -> dict[str, str]:
    """What tables and plots call each solver of the section."""
    labels: dict[str, str] = {}
    for name, values in solvers.items():
        given = convert(values, dict[str, Any], f"solvers.{name}").get("label")
        if isinstance(given, list | dict):
            raise InputError(f"solvers.{name}.label must be text. Quote it twice.")
        label = " ".join(str(name if given is None else given).split())
        if not label or label in labels.values():
            raise InputError(f"solvers.{name}.label is {label!r}, and each solver needs its own.")
        labels[str(name)] = label
    return labels


def make_entry(name: str, values: Any, scenario: Scenario) -> NamedSolver:
    section = f"solvers.{name}"
    if not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"{section}: a solver's name may have only letters, digits, _ and -.")
    settings = dict(convert(values, dict[str, Any], section))
    settings.pop("label", None)
    if "kind" not in settings and settings.get("checkpoint"):
        return _learned_entry(name, None, settings, scenario)
    kind = settings.pop("kind", name)
    if kind == "stored":
        return _stored_entry(name, settings, scenario)
    found = find_class(kind, SOLVERS, nn.Module, f"{section}.kind")
    if learns(found) or "checkpoint" in settings.keys() - arguments_of(found):
        return _learned_entry(name, kind, settings, scenario)
    return NamedSolver(name, as_solver(build(found, settings, section)))


def _sample(scenario: Scenario) -> Problem:
    whole = replace(scenario, tests_all=True)
    return whole.problem(whole.channels("test", [0]))


def _learned_entry(
    name: str, kind: str | None, settings: dict[str, Any], scenario: Scenario
) -> NamedSolver:
    """Without a `kind`, it is whatever its checkpoint holds."""
    section = f"solvers.{name}"
    chosen = convert(settings.pop("checkpoint", None), str | None, f"{section}.checkpoint")
    settings = {key: value for key, value in settings.items() if value is not None}
    sample = _sample(scenario)
    path, is_users = model_file_for(chosen or str(kind), sample)
    if path is None:
        if chosen is not None:
            raise InputError(f"{section}: no {chosen} checkpoint ships for this hardware.")
        settings, wrapped = _with_starts(kind, settings, section)
        with seeded(scenario.device, scenario.seed):
            network = build_model({"kind": kind, **settings}, scenario.hardware, sample, section)
        return NamedSolver(name, wrapped(network), origin="untrained")
    checkpoint = read_checkpoint(path)
    if kind not in (None, checkpoint.kind):
        raise InputError(
            f"{section}.checkpoint: {path} holds a {checkpoint.kind} model, not {kind}."
        )
    if is_users and checkpoint.progress.get("update") == 0:
        warnings.warn(f"{path} is the untrained network: no update beat the start.", stacklevel=1)
    settings, wrapped = _with_starts(checkpoint.kind, settings, section)
    network = checkpoint.model(sample, section, **settings)
    origin = str(checkpoint.path) if is_users else f"shipped {checkpoint.path.stem}"
    return NamedSolver(name, wrapped(network), checkpoint, origin)


def _with_starts(
    kind: str | None, settings: dict[str, Any], section: str
) -> tuple[dict[str, Any], Callable[[Any], Solver]]:
    """The network's own settings, and what makes a solver of it.

    `num_starts` is a setting of `MultiStart`, unless the network has one of that name.
    """
    own = arguments_of(find_class(kind, MODELS, nn.Module, f"{section}.kind"))
    if "num_starts" not in settings or "num_starts" in own:
        return settings, as_solver
    count = convert(settings["num_starts"], int, f"{section}.num_starts")

    def wrapped(network: Any) -> Solver:
        with naming(section):
            return MultiStart(network, count)

    return {x: y for x, y in settings.items() if x != "num_starts"}, wrapped


def _stored_entry(name: str, settings: dict[str, Any], scenario: Scenario) -> NamedSolver:
    def read(path: str, feeds: str | None = None) -> NamedSolver:
        if isinstance(solver := stored_solver(path, _sample(scenario), feeds), Refitted):
            print(f"Read {path}: the elements' settings. The precoder is designed for them.")
        return NamedSolver(name, solver, origin=path)

    return build(read, settings, f"solvers.{name}")


def check_stored(entry: NamedSolver, count: int) -> None:
    """A file of designs needs one for each channel, or a single one for all."""
    designs = len(entry.solver.design.precoder) if isinstance(entry.solver, Stored) else 1
    if 1 < designs < count:
        raise InputError(
            f"solvers.{entry.name}.path has {designs} designs for {count} channels: set "
            f"channels.count={designs}."
        )


def warn_of_other_scenarios(entries: list[NamedSolver], scenario: Scenario) -> None:
    """Say which solvers run with steps that were not trained for this scenario."""
    config = scenario.config()
    now = {name: config[name] for name in SCENARIO_SECTIONS}
    by_difference: dict[str, list[str]] = {}
    for entry in entries:
        if entry.origin == "untrained":
            warnings.warn(
                f"{entry.name} runs untrained: no checkpoint ships for it here.", stacklevel=2
            )
        network = getattr(entry.solver, "network", entry.solver)
        if entry.checkpoint is not None and not isinstance(network, WITHOUT_UNITS):
            far = far_settings(entry.checkpoint.trained_for, now)
            by_difference.setdefault(far, []).append(entry.name)
    for far, names in by_difference.items():
        warn_of_far_steps(names, far)
