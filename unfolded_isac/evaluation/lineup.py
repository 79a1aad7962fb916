"""From the `solvers` section to solvers that are ready to run."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unfolded_isac.dispatch import SOLVERS
from unfolded_isac.files.checkpoints import (
    Checkpoint,
    Model,
    build_model,
    read_checkpoint,
    shipped_for,
    shipped_names,
)
from unfolded_isac.files.designs import load_design
from unfolded_isac.files.sections import SCENARIO_SECTIONS, completed
from unfolded_isac.networks.provenance import far_settings, warn_of_far_steps
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.building import build, convert, find_class, flatten
from unfolded_isac.settings.errors import InputError
from unfolded_isac.solvers.base import Solver
from unfolded_isac.solvers.stored import Stored


@dataclass(frozen=True)
class Entry:
    """A solver under its name in the results. `origin` says where its steps came from."""

    name: str
    solver: Solver
    checkpoint: Checkpoint | None = None
    origin: str | None = None

    def from_row(self, first: int) -> Solver:
        """The solver for a batch that begins at this realisation of the run."""
        solver = self.solver
        has_rows = isinstance(solver, Stored) and len(solver.design.precoder) > 1
        return Stored(solver.design[first:]) if has_rows else solver  # type: ignore[arg-type,index]


def with_checkpoint(solvers: dict[str, Any], path: str | None) -> dict[str, Any]:
    """The section with this checkpoint in the solver of its kind, which is added if absent."""
    if path is None:
        return solvers
    kind = read_checkpoint(path).kind
    solvers = {name: convert(x, dict[str, Any], f"solvers.{name}") for name, x in solvers.items()}
    same_kind = [name for name, values in solvers.items() if values.get("kind") == kind]
    name = same_kind[0] if same_kind and kind not in solvers else kind.rpartition(".")[2].lower()
    return {**solvers, name: {**solvers.get(name, {}), "kind": kind, "checkpoint": path}}


def make_entry(name: str, values: Any, scenario: Scenario) -> Entry:
    section = f"solvers.{name}"
    if not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"{section}: a solver's name may have only letters, digits, _ and -.")
    settings = dict(convert(values, dict[str, Any], section))
    kind = settings.pop("kind", name)
    if kind == "stored":
        return _stored_entry(name, settings, scenario)
    solver_class = find_class(kind, SOLVERS, Solver, f"{section}.kind")
    if not issubclass(solver_class, Model):
        return Entry(name, build(solver_class, settings, section))

    chosen = convert(settings.pop("checkpoint", None), str | None, f"{section}.checkpoint")
    settings = {key: value for key, value in settings.items() if value is not None}
    is_shipped = chosen is None or chosen in shipped_names()
    path = (
        shipped_for(chosen or kind, scenario.hardware, scenario.objective)
        if is_shipped
        else Path(chosen)
    )
    if path is None:
        if chosen is not None:
            raise InputError(f"{section}: no {chosen} checkpoint ships for this hardware.")
        model = build_model({"kind": kind, **settings}, scenario.hardware, section)
        return Entry(name, model, origin="untrained")
    checkpoint = read_checkpoint(path)
    if checkpoint.kind != kind:
        raise InputError(
            f"{section}.checkpoint: {path} holds a {checkpoint.kind} model, not {kind}."
        )
    origin = f"shipped {path.stem}" if is_shipped else str(path)
    return Entry(name, checkpoint.model(section, **settings), checkpoint, origin)


def _stored_entry(name: str, settings: dict[str, Any], scenario: Scenario) -> Entry:
    def read(path: str) -> Entry:
        whole = replace(scenario, tests_all=True)
        design = load_design(path, whole.problem(whole.channels("test", [0])))
        return Entry(name, Stored(design), origin=path)

    return build(read, settings, f"solvers.{name}")


def check_stored(entry: Entry, count: int) -> None:
    """A file of designs needs one for each channel, or a single one for all."""
    designs = len(entry.solver.design.precoder) if isinstance(entry.solver, Stored) else 1
    if 1 < designs < count:
        raise InputError(
            f"solvers.{entry.name}.path has {designs} designs for {count} channels: set "
            f"channels.count={designs}."
        )


def warn_of_foreign_steps(entries: list[Entry], scenario: Scenario) -> None:
    """Say which solvers run with steps that were not trained for this scenario."""
    config = scenario.config()
    now = flatten({name: config[name] for name in SCENARIO_SECTIONS})
    by_difference: dict[str, list[str]] = {}
    for entry in entries:
        if entry.origin == "untrained" and scenario.hardware.names:  # Else there is no step.
            warnings.warn(
                f"{entry.name} runs untrained: no checkpoint ships for it here.", stacklevel=2
            )
        if entry.checkpoint is not None and isinstance(entry.solver, Unrolled):
            far = far_settings(flatten(completed(entry.checkpoint.config)), now)
            by_difference.setdefault(far, []).append(entry.name)
    for far, names in by_difference.items():
        warn_of_far_steps(names, far)
