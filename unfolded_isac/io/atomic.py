"""Writing files so that an interrupt loses nothing and leaves nothing half written."""

import errno
import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from filelock import FileLock, Timeout

from unfolded_isac.common.errors import InputError

LOCK = ".lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        with writing(path):
            yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The error of a full disk names no file, and PyTorch wraps it in another."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError) or cause.errno not in _NO_ROOM or cause.filename:
            raise
        raise OSError(cause.errno, cause.strerror, str(path)) from None


class InUse(InputError):
    """Another process holds the lock."""


@contextmanager
def locked(folder: Path, name: str = LOCK) -> Iterator[None]:
    """One run at a time writes in a folder. A killed run's lock is free at once."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / name
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, timeout=0))
            if not path.exists():  # Its last owner has just removed it, so it excludes nobody.
                raise Timeout(str(path))
        except Timeout:
            raise InUse(
                f"another run is writing in {folder}. Wait for it, or choose another output_dir."
            ) from None
        except NotImplementedError:
            pass  # This file system has no locks.
        try:
            yield
        finally:
            with suppress(OSError):  # Windows keeps a file that is open.
                path.unlink()


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A hidden folder for the block, which holds the parent's lock. It removes earlier ones."""
    with locked(parent):
        for abandoned in parent.glob(f"{prefix}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        folder = Path(mkdtemp(prefix=prefix, dir=parent))
        try:
            with writing(parent):
                yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, values: Any) -> None:
    """JSON has no infinity. As the text "inf", a setting reads back as it was given."""
    strict = json.loads(json.dumps(values), parse_constant=lambda name: str(float(name)))
    write_text(path, json.dumps(strict, indent=1, ensure_ascii=False) + "\n")


def output_folder(output_dir: str | None, command: str) -> Path:
    """The folder that the setting names, or a new one in `runs/`. It is not created yet."""
    if output_dir is None:
        return Path("runs", f"{command}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}")
    if not output_dir:
        raise InputError("output_dir is empty.")
    folder = Path(output_dir).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"output_dir: {nearest} is a file, not a folder.")
    return folder


def refuse_to_overwrite(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path} already exists. Choose another output_dir, or set overwrite=true."
            )
