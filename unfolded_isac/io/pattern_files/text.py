"""HFSS's .ffd and CST's .ffs files. They are read block by block, and their heads by themselves."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.text import NUMBER, lines_of

MAX_SAMPLES = 2**23
"""Of one port: directions × frequencies."""
USUAL_FRAME = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0)


@dataclass(frozen=True)
class Raw:
    """A port's r·E as its file has it, in peak volts. Angles are in degrees.

    `powers_w` has the accepted and the incident power of each frequency, where the file states
    them. `frame` is CST's position, z axis and x axis.
    """

    fields: Complex[np.ndarray, "sample theta phi 2"]
    frequencies_hz: np.ndarray
    thetas: np.ndarray
    phis: np.ndarray
    powers_w: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    frame: tuple[float, ...] = USUAL_FRAME


class _Lines:
    """The lines that hold something, without CST's comments."""

    def __init__(self, path: Path) -> None:
        self.path, self.source = path, lines_of(path)

    def text(self) -> str:
        found = (line.partition("//")[0].strip() for line in self.source)
        if (line := next(filter(None, found), None)) is None:
            raise InputError("it is cut short.")
        return line

    def numbers(self, count: int, meaning: str) -> list[float]:
        line = self.text()
        if len(found := re.findall(NUMBER, _plain(line))) != count or line[0].isalpha():
            raise InputError(f"it has {line[:40]!r} in the place of {meaning}.")
        return [float(x) for x in found]

    def rows(self, count: int, width: int) -> np.ndarray:
        first = self.text()
        rest: Iterator[str] = map(_plain, self.source) if "," in first else self.source
        try:
            with warnings.catch_warnings(action="ignore"):  # Of empty lines.
                rows = np.loadtxt(chain([_plain(first)], rest), np.float32, max_rows=count, ndmin=2)
        except ValueError as error:
            cause = str(error).partition(";")[0].rstrip(".")
            raise InputError(f"it needs {count} rows of {width} numbers, but {cause}.") from None
        if rows.shape != (count, width) or not np.isfinite(rows).all():
            raise InputError(
                f"it is cut short or damaged: it needs {count} rows of {width} numbers."
            )
        return rows

    def finish(self) -> None:
        if any(line.partition("//")[0].strip() for line in islice(self.source, 100)):
            raise InputError("it has more rows than its head says.")


def _plain(line: str) -> str:
    """Commas may separate the numbers, or stand for decimal points."""
    return line.replace(",", " " if "." in line or " " not in line.strip() else ".")


def _checked(*counts: float) -> tuple[int, ...]:
    if min(counts) < 1 or np.prod(counts) > MAX_SAMPLES:
        raise InputError(
            f"it has {np.prod(counts):,.0f} directions × frequencies, and a port may have 1 to "
            f"{MAX_SAMPLES:,}. Export coarser angles, or fewer frequencies."
        )
    return tuple(map(int, counts))


def _ffd_head(lines: _Lines) -> tuple[list[np.ndarray], tuple[int, ...]]:
    spans = [lines.numbers(3, f"the first, the last and the count of {x}") for x in "θφ"]
    if not (found := re.fullmatch(r"(?i)frequencies\s+(\d+)", lines.text())):
        raise InputError("it names no frequency. Export it with a frequency for each pattern.")
    shape = _checked(int(found[1]), spans[0][2], spans[1][2])
    return [np.linspace(first, last, int(count)) for first, last, count in spans], shape


def _ffd(lines: _Lines) -> Raw:
    (thetas, phis), shape = _ffd_head(lines)
    fields, hertz = np.empty((*shape, 2), np.complex64), []
    for block in fields:
        if not (found := re.fullmatch(rf"(?i)frequency\s+({NUMBER})", line := lines.text())):
            raise InputError(f"it has {line[:40]!r} in the place of the next Frequency.")
        hertz.append(float(found[1].replace(",", ".")))
        block[:] = lines.rows(shape[1] * shape[2], 4).view(np.complex64).reshape(block.shape)
    return Raw(fields, np.array(hertz), thetas, phis)


def _ffs_head(lines: _Lines) -> tuple[tuple[float, ...], np.ndarray, tuple[int, ...]]:
    """The comments differ between programs, so only the order of the blocks counts."""
    version = lines.numbers(1, "the version")[0]
    if version < 3 or (kind := lines.text()).lower() != "farfield":
        found = f"version {version:g}" if version < 3 else kind[:40]
        raise InputError(f"it holds {found}. Export a far field source of version 3.")
    (count,) = _checked(*lines.numbers(1, "the number of frequencies"))
    frame = tuple(
        x for name in ("position", "z axis", "x axis") for x in lines.numbers(3, f"the {name}")
    )
    powers = np.reshape(
        [lines.numbers(1, "a power or a frequency") for _ in range(4 * count)], (-1, 4)
    )
    return frame, powers, _checked(count, *lines.numbers(2, "the counts of φ and θ"))


def _ffs(lines: _Lines) -> Raw:
    (frame, powers, shape), blocks = _ffs_head(lines), []
    for number in range(shape[0]):
        if number and lines.numbers(2, "the counts of φ and θ") != list(shape[1:]):
            raise InputError("its frequencies have different grids.")
        rows = lines.rows(shape[1] * shape[2], 6)
        rows = rows[np.lexsort((rows[:, 0], rows[:, 1]))].reshape(shape[2], shape[1], 6)
        phis, thetas = rows[0, :, 0], rows[:, 0, 1]
        if (rows[..., 0] != phis).any() or (rows[..., 1] != thetas[:, None]).any():
            raise InputError("its angles do not form the grid that its head gives.")
        blocks.append(np.ascontiguousarray(rows[..., 2:]).view(np.complex64))
    raw = Raw(np.stack(blocks), powers[:, 3], thetas.astype(float), phis.astype(float), frame=frame)
    return replace(raw, powers_w=powers[:, 1:3]) if (powers[:, 2] > 0).all() else raw


def _is_hfss(path: Path) -> bool:
    return path.suffix.lower() == ".ffd"


def count_samples(path: Path) -> int:
    """From the head alone."""
    return int(np.prod((_ffd_head if _is_hfss(path) else _ffs_head)(_Lines(path))[-1]))


def read_text(path: Path) -> Raw:
    raw = (_ffd if _is_hfss(path) else _ffs)(lines := _Lines(path))
    lines.finish()
    return raw
