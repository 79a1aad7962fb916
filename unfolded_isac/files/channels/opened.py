"""A channel file that has been understood, and the function that loads one."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.files.channels.own import is_own, own_channels
from unfolded_isac.files.channels.reader import Reader
from unfolded_isac.files.channels.receivers import ALL, part_of
from unfolded_isac.files.channels.search import stacks
from unfolded_isac.files.channels.settings import ChannelFile
from unfolded_isac.files.containers.contents import contents_of
from unfolded_isac.files.containers.stored import Contents
from unfolded_isac.physics.channels import GENERATED, MAX_REALISATIONS, MAX_SEED, SPLITS, Channels
from unfolded_isac.physics.system import System
from unfolded_isac.settings.building import build
from unfolded_isac.settings.errors import InputError, check_choice, check_range, naming

_HASHED_BYTES, _HASHED_PIECES = 2**31, 256
_MAX_DESCRIBED = 40


@dataclass(frozen=True)
class OpenedFile:
    """`system` has the file's counts and band. `size` is None for a pool, which has no end."""

    system: System
    frequencies_hz: np.ndarray
    size: int | None
    account: str
    draw: Callable[[int, str, Sequence[int]], Channels]
    """Channels for a seed, a split and some rows. The first two matter only to a pool."""

    @classmethod
    def of(
        cls, settings: ChannelFile, system: System, contents: Contents | None = None
    ) -> "OpenedFile":
        contents = contents or contents_of(settings.file)
        with naming(settings.file):
            if is_own(contents, settings):
                channels = own_channels(contents, settings, system)
                size: int | None = len(channels)
                notes = ["an evaluation's problem, as it stands."]

                def draw(seed: int, split: str, rows: Sequence[int]) -> Channels:
                    return channels.take(rows)

            else:
                reader = Reader(contents, settings, system)
                size, notes, draw = reader.size, [*reader.notes, reader.signs_note], reader.draw
            sample = draw(0, ALL, [0])
        system, band = sample.system, sample.frequencies_hz / 1e9
        edges = " to ".join(dict.fromkeys(f"{edge:.6g}" for edge in (band.min(), band.max())))
        counts = f"users {system.num_users}, subcarriers {system.num_subcarriers} at {edges} GHz."
        notes.insert(1, f"Realisations {size or 'drawn from a pool'}, {counts}")
        account = f"Read {settings.path} ({contents.format}): " + "\n  ".join(notes)
        return cls(system, sample.frequencies_hz, size, account, naming(settings.file)(draw))

    def rows(self, split: str) -> range:
        if self.size is None:
            return range(GENERATED["test" if split == ALL else split])
        if self.size < 3 and split != ALL:
            raise InputError(
                f"channels.path has {self.size} realisations. Training needs 3 or more, to keep "
                "validation and test apart. For many receivers, see channels.pool."
            )
        return part_of(self.size, split)

    def counted(self, rows: range, count: int | None) -> range:
        """The first `count` of the rows. A pool has as many as are asked for."""
        if count is None or self.size is None:
            return rows if count is None else range(count)
        if count > len(rows):
            raise InputError(
                f"channels.count is {count}, but channels.path has {len(rows)} realisations "
                "for this."
            )
        return rows[:count]


def fingerprint(path: Path) -> str:
    """Identifies a file's contents. Of a very large file, only evenly spaced pieces count."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        if size <= _HASHED_BYTES:
            return hashlib.file_digest(stream, "sha256").hexdigest()
        digest = hashlib.sha256(str(size).encode())
        for start in range(0, size, size // _HASHED_PIECES):
            stream.seek(start)
            digest.update(stream.read(2**16))
    return digest.hexdigest()


def description(path: Path) -> str:
    """A line for each array of a file. Numbered arrays share one."""
    contents = contents_of(path)
    arrays = list(contents.arrays.values())
    if len(arrays) > _MAX_DESCRIBED:
        arrays = [*stacks(contents).values(), *arrays]
    lines = [
        f"{x} {'complex' if x.is_complex else 'real'}"
        + (f" = {x.read().item():g}" if x.size == 1 else "")
        for x in arrays[:_MAX_DESCRIBED]
    ]
    lines += [f"and {len(arrays) - _MAX_DESCRIBED} more"] * (len(arrays) > _MAX_DESCRIBED)
    lines += [f"{name}: an object that only MATLAB can read" for name in contents.objects]
    return "\n  ".join([f"{path} ({contents.format}) holds:", *lines])


def load_channels(
    path: str | Path,
    system: System | None = None,
    *,
    count: int | None = None,
    split: str | None = None,
    seed: int = 0,
    **settings: Any,
) -> Channels:
    """Channels from a file. `settings` are those of `channels=file`, such as `axes=[...]`.

    By default it is the whole file, or 100 realisations of a pool, which `seed` draws. `split`
    takes only the `train`, `validation` or `test` part.
    """
    check_choice("split", split or SPLITS[0], SPLITS)
    check_range("count", 1 if count is None else count, 1, MAX_REALISATIONS)
    check_range("seed", seed, 0, MAX_SEED)
    source = build(ChannelFile, {"path": str(path), **settings}, "channels")
    opened, split = OpenedFile.of(source, system or System()), split or ALL
    return opened.draw(seed, split, opened.counted(opened.rows(split), count))
