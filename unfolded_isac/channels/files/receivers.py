"""Which of a file's receivers are the users and the targets of each realisation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from unfolded_isac.channels.base import ALL, SPLITS, part_of
from unfolded_isac.channels.files.layout import NamedAxes
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError, check_range

_SNAPSHOT_TRIES = 20
Pick = tuple[Sequence[int], Sequence[int]]
"""Some of the file's realisations, and the receivers to take from each."""


def targets_among_receivers(settings: ChannelFile, system: System) -> tuple[int, ...]:
    if settings.target is None or settings.target_variable or settings.target_position_m:
        return ()
    if settings.target == -1:
        return tuple(range(-system.num_targets, 0))
    return (settings.target,) if isinstance(settings.target, int) else settings.target


def chosen_receivers(settings: ChannelFile, system: System, count: int) -> tuple[list[int], int]:
    """The users, then the targets; and how many are users."""

    def indices(setting: str, values: Sequence[int]) -> list[int]:
        for value in values:
            hint = f"The file has {count} receivers, counted from 0."
            check_range(setting, value, -count, count - 1, hint)
        if len({value % count for value in values}) < len(values):
            raise InputError(f"{setting} names a receiver twice.")
        return [value % count for value in values]

    targets = indices("channels.target", targets_among_receivers(settings, system))
    if settings.users is None:
        check_range(
            "the number of receivers", count, 1, 128 + len(targets),
            "Draw users from them with channels.pool=true, or choose with channels.users.",
        )  # fmt: skip
        users = [receiver for receiver in range(count) if receiver not in targets]
    else:
        users = indices("channels.users", settings.users)
    if not users:
        raise InputError(
            "a user and a target are needed. See channels.axes, channels.users and channels.target."
        )
    return users + targets, len(users)


def checked_antennas(count: int, system: System) -> int:
    """A file's number of antennas for each user. The setting must be the same, or its default."""
    if system.user_antennas not in (1, count):
        raise InputError(
            f"system.user_antennas is {system.user_antennas}, but its users have {count}."
            + (" Name their axis antenna in channels.axes." if count == 1 else "")
        )
    return count


@dataclass(frozen=True)
class Pool:
    """Draws `needed` receivers for each realisation, and reads only those that it tries.

    Which receiver belongs to which split does not depend on the seed, so a model's test channels
    stay unseen under any seed.
    """

    layout: NamedAxes
    needed: int
    _is_blocked: dict[tuple[int, int], bool] = field(default_factory=dict)

    def picks(self, seed: int, split: str, rows: Sequence[int]) -> list[Pick]:
        order = np.random.default_rng(0).permutation(self.layout.size("receiver"))
        part = part_of(len(order), split)
        streams = (np.random.default_rng([seed, (*SPLITS, ALL).index(split), i]) for i in rows)
        return [self._pick(x, order[part.start : part.stop], split) for x in streams]

    def _pick(self, stream: np.random.Generator, members: np.ndarray, split: str) -> Pick:
        snapshots = self.layout.size("realisation")
        for _ in range(min(snapshots, _SNAPSHOT_TRIES)):
            row, found = int(stream.integers(snapshots)), []
            for receiver in _shuffled(stream, members):
                if (row, receiver) not in self._is_blocked:
                    self._is_blocked[row, receiver] = not self.layout.read([row], [receiver]).any()
                found += [] if self._is_blocked[row, receiver] else [receiver]
                if len(found) == self.needed:
                    return [row], found
        where = "the pool" if split == ALL else f"the pool's {split} part"
        raise InputError(
            f"channels.pool: a realisation needs {self.needed} receivers, but {where} has "
            f"{len(found)} that are not all zero. Lower system.num_users."
        )


def _shuffled(stream: np.random.Generator, members: np.ndarray) -> Iterator[int]:
    """A few first, since shuffling a large pool for each realisation would be slow."""
    first = stream.choice(members, min(len(members), 256), replace=False)
    yield from first.tolist()
    yield from stream.permutation(np.setdiff1d(members, first)).tolist()
