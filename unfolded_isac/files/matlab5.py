"""What SciPy does not tell about a MATLAB v5 variable without reading all of it."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_COMPRESSED = 15
_COMPLEX_FLAG = 0x800


class Header(NamedTuple):
    unpacked_bytes: int
    is_complex: bool


def variable_headers(path: Path) -> Iterator[Header]:
    """One for each variable, in the order of `scipy.io.whosmat`."""
    with path.open("rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end = stream.tell() + size
            if end > path.stat().st_size:
                raise EOFError("a variable runs past the end")
            start = stream.read(min(size, 4096))
            head = (
                zlib.decompressobj().decompress(start, 20) if kind == _COMPRESSED else tag + start
            )
            _, unpacked, _, _, flags = struct.unpack(f"{order}5I", head[:20])
            yield Header(unpacked, bool(flags & _COMPLEX_FLAG))
            stream.seek(end)
