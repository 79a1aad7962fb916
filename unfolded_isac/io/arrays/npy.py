"""NumPy's .npy and .npz."""

import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unfolded_isac.io.arrays.lazy import Box, LazyArray, pickled


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether the order is Fortran's, and type. The stream is left at the data."""
    formats = np.lib.format
    major, _ = formats.read_magic(stream)
    return (formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0)(stream)


def single(path: Path) -> Iterator[LazyArray]:
    with path.open("rb") as stream:
        shape, is_fortran, dtype = read_header(stream)
        start = stream.tell()
    if dtype.hasobject:
        raise pickled("the file")

    def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
        return [_read_box(path, start, dtype, shape, is_fortran, box) for box in boxes]

    if dtype.kind in "iufc":
        array = LazyArray("array", shape, dtype.kind == "c", fetch)
        if path.stat().st_size < start + array.size * dtype.itemsize:
            raise EOFError("the array runs past the end")
        yield array


def _read_box(
    path: Path, start: int, dtype: np.dtype, shape: tuple[int, ...], is_fortran: bool, box: Box
) -> np.ndarray:
    """Maps only the slab that holds the box, since a cluster may limit the address space too."""
    if is_fortran:
        return _read_box(path, start, dtype, shape[::-1], False, box[::-1]).T
    if not shape:
        return np.fromfile(path, dtype, 1, offset=start).reshape(())
    first, count, row = box[0].start, box[0].stop - box[0].start, int(np.prod(shape[1:]))
    start += first * row * dtype.itemsize
    if count == 1:
        return _read_box(path, start, dtype, shape[1:], False, box[1:])[None]
    if not count * row:
        return np.empty((count, *shape[1:]), dtype)
    return np.array(np.memmap(path, dtype, "r", start, (count, *shape[1:]))[:, *box[1:]])


def archived(path: Path, members: list[str]) -> list[LazyArray]:
    """Pickled members are passed over, unless the archive has no complex array."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    found, pickles = [], [member for member in members if member.endswith(".pkl")]
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in members if member.endswith(".npy")):
            name = member.removesuffix(".npy")
            with archive.open(member) as stream:
                shape, _, dtype = read_header(stream)
            if dtype.hasobject:
                pickles.append(name)
            elif dtype.kind in "iufc":
                found.append(LazyArray.whole(name, shape, dtype.kind == "c", partial(load, member)))
    if pickles and not any(array.is_complex for array in found):
        raise pickled(pickles[0])
    return found
