"""The runs of a training sweep, and the settings in which they differ."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from unfolded_isac.common.building import flatten
from unfolded_isac.common.errors import InputError
from unfolded_isac.config import packaged
from unfolded_isac.io.checkpoints import read_contents

TRAINED = "trained."
"""It marks a setting of the training that the evaluation sets too."""
SEEDS = ("training.seed", "seed", f"{TRAINED}seed")
MODEL = ("model", "model.kind")
_NOT_SWEPT = ("device", "model.slots")
"""The first changes no figure, and the second repeats pilots.slots."""
Runs = dict[str, dict[str, str]]
"""For each checkpoint's path, the value of each swept setting."""


def runs_in(folder: Path, evaluated: Collection[str]) -> Runs:
    """`evaluated` names the settings that the evaluation sets itself."""
    paths = sorted(folder.glob("*/best.pt"), key=_in_natural_order)
    paths = paths or sorted(folder.rglob("best.pt"), key=_in_natural_order)  # hydra.sweep.subdir
    if not paths:
        raise InputError(f"checkpoint {folder} has no best.pt, and no runs that have one.")
    for job in (x for x in folder.glob("[0-9]*/") if not any(x in y.parents for y in paths)):
        warnings.warn(f"{job} has no best.pt, and is left out.", stacklevel=1)
    settings = [_settings_of(path) for path in paths]
    columns = _swept(settings)
    if len(set(zip(*columns.values(), strict=True))) < len(paths):  # No setting tells some apart.
        columns["run"] = [path.parent.relative_to(folder).as_posix() for path in paths]
    names = [TRAINED + name if name in evaluated else name for name in columns]
    rows = zip(paths, *columns.values(), strict=True)
    return {str(path): dict(zip(names, values, strict=True)) for path, *values in rows}


def _in_natural_order(path: Path) -> list[Any]:
    return [int(x) if n % 2 else x for n, x in enumerate(re.split(r"(\d+)", path.parent.name))]


def _settings_of(best: Path) -> dict[str, Any]:
    config = read_contents(best).get("config")
    settings = flatten(config) if isinstance(config, dict) else {}
    if (last := best.with_name("last.pt")).is_file() and settings.get("model.kind") != "classical":
        done = read_contents(last).get("progress", {}).get("update")
        if done != settings.get("training.updates"):
            warnings.warn(f"{best.parent} is unfinished, after {done} updates.", stacklevel=1)
    return settings


def _swept(settings: list[dict[str, Any]]) -> dict[str, list[str]]:
    """Every setting in which the runs differ, unless it only comes with a run's model or part."""
    names = dict.fromkeys(name for each in settings for name in each if name not in _NOT_SWEPT)
    columns: dict[str, list[str]] = {}
    for name in sorted(names, key=lambda x: (not x.endswith(".kind"), x in SEEDS)):
        values = [_as_typed(each.get(name)) for each in settings]
        if len(set(values)) > 1 and not _comes_with_kind(name, settings):
            group = name.removesuffix(".kind")
            is_option = group != name and set(values) <= set(packaged.options(group))
            columns[group if is_option else name] = values
    return columns


def _comes_with_kind(name: str, settings: list[dict[str, Any]]) -> bool:
    """Whether each run has the usual value of its kind, as a tuning range has for its hardware.

    Where no config gives a usual value, all runs of that kind must agree.
    """
    section, _, key = name.partition(".")
    owner = "model.kind" if section == "training" else f"{section}.kind"
    if name == owner:
        return False
    usual: dict[Any, str] = {}
    for each in settings:
        kind, value = each.get(owner), _as_typed(each.get(name))
        defaults = packaged.top_level("train")["training"] if section == "training" else {}
        if kind in packaged.options(section):
            defaults |= packaged.option_values(section, str(kind))
        is_known = key in defaults and name in each and name != "training.scenarios"
        if value != usual.setdefault(kind, _as_typed(defaults[key]) if is_known else value):
            return False
    return True


def _as_typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )
