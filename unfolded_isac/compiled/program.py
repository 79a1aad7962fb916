"""A solver as machine code, for all problems of one structure."""

import ctypes
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.compiled.driver import Sizes
from unfolded_isac.compiler.inputs import Leaf
from unfolded_isac.compiler.machine import aligned, loaded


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
        numbers = np.concatenate([_as_real(x) for x in leaves], dtype=real)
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


def _as_real(leaf: Leaf) -> Any:
    if not isinstance(leaf, Tensor):
        return [leaf]
    values = leaf.numpy(force=True).ravel()
    return values.view(values.real.dtype)
