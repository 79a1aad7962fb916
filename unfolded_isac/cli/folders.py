"""The folder of a run that names none: a new one, unless the same command was cut short."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from unfolded_isac.io.atomic import InUse, locked, output_folder

MARKER = ".unfinished"
_CLAIM = ".unfinished.lock"


@contextmanager
def resumable_folder(command: str, arguments: list[str]) -> Iterator[Path]:
    """It keeps a marker until the block succeeds, and a lock while the block runs."""
    key, is_finished, folder = _key(arguments), False, None
    with ExitStack() as stack:
        stack.callback(lambda: _remove_if_empty(folder))
        if folder := _unfinished(command, key, stack):
            print(f"Resuming the unfinished run in {folder}. Set output_dir for a new one.")
        else:
            stack.enter_context(locked(folder := output_folder(None, command), _CLAIM))
            (folder / MARKER).write_text(key)
        try:
            yield folder
            is_finished = True
        finally:
            if is_finished or {x.name for x in folder.iterdir()} <= {MARKER, _CLAIM}:
                (folder / MARKER).unlink()


def _unfinished(command: str, key: str, stack: ExitStack) -> Path | None:
    """The latest folder of this command that no run holds. It is then held until `stack` ends."""
    for marker in sorted(Path("runs").glob(f"{command}-*/{MARKER}"), reverse=True):
        with suppress(InUse, FileNotFoundError):
            if marker.read_text() == key:
                stack.enter_context(locked(marker.parent, _CLAIM))
                return marker.parent
    return None


def _remove_if_empty(folder: Path | None) -> None:
    with suppress(OSError):
        if folder is not None:
            folder.rmdir()
            folder.parent.rmdir()


def _key(arguments: list[str]) -> str:
    """Of the command line, and of the YAML files that it names."""
    digest = hashlib.sha256(repr(arguments).encode())
    for name in re.findall(r"[^\s=,\['\"]+\.ya?ml", " ".join(arguments)):
        with suppress(OSError):
            digest.update(Path(name).read_bytes())
    return digest.hexdigest()
