"""The user's own files and classes behind some settings, so that a run resumes only unchanged."""

import ast
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from unfolded_isac.common.building import class_names
from unfolded_isac.common.resources import is_users_file
from unfolded_isac.io.cache import digest_of, fingerprint
from unfolded_isac.io.pattern_files.ports import files_near, stamp

_FOLDERS = ("path", "checkpoint", "estimator")
"""These settings may name a folder of inputs."""


def input_digests(settings: Mapping[str, Any]) -> dict[str, str]:
    """By the name of each file. One that is faulty is reported when it is used."""
    digests = {}
    for name, value in _texts(settings):
        with suppress(OSError, ValueError):
            path = Path(value).expanduser()
            if name == "patterns":
                digests[f"the patterns {value}"] = digest_of(
                    [(x.name, stamp(x)) for x in files_near(path)]
                )
            elif name not in ("output_dir", "label") and (
                path.is_file() or name.endswith(_FOLDERS)
            ):
                files = sorted(path.iterdir()) if path.is_dir() else [path]
                hashes = [(x.name, fingerprint(x)) for x in files if x.is_file()]
                digests[value] = digest_of(hashes)[:16]
    named = [
        *class_names(settings),
        *(x for name, x in _texts(settings) if name in ("loss", "metrics")),
    ]
    modules = {name: name.rpartition(".")[0] for name in named if "." in name}
    modules |= {x: x for name, x in _texts(settings) if name == "own_code"}
    for owner, module in modules.items():
        for label, path in _sources(module).items():
            digests[f"{label}, which {owner} uses"] = fingerprint(path)
    return digests


def _texts(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text in nested settings, with the last part of its setting's name."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _texts(entry, str(key))
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _texts(entry, name)
    elif isinstance(value, str) and value:
        yield name, value


def changed_input(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    return next((name for name in now if before.get(name, now[name]) != now[name]), None)


def _sources(root: str) -> dict[str, Path]:
    """The module's file, the user's modules that it imports, and the files that these name."""
    package, pending, seen, found = root.partition(".")[0], [root], set(), {}
    while pending:
        if (module := pending.pop()) in seen or (path := _file_of(module)) is None:
            continue
        seen.add(module)
        is_own = is_users_file(str(path)) or module.partition(".")[0] == package
        if not is_own or module.startswith("unfolded_isac"):
            continue
        found[f"the module {module}"] = path
        parent = module if path.stem == "__init__" else module.rpartition(".")[0]
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                pending += _imported_by(node, parent)
                found |= _named_by(node, path.parent)
    return found


def _file_of(module: str) -> Path | None:
    """It imports nothing: a function may import a module only when it is called."""
    if file := getattr(sys.modules.get(module), "__file__", None):
        return Path(file) if Path(file).is_file() else None
    spec, folders = None, None
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, folders)) is None:
            return None
        folders = list(spec.submodule_search_locations or ())
    return Path(spec.origin) if spec and spec.origin else None


def _imported_by(node: ast.AST, package: str) -> list[str]:
    if isinstance(node, ast.Import):
        return [x.name for x in node.names]
    if isinstance(node, ast.ImportFrom):
        with suppress(ImportError):
            module = resolve_name("." * node.level + (node.module or ""), package)
            return [module, *(f"{module}.{x.name}" for x in node.names)]
    return []


def _named_by(node: ast.AST, folder: Path) -> dict[str, Path]:
    """The file that a text in the source names, from here or from the source's folder."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        for path in (Path(node.value), folder / node.value):
            with suppress(OSError, ValueError):
                if path.is_file():
                    return {node.value: path}
    return {}
