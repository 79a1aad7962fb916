"""A solver's stages, and the machine code for them that serves all problems of one structure."""

import ctypes
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded_isac.jit.codegen.inputs import Leaf
from unfolded_isac.jit.codegen.machine import aligned, loaded
from unfolded_isac.jit.driver import Driver, Sizes
from unfolded_isac.jit.trace import Trace


class Arguments(NamedTuple):
    """The integers and the real numbers that a driver reads, and the size of its own room."""

    schedule: ArrayLike
    numbers: ArrayLike
    room: int


class Stages(Protocol):
    """A start and layers, which may not branch on a tensor's values."""

    formulas: Any
    """All that the recording depends on, beside the problem. Its numbers become inputs.

    It is None for a user's code, which may depend on anything, and so is recorded every time.
    """
    takes_power: bool
    """Whether the power is an input of a user's code too, and not a constant."""
    differentiates: bool
    """Whether it adds adjoints too."""
    driver: type[Driver]
    iterations: int
    ends_early: bool
    """Whether the history ends when the last realisation stops."""

    def record(self, trace: Trace) -> Any:
        """Add the stages. What it returns is kept with the program, as JSON, for `arguments`."""

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments: ...


@dataclass(frozen=True)
class Program:
    """The formulas' own constants are `literals`, and belong at `places` among all constants.

    `recorded` is what `Stages.record` returned.
    """

    sizes: Sizes
    recorded: Any
    places: np.ndarray
    literals: np.ndarray
    code: bytes

    @cached_property
    def engine(self) -> Any:
        return loaded(self.code)

    @cached_property
    def drive(self) -> Any:
        """See `Driver`. It runs without Python's lock."""
        kind = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
        return kind(self.engine.get_function_address("drive"))

    def constants(self, leaves: Sequence[Leaf]) -> np.ndarray:
        """All that follows from a problem's numbers alone."""
        real = self.literals.dtype
        numbers = as_numbers(leaves, real)
        constants, scratch = aligned(self.sizes.constants, real), aligned(self.sizes.scratch, real)
        constants[self.places] = self.literals
        setup = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
        addresses = (x.ctypes.data for x in (constants, scratch, numbers))
        setup(self.engine.get_function_address("setup"))(*addresses)
        return constants

    def to_bytes(self) -> bytes:
        stream, text = io.BytesIO(), np.array(json.dumps([asdict(self.sizes), self.recorded]))
        for array in (text, self.places, self.literals):
            np.save(stream, array, allow_pickle=False)
        return stream.getvalue() + self.code

    @classmethod
    def from_bytes(cls, data: bytes) -> "Program":
        stream = io.BytesIO(data)
        text, places, literals = (np.load(stream, allow_pickle=False) for _ in range(3))
        sizes, recorded = json.loads(str(text))
        return cls(Sizes(**sizes), recorded, places, literals, stream.read())


def as_numbers(leaves: Sequence[Leaf], real: np.dtype) -> np.ndarray:
    """As the function `setup` reads them."""
    return np.concatenate([_as_real(x) for x in leaves], dtype=real)


def _as_real(leaf: Leaf) -> Any:
    if not isinstance(leaf, Tensor):
        return [leaf]
    values = leaf.numpy(force=True).ravel()
    return values.view(values.real.dtype)
