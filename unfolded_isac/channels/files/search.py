"""Finding an array in a file, and making one array from several."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import Box, Contents, LazyArray, listing

_LAST_INDEX = re.compile(r"(.*)[{(](\d+)[})](.*)")


@dataclass(frozen=True)
class Stack(LazyArray):
    """Numbered arrays, such as `user{j}.channel`, as one array whose first axis counts them.

    They are padded with zeros. `ragged` has the axes along which they differ.
    """

    ragged: frozenset[int] = frozenset()


def leaf(name: str) -> str:
    """The last part of a name, in lower case."""
    return re.split(r"[./@]", name)[-1].lower()


def stacks(contents: Contents) -> dict[str, LazyArray]:
    """Each under the name of its members without their number: `user.channel`."""
    families = defaultdict(list)
    for name, array in contents.arrays.items():
        if match := _LAST_INDEX.fullmatch(name):
            families[match[1] + match[3]].append(array)
    return {name: _stacked(name, members) for name, members in families.items() if members[1:]}


def _stacked(name: str, members: list[LazyArray]) -> Stack:
    rank = max(len(member.shape) for member in members)
    shapes = np.array([x.shape + (1,) * (rank - len(x.shape)) for x in members], int)
    shape = shapes.max(0)
    ragged = np.flatnonzero((shapes[shapes.all(1)] != shape).any(0)) + 1

    def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
        found = [np.zeros([x.stop - x.start for x in box], kind) for box in boxes]
        for values, (numbers, *box) in zip(found, boxes, strict=True):
            for row, member, sizes in zip(values, members[numbers], shapes[numbers], strict=True):
                own = [slice(x.start, min(x.stop, n)) for x, n in zip(box, sizes, strict=True)]
                lengths = [x.stop - x.start for x in own]
                if min(lengths, default=1) > 0:
                    part = member.fetch([tuple(own[: len(member.shape)])])[0]
                    row[*map(slice, lengths)] = part.reshape(lengths)
        return found

    kind = complex if any(member.is_complex for member in members) else float
    size = (len(members), *shape.tolist())
    return Stack(name, size, kind is complex, fetch, frozenset(ragged.tolist()))


def named(contents: Contents, name: str, setting: str) -> LazyArray:
    """The array of that name, or the only one whose name ends so."""
    if found := contents.arrays.get(name) or contents.arrays.get(name.lstrip("/")):
        return found
    wanted = re.sub(r"[{(][a-z:][})]", "", name)  # user{j}.channel
    for arrays in (stacks(contents), contents.arrays):
        ending = [
            x for key, x in arrays.items() if re.search(rf"(^|[./@]){re.escape(wanted)}$", key)
        ]
        if len(ending) == 1:
            return ending[0]
        if ending:
            raise InputError(f"{setting} is {name!r}, which could be {listing(ending)}.")
    raise InputError(f"{setting} is {name!r}, but the file has {contents}.")


def complex_of(real: LazyArray, imaginary: LazyArray) -> LazyArray:
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise InputError(f"{real} and {imaginary} must be real and of one shape.")

    def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
        pairs = zip(real.fetch(boxes), imaginary.fetch(boxes), strict=True)
        return [x + 1j * y.astype(float) for x, y in pairs]

    return LazyArray(f"{real.name} + j {imaginary.name}", real.shape, True, fetch)


def stretched(array: LazyArray, shape: tuple[int, ...], ranking: Sequence[int]) -> LazyArray | None:
    """The array repeated to this shape, if its axes are some of those, in the same order.

    Where that is possible in several ways, it takes the axes that come first in `ranking`.
    """
    own = [axis for axis, size in enumerate(array.shape) if size != 1]
    ways = [
        places
        for places in itertools.combinations(range(len(shape)), len(own))
        if all(shape[place] == array.shape[axis] for place, axis in zip(places, own, strict=True))
        and (ranking[0] in places or shape[ranking[0]] == 1)
    ]
    if not ways:
        return None
    places = max(ways, key=lambda way: [axis in way for axis in ranking])
    place_of = dict(zip(own, places, strict=True))

    def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
        axes = range(len(array.shape))
        cut = [tuple(x[place_of[i]] if i in own else slice(0, 1) for i in axes) for x in boxes]
        found = []
        for box, values in zip(boxes, array.fetch(cut), strict=True):
            lengths = [x.stop - x.start for x in box]
            kept = [size if axis in places else 1 for axis, size in enumerate(lengths)]
            found.append(np.broadcast_to(values.reshape(kept), lengths))
        return found

    return LazyArray(array.name, shape, array.is_complex, fetch)
