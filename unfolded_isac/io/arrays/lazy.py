"""An array that has not been read yet, and the errors of reading one."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from unfolded_isac.common.errors import InputError

MAX_ENTRIES = 2**26
"""The most that is held in memory at once."""
_MAX_LISTED = 12
Box = tuple[slice, ...]
"""A start and a stop for each axis."""
Fetch = Callable[[Sequence[Box]], list[np.ndarray]]


@dataclass(frozen=True)
class LazyArray:
    """`fetch` gives some boxes of the array. It leaves no file open."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    fetch: Fetch

    @classmethod
    def whole(
        cls, name: str, shape: tuple[int, ...], is_complex: bool, load: Callable[[], np.ndarray]
    ) -> "LazyArray":
        """An array of a format that cannot be read in parts. It is loaded once."""
        loaded = cache(load)

        def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
            check_size(name, shape, "Save it as .npy or HDF5, which are read in parts.")
            return [np.asarray(loaded()[box]) for box in boxes]

        return cls(name, shape, is_complex, fetch)

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "LazyArray":
        return cls.whole(name, values.shape, values.dtype.kind == "c", lambda: values)

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> np.ndarray:
        check_size(self.name, self.shape)
        return self.fetch([tuple(slice(0, size) for size in self.shape)])[0]


@dataclass(frozen=True)
class Contents:
    """`objects` are the variables of a MATLAB file that only MATLAB can read."""

    format: str
    arrays: dict[str, LazyArray]
    objects: tuple[str, ...] = ()

    @property
    def is_matlab(self) -> bool:
        """MATLAB drops trailing axes of length 1, down to two."""
        return self.format.startswith("MATLAB")

    def __str__(self) -> str:
        objects = f"; only MATLAB can read {', '.join(self.objects)}" if self.objects else ""
        return listing(self.arrays.values()) + objects


def listing(arrays: Iterable[LazyArray]) -> str:
    shown = [str(array) for array in arrays]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return (", ".join(shown[:_MAX_LISTED]) or "no numeric array") + more


def check_size(name: str, shape: tuple[int, ...], hint: str = "") -> None:
    if math.prod(shape) > MAX_ENTRIES:
        limit = f"is past the limit of {MAX_ENTRIES:,} entries."
        raise InputError(f"{name} {list(shape)} {limit} {hint}".strip())


def pickled(what: str) -> InputError:
    return InputError(f"{what} is a pickle, which could run code: save a numeric array.")


@contextmanager
def as_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a broken file.
        cause = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(f"the file is truncated or damaged ({cause}).") from None
