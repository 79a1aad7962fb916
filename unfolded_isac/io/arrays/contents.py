"""Telling the formats apart, by what a file holds and not by its name."""

import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.io.arrays import matlab5, npy, pytorch
from unfolded_isac.io.arrays.lazy import Contents, LazyArray, as_damage, pickled

_HDF5 = b"\x89HDF\r\n\x1a\n"


def contents_of(path: Path) -> Contents:
    """The arrays of a .npy, .npz, .mat, .pt or HDF5 file."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}.")
    with naming(path), as_damage():
        format, entries = _listed(path.absolute())
        found = list(entries)
    if format.endswith("in use"):
        warnings.warn(f"Another program has {path} open, so it may be incomplete.", stacklevel=2)
    arrays = (replace(x, fetch=as_damage()(x.fetch)) for x in found if isinstance(x, LazyArray))
    objects = tuple(x for x in found if isinstance(x, str))
    return Contents(format, {array.name: array for array in arrays}, objects)


def _listed(path: Path) -> tuple[str, Iterable[LazyArray | str]]:
    with path.open("rb") as stream:
        head = stream.read(520)
    if not head:
        raise InputError("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return ".npy", npy.single(path)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith("/data.pkl") for member in members):
            return "PyTorch", pytorch.tensors(path)
        return ".npz", npy.archived(path, members)
    if head[126:128] in (b"IM", b"MI") and head[512:] != _HDF5:
        return "MATLAB v5", matlab5.variables(path)
    from unfolded_isac.io.arrays import hdf5

    if hdf5.is_hdf5(path):
        is_matlab = head.startswith(b"MATLAB")
        format = ("MATLAB v7.3" if is_matlab else "HDF5") + (
            ", in use" if hdf5.is_locked(path) else ""
        )
        return format, hdf5.datasets(path, is_matlab)
    if head.startswith(b"\x80"):
        raise pickled("the file")
    if head.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format: save it with save -v7.")
    raise InputError("this is not a .npy, .npz, .mat (v5 or v7.3), .pt or HDF5 file.")
