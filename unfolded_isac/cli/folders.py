"""The folder of a run that names none: a new one, unless the same command was cut short."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from unfolded_isac.atomic import output_folder

MARKER = ".unfinished"


@contextmanager
def resumable_folder(command: str, arguments: list[str]) -> Iterator[Path]:
    """It keeps a marker until the block succeeds, and a lock on that while the block runs."""
    key = _key(arguments)
    for path in sorted(Path("runs").glob(f"{command}-*/{MARKER}"), reverse=True):
        stream = path.open("r+")
        if stream.read() == key and _lock(stream):
            print(f"Resuming the unfinished run in {path.parent}. Set output_dir for a new one.")
            break
        stream.close()
    else:
        path = output_folder(None, command) / MARKER
        path.parent.mkdir(parents=True)
        stream = path.open("w")
        _lock(stream)
        stream.write(key)
        stream.flush()
    is_finished = False
    try:
        with stream:
            yield path.parent
        is_finished = True
    finally:
        if is_finished or list(path.parent.iterdir()) == [path]:
            path.unlink()
            with suppress(OSError):  # They stay if they hold anything.
                path.parent.rmdir()
                path.parent.parent.rmdir()


def _key(arguments: list[str]) -> str:
    """Of the command line, and of the YAML files that it names."""
    digest = hashlib.sha256(repr(arguments).encode())
    for name in re.findall(r"[^\s=,\['\"]+\.ya?ml", " ".join(arguments)):
        with suppress(OSError):
            digest.update(Path(name).read_bytes())
    return digest.hexdigest()


def _lock(stream: IO[str]) -> bool:
    """False if the run is still going. Where files cannot be locked, it counts as cut short."""
    try:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return True
    return True
