"""The numeric arrays in a .npy, .npz, .mat or HDF5 file, listed before any is read.

Formats are told apart by content. Shapes are as the file's author sees them, so in MATLAB's
order for a .mat of any version. Nothing is ever unpickled.
"""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_isac.errors import InputError
from unfolded_isac.files.matlab5 import variable_headers

MAX_ENTRIES = 2**26
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


@dataclass(frozen=True)
class Stored:
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    fetch: Callable[[], np.ndarray]

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}"

    def read(self) -> np.ndarray:
        _check_size(self.name, self.shape)
        return np.asarray(self.fetch())


@dataclass(frozen=True)
class Contents:
    """`is_matlab` files may have dropped trailing axes of length 1, and have at least two."""

    format: str
    arrays: dict[str, Stored]
    is_matlab: bool = False


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"{name} {list(shape)} is past the limit of {MAX_ENTRIES:,} entries.")


@contextmanager
def open_arrays(path: Path) -> Iterator[Contents]:
    """The file's arrays. Every error inside the block is reported under the file's name."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}.")
    with ExitStack() as stack:
        try:
            with _as_damage():
                contents = _listed(path, stack)
            yield contents
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # Each library has its own errors for a broken file.
        cause = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(f"the file is truncated or damaged ({cause}).") from None


def _listed(path: Path, stack: ExitStack) -> Contents:
    with path.open("rb") as stream:
        head = stream.read(520)
    if not head:
        raise InputError("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return _contents(".npy", _npy("array", lambda: path.open("rb")))
    if head.startswith(b"PK"):
        return _contents(".npz", _npz(stack.enter_context(zipfile.ZipFile(path))))
    if head[126:128] in (b"IM", b"MI") and head[512:] != _HDF5:
        return _contents("MATLAB v5", _matlab5(path), is_matlab=True)
    import h5py

    if h5py.is_hdf5(path):
        is_matlab = head.startswith(b"MATLAB")
        arrays = _hdf5("", stack.enter_context(h5py.File(path, "r")), is_matlab, ())
        return _contents("MATLAB v7.3" if is_matlab else "HDF5", arrays, is_matlab)
    if head.startswith(b"\x80"):
        raise _pickled("the file")
    if head.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format: save it with save -v7.")
    raise InputError("this is not a .npy, .npz, .mat (v5 or v7.3) or HDF5 file.")


def _contents(format: str, arrays: Iterator[Stored], is_matlab: bool = False) -> Contents:
    guarded = (Stored(x.name, x.shape, x.is_complex, _as_damage()(x.fetch)) for x in arrays)
    return Contents(format, {array.name: array for array in guarded}, is_matlab)


def _pickled(what: str) -> InputError:
    return InputError(f"{what} is a pickle, which could run code: save a numeric array.")


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether the order is Fortran's, and type. The stream is left at the data."""
    major, _ = np.lib.format.read_magic(stream)
    formats = np.lib.format
    return (formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0)(stream)


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> Iterator[Stored]:
    def fetch() -> np.ndarray:
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with opener() as stream:
        shape, _, dtype = read_npy_header(stream)
    if dtype.hasobject:
        raise _pickled(name)
    if dtype.kind in "iufc":
        yield Stored(name, shape, dtype.kind == "c", fetch)


def _npz(archive: zipfile.ZipFile) -> Iterator[Stored]:
    """Pickled members are passed over, unless the archive has nothing else."""
    found: list[Stored] = []
    refusal = None
    for member in archive.namelist():
        try:
            if member.endswith(".pkl"):
                raise _pickled(member)
            if member.endswith(".npy"):
                found += _npy(member.removesuffix(".npy"), partial(archive.open, member))
        except InputError as error:
            refusal = error
    if refusal and not any(array.is_complex for array in found):
        raise refusal
    yield from found


def _matlab5(path: Path) -> Iterator[Stored]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    headers = list(variable_headers(path))
    for (name, shape, kind), header in zip(whosmat(path, appendmat=False), headers, strict=True):
        if kind in _MATLAB_NUMBERS:
            yield Stored(name, shape, header.is_complex, partial(load, name))
        elif kind in ("cell", "struct"):
            # These have to be read to be listed, so their size is checked in bytes.
            if header.unpacked_bytes > 16 * MAX_ENTRIES:
                raise InputError(f"the {kind} {name} is past the limit of 1 GiB.")
            yield from _nested(name, load(name))


def _nested(name: str, value: Any) -> Iterator[Stored]:
    """Cells are named as in MATLAB, from 1: `H{2}`, `data.H`."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield Stored(name, value.shape, value.dtype.kind == "c", lambda: value)
    elif value.dtype.names or value.dtype.hasobject:
        for number, entry in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from _nested(f"{owner}.{field}", entry[field])
            if not value.dtype.names:
                yield from _nested(f"{name}{{{number}}}", entry)


def _hdf5(name: str, node: Any, is_matlab: bool, parents: tuple[Any, ...]) -> Iterator[Stored]:
    import h5py

    if node in parents:
        return
    if isinstance(node, h5py.Group):
        for key in node:
            # Links could lead to other files, and MATLAB keeps the insides of cells under #.
            is_own = isinstance(node.get(key, getlink=True), h5py.HardLink)
            if is_own and not key.startswith("#"):
                inner = f"{name}{'.' if is_matlab else '/'}{key}" if name else key
                yield from _hdf5(inner, node[key], is_matlab, (*parents, node))
    elif not isinstance(node, h5py.Dataset) or node.shape is None or node.external:
        return
    elif is_matlab and h5py.check_ref_dtype(node.dtype):
        _check_size(name, node.shape)
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _hdf5(f"{name}{{{number}}}", node.file[reference], True, (*parents, node))
    else:
        yield from _dataset(name, node, is_matlab)


def _dataset(name: str, node: Any, is_matlab: bool) -> Iterator[Stored]:
    fields = tuple(field.lower() for field in node.dtype.names or ())
    is_pair = fields in (("real", "imag"), ("re", "im"), ("r", "i"))
    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
    is_number = matlab_class in _MATLAB_NUMBERS and "MATLAB_empty" not in node.attrs

    def fetch() -> np.ndarray:
        values = np.asarray(node[()])
        if is_pair:
            real, imag = (values[field] for field in node.dtype.names)
            values = real + 1j * imag
        return values.T if is_matlab else values

    if is_number and (is_pair or node.dtype.kind in "iufc"):
        shape = node.shape[::-1] if is_matlab else node.shape
        yield Stored(name, shape, is_pair or node.dtype.kind == "c", fetch)
