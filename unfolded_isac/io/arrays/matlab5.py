"""MATLAB's -v6 and -v7 files.

We list the variables ourselves: SciPy's list fails on a `string`, `datetime` or `table`, and does
not say which arrays are complex.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import MAX_ENTRIES, LazyArray

NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_COMPRESSED = 15
_NESTED_CLASSES, _NUMERIC_CLASSES, _OPAQUE_CLASS = (1, 2, 3), range(6, 16), 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


def variables(path: Path) -> Iterator[LazyArray | str]:
    """Every array, and the name of every object that only MATLAB can read."""
    with path.open("rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            span = (stream.tell() - 8, size + 8)
            if sum(span) > path.stat().st_size:
                raise EOFError("a variable runs past the end")
            start = stream.read(min(size, 4096))
            stream.seek(sum(span))
            is_packed = kind == _COMPRESSED
            head = zlib.decompressobj().decompress(start, 1024) if is_packed else tag + start
            yield from _variable(head, order, partial(_load, path, *span))


def _variable(head: bytes, order: str, load: Any) -> Iterator[LazyArray | str]:
    _, unpacked_bytes, _, _, flags = struct.unpack(f"{order}5I", head[:20])
    fields, kind = _fields(head[24:], order), flags & 0xFF
    if kind == _OPAQUE_CLASS:
        yield next(fields).decode("latin-1")
        return
    shape = tuple(np.frombuffer(next(fields), f"{order}i4").tolist())
    name = next(fields).decode("latin-1")  # The data of the objects have no name.
    if name and kind in _NUMERIC_CLASSES and not flags & _LOGICAL_FLAG:
        yield LazyArray.whole(name, shape, bool(flags & _COMPLEX_FLAG), partial(load, name))
    elif name and kind in _NESTED_CLASSES:
        if unpacked_bytes > 16 * MAX_ENTRIES:  # It has to be read to be listed.
            raise InputError(f"{name} is past the limit of 1 GiB: save it with -v7.3.")
        yield from _nested(name, load(name))


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    while True:
        kind, size = struct.unpack(f"{order}II", data[:8])
        is_short = kind >> 16  # Up to four bytes share their tag's eight.
        yield data[4 : 4 + (kind >> 16)] if is_short else data[8 : 8 + size]
        data = data[8 if is_short else 8 + size + -size % 8 :]


def _load(path: Path, start: int, size: int, name: str) -> np.ndarray:
    """SciPy sees this variable alone, so that no other can stop it."""
    from scipy.io import loadmat

    with path.open("rb") as stream:
        header = stream.read(128)
        stream.seek(start)
        return loadmat(io.BytesIO(header + stream.read(size)))[name]


def _nested(name: str, value: Any) -> Iterator[LazyArray | str]:
    """Named as in MATLAB, from 1: `H{2}`, `data.H`, `c(3).coeff`."""
    if type(value).__name__ == "MatlabOpaque":
        yield name
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind in "iufc":
        yield LazyArray.of(name, value)
    elif value.dtype.names or value.dtype.hasobject:
        for number, entry in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from _nested(f"{owner}.{field}", entry[field])
            if not value.dtype.names:
                yield from _nested(f"{name}{{{number}}}", entry)
