"""A channel file that has been understood."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfolded_isac.channels.base import ALL, Channels, Source, Supply
from unfolded_isac.channels.files.clutter import as_clutter, as_targets
from unfolded_isac.channels.files.problem_npz import is_own, own_channels
from unfolded_isac.channels.files.reader import Reader
from unfolded_isac.channels.files.search import stacks
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import naming
from unfolded_isac.io.arrays.contents import contents_of
from unfolded_isac.io.arrays.lazy import Contents

_MAX_DESCRIBED = 40


@dataclass(frozen=True)
class File(ChannelFile, Source):
    def open(self, system: System, contents: Contents | None = None) -> Supply:
        return self._open(system, contents or contents_of(self.file), Radar())

    def _open(self, system: System, contents: Contents, radar: Radar) -> Supply:
        """The seed and the split of a draw matter only to a pool."""
        with naming(self.file):
            if is_own(contents, self):
                channels = own_channels(contents, self, system, radar)
                size: int | None = len(channels)
                notes = ["an evaluation's problem, as it stands."]

                def draw(seed: int, split: str, rows: Sequence[int]) -> Channels:
                    return channels.take(rows)

            else:
                reader = Reader(contents, self, system, radar.scatterers)
                size, notes, draw = reader.size, [*reader.notes, reader.signs_note], reader.draw
            sample = draw(0, ALL, [0])
        system, band = sample.system, sample.frequencies_hz / 1e9
        edges = " to ".join(dict.fromkeys(f"{edge:.6g}" for edge in (band.min(), band.max())))
        counts = f"users {system.num_users}, subcarriers {system.num_subcarriers} at {edges} GHz."
        notes.insert(1, f"Realisations {size or 'drawn from a pool'}, {counts}")
        account = f"Read {self.path} ({contents.format}): " + "\n  ".join(notes)
        named = naming(self.file)(draw)
        return Supply(system, sample.frequencies_hz, named, size, self.file, account)

    def with_clutter(
        self, system: System, radar: Radar, contents: Contents | None = None
    ) -> Supply:
        if is_own(contents := contents or contents_of(self.file), self):
            return self._open(system, contents, radar)
        more, system = as_targets(self, system, radar)
        return as_clutter(more._open(system, contents, radar), radar)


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
    lines += [f"and {len(arrays) - _MAX_DESCRIBED} more"] if len(arrays) > _MAX_DESCRIBED else []
    lines += [f"{name}: an object that only MATLAB can read" for name in contents.objects]
    return "\n  ".join([f"{path} ({contents.format}) holds:", *lines])
