"""HDF5, and MATLAB's -v7.3 files, which are HDF5 with the axes reversed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import Box, LazyArray, check_size
from unfolded_isac.io.arrays.matlab5 import NUMBERS

is_hdf5 = h5py.is_hdf5
Route = tuple[Any, ...]
"""The names and references that lead from the root to a node."""


def is_locked(path: Path) -> bool:
    """Whether another program has the file open for writing."""
    try:
        h5py.File(path, "r").close()
    except OSError as error:
        return "to lock" in str(error) or "already open for write" in str(error)
    return False


def _opened(path: Path) -> Any:
    for options in ({}, {"locking": False}, {"locking": False, "swmr": True}):
        try:
            return h5py.File(path, "r", **options)
        except OSError:
            if not is_locked(path):
                raise
    raise InputError("another program has the file open for writing: close it there.")


def datasets(path: Path, is_matlab: bool) -> list[LazyArray | str]:
    try:
        with _opened(path) as file:
            return list(_Walk(path, is_matlab).below("", file, (), ()))
    except (OSError, RuntimeError, KeyError):
        if is_locked(path):
            raise InputError("another program is still writing it: close it there.") from None
        raise


@dataclass(frozen=True)
class _Walk:
    path: Path
    is_matlab: bool

    def below(
        self, name: str, node: Any, route: Route, parents: tuple[Any, ...]
    ) -> Iterator[LazyArray | str]:
        if node in parents:
            return
        parents = (*parents, node)
        if "MATLAB_object_decode" in node.attrs:
            yield name
        elif isinstance(node, h5py.Group):
            for key in node:
                # Links could lead to other files, and MATLAB keeps the insides of cells under #.
                if isinstance(node.get(key, getlink=True), h5py.HardLink) and key[0] != "#":
                    inner = f"{name}{'.' if self.is_matlab else '/'}{key}" if name else key
                    yield from self.below(inner, node[key], (*route, key), parents)
        elif not isinstance(node, h5py.Dataset) or node.shape is None or node.external:
            return
        elif self.is_matlab and h5py.check_ref_dtype(node.dtype):
            check_size(name, node.shape)
            owner, _, field = name.rpartition(".")
            is_field = owner and "MATLAB_class" not in node.attrs  # Of an array of structs.
            for number, reference in enumerate(node[()].ravel(), 1):
                inner = f"{owner}({number}).{field}" if is_field else f"{name}{{{number}}}"
                yield from self.below(inner, node.file[reference], (reference,), parents)
        else:
            yield from self._dataset(name, node, route)
        for key in () if self.is_matlab else node.attrs:
            stored = node.attrs.get_id(key)
            if stored.dtype.kind in "iuf" and stored.shape is not None:
                yield LazyArray.of(f"{name}@{key}", np.asarray(node.attrs[key]))

    def _dataset(self, name: str, node: Any, route: Route) -> Iterator[LazyArray]:
        parts: tuple[str, ...] = node.dtype.names or ()
        is_pair = tuple(x.lower() for x in parts) in (("real", "imag"), ("re", "im"), ("r", "i"))
        matlab_class = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        order = -1 if self.is_matlab else 1

        def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
            with _opened(self.path) as file:
                dataset = reduce(lambda group, key: group[key], route, file)
                _check_sources(name, dataset, self.path)
                found = [np.asarray(dataset[box[::order]]) for box in boxes]
            found = [x[parts[0]] + 1j * x[parts[1]] if is_pair else x for x in found]
            return [x.T if self.is_matlab else x for x in found]

        if "MATLAB_empty" in node.attrs:
            yield LazyArray.of(name, np.zeros((0, 0)))
        elif matlab_class in NUMBERS and (is_pair or node.dtype.kind in "iufc"):
            yield LazyArray(name, node.shape[::order], is_pair or node.dtype.kind == "c", fetch)


def _check_sources(name: str, dataset: Any, path: Path) -> None:
    """HDF5 reads the missing part of a virtual dataset as zeros, and says nothing."""
    if not dataset.is_virtual:
        return
    covered = 0
    for source in dataset.virtual_sources():
        given = Path(path.name if source.file_name == "." else source.file_name)
        places = (path.parent / given, path.parent / given.name, given)
        place = next((x for x in places if x.is_file() and is_hdf5(x)), None)
        if place is not None:
            with _opened(place) as file:
                if source.dset_name in file:
                    covered += min(source.vspace.get_select_npoints(), file[source.dset_name].size)
                    continue
        raise InputError(
            f"{name} is a virtual dataset, and its part {source.dset_name} in {given} is missing."
        )
    if covered < dataset.size:
        raise InputError(f"{name} is a virtual dataset, and its parts fill only some of it.")
