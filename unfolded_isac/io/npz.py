"""Writing an .npz chunk by chunk, and reading one row of it, without holding it in memory."""

import math
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from unfolded_isac.io.arrays.npy import read_header


class NpzWriter:
    """Arrays that grow along their first axis, kept in nameless files beside the archive."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parts: dict[str, tuple[IO[bytes], dict[str, Any]]] = {}

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name, values in arrays.items():
            if name not in self._parts:
                header = np.lib.format.header_data_from_array_1_0(
                    np.empty_like(values[:0], order="C")
                )
                self._parts[name] = TemporaryFile(dir=self.path.parent), header  # noqa: SIM115
            stream, header = self._parts[name]
            stream.write(values.tobytes())
            header["shape"] = (header["shape"][0] + len(values), *values.shape[1:])

    def finish(self, whole: Mapping[str, Any]) -> None:
        """Write the archive, with some further arrays."""
        np.savez(self.path, allow_pickle=False, **whole)
        with zipfile.ZipFile(self.path, "a") as archive:
            for name, (stream, header) in self._parts.items():
                with stream, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    stream.seek(0)
                    shutil.copyfileobj(stream, member)


def read_row(path: Path, name: str, row: int) -> np.ndarray | None:
    """One realisation of an array, or None if the archive has no such array."""
    with zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            return None
        with archive.open(f"{name}.npy") as member:
            shape, _, dtype = read_header(member)
            size = math.prod(shape[1:]) * dtype.itemsize
            member.seek(row * size, 1)
            return np.frombuffer(member.read(size), dtype).reshape(shape[1:])
