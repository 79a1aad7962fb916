"""Compiled code on disk. No file is unpickled, and none runs under another key than its own."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from unfolded_isac.atomic import replacing

MAX_BYTES = 2**28
"""Past this, the files that were used least recently are removed."""
_COMPILED_FOLDERS = (
    "antennas",
    "compiled",
    "compiler",
    "networks",
    "physics",
    "problem",
    "structured",
)


def _source_digest() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in _COMPILED_FOLDERS:
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


SOURCE = _source_digest()
"""Of the formulas and of the compiler. It is taken on import, like the code that is running."""


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(base), "unfolded-isac")  # noqa: PTH111 Works without a home.


def _path(key: object) -> Path:
    return cache_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.bin"


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def load(key: object) -> bytes | None:
    """None if there is no such file, or if it is damaged."""
    path = _path(key)
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            with suppress(OSError):
                os.utime(path)
            return stored[32:]
    return None


def store(key: object, data: bytes) -> None:
    """Without a folder that can be written, compiling only takes longer."""
    path = _path(key)
    with suppress(OSError):
        with replacing(path) as temporary:
            temporary.write_bytes(_checksum(path, data) + data)
        files = [(x.stat(), x) for x in path.parent.glob("[!.]*.bin")]
        size = 0
        for status, file in sorted(files, key=lambda x: -x[0].st_mtime_ns):
            if (size := size + status.st_size) > MAX_BYTES:
                file.unlink()
