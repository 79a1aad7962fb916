"""The user's own files and classes behind some settings, so that a run resumes only unchanged."""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from unfolded_isac.files.channels.opened import fingerprint
from unfolded_isac.files.patterns.listing import files_near, stamp
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.problem.utility import Utility
from unfolded_isac.settings.building import build_kind, class_names, flatten, imported
from unfolded_isac.settings.errors import InputError
from unfolded_isac.settings.resources import is_users_file


def input_digests(settings: Mapping[str, Any]) -> dict[str, str]:
    """By the name of each file and each class. One that is faulty is reported when it is used."""
    digests = {}
    for name, value in flatten(settings).items():
        with suppress(OSError, ValueError):
            path = Path(value).expanduser() if isinstance(value, str) and value else None
            if path and name == "feed.patterns":
                digests[value] = _digest([(x.name, stamp(x)) for x in files_near(path)])
            elif (
                path
                and name != "output_dir"
                and (path.is_file() or name.endswith(("path", "checkpoint")))
            ):
                files = sorted(path.iterdir()) if path.is_dir() else [path]
                digests[value] = _digest([(x.name, fingerprint(x)) for x in files if x.is_file()])
    loss = flatten(settings).get("training.loss", "")
    for name in (x for x in (*class_names(settings), loss) if "." in x):
        with suppress(InputError):
            kind = imported(name, "")
            digests[name] = _digest((_source_digests(kind), _behaviour(kind, settings)))
    return digests


def changed_input(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    return next((name for name in now if before.get(name, now[name]) != now[name]), None)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _source_digests(kind: type) -> list[str]:
    """Of its module, and of the user's other modules that this one uses. They are read once."""
    modules = _own_modules(sys.modules[kind.__module__], set())
    return sorted(fingerprint(Path(str(module.__file__))) for module in modules)


def _own_modules(module: ModuleType, seen: set[ModuleType]) -> Iterator[ModuleType]:
    file = getattr(module, "__file__", None)
    if module in seen or not file or not Path(file).is_file():
        return
    if seen and not is_users_file(file):
        return
    seen.add(module)
    yield module
    for value in list(vars(module).values()):
        if inspect.ismodule(value) or inspect.isclass(value) or inspect.isfunction(value):
            yield from _own_modules(inspect.getmodule(value) or module, seen)


def _behaviour(kind: type, settings: Mapping[str, Any]) -> list[str]:
    """Some of its values, which also show a change in a file or a variable that it reads."""
    probe = torch.linspace(0.01, 0.99, 32, dtype=torch.float64)
    with suppress(Exception):  # It may need more than a probe gives. Its source still counts.
        if issubclass(kind, Utility):
            return [f"{x:.6g}" for x in kind().value(10 ** (8 * probe - 3)).tolist()]
        if issubclass(kind, ElementModel):
            element: Any = build_kind(settings["hardware"], {}, ElementModel, "hardware")
            values = element.response(element.start(probe, 0.9 + 0.2 * probe), 1.1 - 0.2 * probe)
            return [f"{x:.6g}" for x in values.flatten().tolist()]
    return []
