"""The cache on disk, for compiled code and for patterns, and the hash of a file.

No file is unpickled, and none is served under another key than its own.
"""

import atexit
import hashlib
import os
import shutil
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

from unfolded_isac.io.atomic import replacing

_PIECE_BYTES = 2**16


def fingerprint(path: Path, whole_bytes: int = 2**31, pieces: int = 256) -> str:
    """Identifies a file's contents. Past `whole_bytes`, only evenly spaced pieces count."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        if size <= whole_bytes:
            return hashlib.file_digest(stream, "sha256").hexdigest()
        digest = hashlib.sha256(str(size).encode())
        for start in range(0, size, size // pieces):
            stream.seek(start)
            digest.update(stream.read(_PIECE_BYTES))
    return digest.hexdigest()


def digest_of(value: object) -> str:
    """Of anything whose `repr` says all about it."""
    return hashlib.sha256(repr(value).encode()).hexdigest()


@cache
def _writable(folder: Path) -> Path:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    warnings.warn(f"The cache {folder} cannot be written, so each command is slower.", stacklevel=1)
    atexit.register(shutil.rmtree, temporary := mkdtemp(), ignore_errors=True)
    return Path(temporary)


@dataclass(frozen=True)
class DiskCache:
    """A folder of the cache. Past `max_bytes`, the files that were used least recently go."""

    name: str
    max_bytes: int

    @property
    def folder(self) -> Path:
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        return Path(os.path.expanduser(base), "unfolded-isac", self.name)  # noqa: PTH111

    def path(self, key: object, suffix: str = ".bin") -> Path:
        """A folder that cannot be written is still read."""
        path = self.folder / (digest_of(key) + suffix)
        with suppress(OSError):
            if path.is_file():
                return path
        return _writable(self.folder) / path.name

    def load(self, key: object) -> bytes | None:
        """None if there is no such file, or if it is damaged."""
        with suppress(OSError):
            stored = (path := self.path(key)).read_bytes()
            if stored[:32] == _checksum(path, stored[32:]):
                self.mark_used(path)
                return stored[32:]
        return None

    def store(self, key: object, data: bytes) -> None:
        """On a full disk, the work is only done again next time."""
        with suppress(OSError), replacing(path := self.path(key)) as temporary:
            temporary.write_bytes(_checksum(path, data) + data)

    def mark_used(self, path: Path) -> None:
        with suppress(OSError):
            os.utime(path)

    def trim(self) -> None:
        with suppress(OSError):
            files, size = [(x.stat(), x) for x in self.folder.glob("[!.]*.*")], 0
            for status, file in sorted(files, key=lambda x: -x[0].st_mtime_ns):
                if (size := size + status.st_size) > self.max_bytes:
                    file.unlink()


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()
