"""An array with named axes, from which any realisations and receivers can be read."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from unfolded_isac.channels.files.search import stretched
from unfolded_isac.io.arrays.lazy import LazyArray, check_size

_ORDER = ("realisation", "receiver", "antenna", "subcarrier", "path", "element", "part", "single")


@dataclass(frozen=True)
class NamedAxes:
    """Axes of one name are merged, the first changing most slowly.

    There are more `names` than axes where MATLAB has dropped trailing axes of length 1.
    """

    array: LazyArray
    names: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape + (1,) * (len(self.names) - len(self.array.shape))

    def __str__(self) -> str:
        axes = (f"{name} {size}" for name, size in zip(self.names, self.shape, strict=True))
        return f"{self.array} as [{', '.join(axes)}]"

    def places(self, *names: str) -> list[int]:
        return [axis for name in names for axis, other in enumerate(self.names) if other == name]

    def size(self, *names: str) -> int:
        return math.prod(self.shape[axis] for axis in self.places(*names))

    def beside(
        self, array: LazyArray, needed: str, receivers: int | None = None
    ) -> "NamedAxes | None":
        """Another array, with some of these axes. It is repeated along the others."""
        shape = list(self.shape)
        if receivers is not None:
            for number, axis in enumerate(self.places("receiver")):
                shape[axis] = 1 if number else receivers
            # They are targets. Unless they have all axes, an antenna could not be told from one.
            for axis in self.places("antenna"):
                shape[axis] = array.shape[axis] if len(array.shape) == len(shape) else 1
        ranking = self.places(needed, "receiver", "subcarrier", "realisation", "element")
        found = stretched(array, tuple(shape), ranking)
        return None if found is None else replace(self, array=found)

    def read(
        self, rows: Sequence[int], receivers: Sequence[int]
    ) -> Complex[np.ndarray, "realisation subcarrier receiver antenna element"]:
        """Only the boxes that hold them are read. Paths stand in place of subcarriers."""
        inner = [self.size("antenna"), self.size("subcarrier", "path")]
        inner += [self.size("element"), self.size("part")]
        check_size(self.array.name, (len(rows), len(receivers), *inner), "Lower channels.count.")
        pairs = list(
            itertools.product(self._runs("realisation", rows), self._runs("receiver", receivers))
        )
        whole = {axis: slice(0, size) for axis, size in enumerate(self.shape)}
        boxes = [tuple((whole | x[2] | y[2]).values()) for x, y in pairs]
        fetched = self.array.fetch([box[: len(self.array.shape)] for box in boxes])
        found = np.empty((len(rows), len(receivers), *inner), complex)
        for (row, receiver), box, values in zip(pairs, boxes, fetched, strict=True):
            values = values.reshape([x.stop - x.start for x in box]).transpose(self.places(*_ORDER))
            count = math.prod(x.stop - x.start for x in row[2].values())
            found[row[0], receiver[0]] = values.reshape(count, -1, *inner)[row[1]][:, receiver[1]]
        joined = found[..., 0] + 1j * found[..., 1] if "part" in self.names else found[..., 0]
        return np.ascontiguousarray(np.moveaxis(joined, 3, 1))

    def _runs(
        self, name: str, indices: Sequence[int]
    ) -> list[tuple[slice, np.ndarray, dict[int, slice]]]:
        """For each run of consecutive indices: its place among them, in its box, and that box."""
        axes, values = self.places(name), np.asarray(indices)
        if not axes:
            return [(slice(None), np.zeros(len(values), int), {})]
        edges = [0, *(np.flatnonzero(np.diff(values) != 1) + 1), len(values)]
        runs = []
        for run in itertools.starmap(slice, itertools.pairwise(edges)):
            places = np.array(np.unravel_index(values[run], [self.shape[x] for x in axes]))
            low, high = places.min(1), places.max(1) + 1
            box = dict(zip(axes, map(slice, low.tolist(), high.tolist()), strict=True))
            runs.append((run, np.ravel_multi_index(tuple(places - low[:, None]), high - low), box))
        return runs
