"""From the `solvers` section to solvers that are ready to run."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_isac.errors import InputError
from unfolded_isac.files.checkpoints import (
    SCENARIO_SECTIONS,
    Checkpoint,
    build_model,
    read_checkpoint,
    shipped_for,
    shipped_names,
)
from unfolded_isac.scenario import Scenario
from unfolded_isac.settings import build, convert, find_class, flatten
from unfolded_isac.solvers.base import Solver, SteppedSolver
from unfolded_isac.solvers.dispatch import SOLVERS

_NOT_TRAINED_FOR = ("channels.count", "channels.user_positions_m", "channels.target_position_m")


@dataclass(frozen=True)
class Entry:
    """A solver under its name in the results. `origin` says where its steps came from."""

    name: str
    solver: Solver
    checkpoint: Checkpoint | None = None
    origin: str | None = None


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
    solver_class = find_class(kind, SOLVERS, Solver, f"{section}.kind")
    if not issubclass(solver_class, SteppedSolver):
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
        if entry.checkpoint is None:
            continue
        then = flatten(entry.checkpoint.config)
        other_kinds = tuple(x[:-4] for x in now if x.endswith(".kind") and now[x] != then.get(x))
        differences = [
            f"{name}={then[name]:g}"
            if isinstance(then.get(name), float)
            else f"{name}={then.get(name)}"
            for name, value in now.items()
            if value != then.get(name)
            and name not in _NOT_TRAINED_FOR
            and (name.endswith(".kind") or not name.startswith(other_kinds))
        ]
        if differences:
            by_difference.setdefault(", ".join(differences), []).append(entry.name)
    for difference, names in by_difference.items():
        warnings.warn(
            f"The steps of {', '.join(names)} were trained for another scenario ({difference}). "
            "They may do better if retrained for this one.",
            stacklevel=2,
        )
