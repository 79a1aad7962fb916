"""The runs of a training sweep, and the settings in which they differ."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from unfolded_isac.files.checkpoints import read_contents
from unfolded_isac.settings import packaged
from unfolded_isac.settings.building import flatten
from unfolded_isac.settings.errors import InputError

TRAINED = "trained."
"""It marks a setting of the training that the evaluation sets too."""
SEEDS = ("training.seed", "seed", f"{TRAINED}seed")
MODEL = ("model", "model.kind")
Runs = dict[str, dict[str, str]]
"""For each checkpoint's path, the value of each swept setting."""


def runs_in(folder: Path, evaluated: Collection[str]) -> Runs:
    """`evaluated` names the settings that the evaluation sets itself."""
    paths = sorted(folder.glob("*/best.pt"), key=_in_natural_order)
    if not paths:
        raise InputError(f"checkpoint {folder} has no best.pt, and no runs that have one.")
    for job in (x for x in folder.glob("[0-9]*/") if x / "best.pt" not in paths):
        warnings.warn(f"{job} has no best.pt, and is left out.", stacklevel=1)
    settings = [_settings_of(path) for path in paths]
    columns = _swept(settings) or {"run": [path.parent.name for path in paths]}
    names = [TRAINED * (name in evaluated) + name for name in columns]
    rows = zip(paths, *columns.values(), strict=True)
    return {str(path): dict(zip(names, values, strict=True)) for path, *values in rows}


def _in_natural_order(path: Path) -> list[Any]:
    return [int(x) if n % 2 else x for n, x in enumerate(re.split(r"(\d+)", path.parent.name))]


def _settings_of(best: Path) -> dict[str, Any]:
    config = read_contents(best)[1].get("config")
    settings = flatten(config) if isinstance(config, dict) else {}
    if (last := best.with_name("last.pt")).is_file() and settings.get("model.kind") != "classical":
        done = read_contents(last)[1].get("progress", {}).get("update")
        if done != settings.get("training.updates"):
            warnings.warn(f"{best.parent} is unfinished, after {done} updates.", stacklevel=1)
    return settings


def _swept(settings: list[dict[str, Any]]) -> dict[str, list[str]]:
    """A setting that only follows from others, as a range does from its hardware, is left out."""
    names = dict.fromkeys(name for each in settings for name in each)
    order = sorted(names, key=lambda x: (not x.endswith(".kind"), x in SEEDS))
    columns: dict[str, list[str]] = {}
    for name in order:
        values = [_as_typed(each.get(name)) for each in settings]
        known = columns.values()
        if len(set(zip(values, *known, strict=True))) > max(len(set(zip(*known, strict=True))), 1):
            group = name.removesuffix(".kind")
            is_option = group != name and set(values) <= set(packaged.options(group))
            columns[group if is_option else name] = values
    return columns


def _as_typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )
