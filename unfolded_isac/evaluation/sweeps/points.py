"""A point of a sweep is measured once, kept with its settings, and may fail alone."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded_isac.common.errors import InputError, counted, described
from unfolded_isac.io.atomic import write_json

FORMAT = 1
Settings = dict[str, Any]


def measured(settings: Settings, path: Path) -> Any:
    """What the point in this file measured, if it is finished and had these settings."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        if json.dumps(stored["settings"], sort_keys=True) == json.dumps(settings, sort_keys=True):
            return stored["measured"]
    return None


def run_point(measure: Callable[[Settings], Any], settings: Settings, path: Path) -> str | None:
    """Measure and save one point, unless it is finished. Returns why it failed, if it did."""
    try:
        if measured(settings, path) is None:
            found = measure(settings)
            write_json(path, {"format": FORMAT, "settings": settings, "measured": found})
    except Exception as error:  # One point must not lose the others.
        return described(error)
    return None


def refuse_failures(failures: dict[str, str]) -> None:
    """End with the cause of each failed point, once all that could be written is."""
    if failures:
        lines = "".join(f"\n  {label}: {cause}" for label, cause in failures.items())
        count = counted(len(failures), "point")
        raise InputError(f"{count} failed; the same command retries only those:{lines}")
