"""Patterns that have been read once, on disk. Nothing is unpickled."""

import atexit
import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from unfolded_isac.atomic import replacing, write_json
from unfolded_isac.compiler.cache import cache_folder
from unfolded_isac.files.patterns.listing import Entry, stamp
from unfolded_isac.files.patterns.port import Summary, prepared
from unfolded_isac.version import __version__

MAX_BYTES = 2**34
"""Past this, the patterns that were used least recently are removed."""


@cache
def _writable(folder: Path) -> Path:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    warnings.warn(
        f"{folder} cannot be written, so each command reads the patterns again.", stacklevel=1
    )
    atexit.register(shutil.rmtree, temporary := mkdtemp(), ignore_errors=True)
    return Path(temporary)


def _path(key: object) -> Path:
    digest = hashlib.sha256(repr((key, __version__)).encode()).hexdigest()
    return _writable(cache_folder() / "patterns") / f"{digest}.npy"


def path_of(entry: Entry) -> Path:
    """A file that is edited or exported again has another time."""
    return _path((entry.name, [(stamp(x), x.stat().st_mtime_ns) for x in entry.files]))


def summary_at(path: Path) -> Summary | None:
    """None unless both of its files are whole."""
    with suppress(OSError, ValueError, TypeError, EOFError):
        summary = Summary(**json.loads(path.with_suffix(".json").read_bytes()))
        np.load(path, "r")
        os.utime(path)
        return summary
    return None


def stored(entry: Entry, path: Path) -> Summary:
    fields, summary = prepared(entry.read())
    _save(path, fields)
    write_json(path.with_suffix(".json"), asdict(summary))
    return summary


def remembered(key: object, make: Callable[[], np.ndarray]) -> np.ndarray:
    with suppress(OSError, ValueError, EOFError):
        return np.load(_path(key))
    _save(_path(key), values := make())
    return values


def _save(path: Path, values: np.ndarray) -> None:
    with replacing(path) as temporary:
        np.save(temporary, values, allow_pickle=False)


def trim() -> None:
    with suppress(OSError):
        files, size = [(x.stat(), x) for x in _path(None).parent.glob("[!.]*.npy")], 0
        for status, file in sorted(files, key=lambda x: -x[0].st_mtime_ns):
            if (size := size + status.st_size) > MAX_BYTES:
                file.unlink()
                file.with_suffix(".json").unlink(missing_ok=True)
