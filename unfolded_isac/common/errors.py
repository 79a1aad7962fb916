"""The one error that bad input raises, and the checks that raise it."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfolded_isac.common.resources import is_users_file


class InputError(ValueError):
    """A setting or file cannot be used. The message names it and gives the cause."""


def check_range(name: str, value: float, low: float, high: float, hint: str = "") -> None:
    """Refuse a value outside [low, high], and NaN."""
    if not low <= value <= high:
        raise InputError(
            f"{name} must be between {low:.10g} and {high:.10g}, not {value}. {hint}".strip()
        )


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def nearest_hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, if one is near."""
    known = list(known)
    leaf = name.rpartition(".")[2]
    misplaced = [other for other in known if other.rpartition(".")[2] == leaf]
    nearest = misplaced or difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    return (
        f" Did you mean {' or '.join(sorted(set(nearest), reverse=True)[:3])}?" if nearest else ""
    )


def unknown_setting(name: str, known: Iterable[str]) -> InputError:
    return InputError(f"{name} is not a setting.{nearest_hint(name, known)}")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def last_line(error: BaseException) -> str:
    """Of another program's message, which ends with its cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" -")]
    return (lines or [type(error).__name__])[-1][:300]


def users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The calls in the user's own code on the way to the error."""
    return [x for x in traceback.extract_tb(error.__traceback__) if is_users_file(x.filename)]


def users_lines(error: BaseException) -> str:
    """The last of `users_frames`. Each begins a new line."""
    frames = users_frames(error)[-3:]
    return "".join(f"\n  {x.filename}, line {x.lineno}, in {x.name}: {x.line}" for x in frames)


def described(error: Exception) -> str:
    """For an error of any kind."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}{users_lines(error)}"


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Report every bad input inside the block under the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def what(value: Any) -> str:
    """For a message about a value that does not fit."""
    if hasattr(value, "is_complex"):  # A tensor. This module must not load PyTorch.
        return f"a {'complex' if value.is_complex() else 'real'} tensor {list(value.shape)}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(what, value))})"
    return "None" if value is None else f"a {type(value).__name__}"
