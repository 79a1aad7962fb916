"""Arrays in memory, and the loop nests that fill them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from unfolded_isac.jit.codegen.rules import Array, Shape
from unfolded_isac.jit.codegen.scalars import (
    Counter,
    Index,
    Number,
    Position,
    Scalar,
    terms_of,
    variables,
)

WIDTH = 16
"""The most lanes in a vector. LLVM splits it into the processor's registers."""
CACHE_SET = 1024
"""Rows that lie a multiple of this apart would push each other out of the cache."""
CONSTANTS, SCRATCH = "constants", "scratch"


def lane_count(size: int) -> int:
    return min(WIDTH, 1 << (size - 1).bit_length())


@dataclass(eq=False)
class Buffer:
    """Where an array's entries lie, in real numbers from `offset` in a region of memory.

    The axis `lanes` is contiguous, and padded to whole vectors. Imaginary parts lie `imaginary`
    further on, if that is not 0. Where several problems lie side by side, they are the first axis.
    Formulas do not see that axis: `lead` goes before their index.
    """

    shape: Shape
    strides: Shape
    imaginary: int
    size: int
    lanes: int | None
    region: str
    offset: int = 0
    contents: np.ndarray | None = None
    lead: Index = ()

    @classmethod
    def padded(cls, shape: Shape, is_complex: bool, lanes: int | None, region: str) -> "Buffer":
        length = 1 if lanes is None else shape[lanes]
        size = row = length + -length % lane_count(length)
        size *= 1 + is_complex
        strides = [1] * len(shape)
        for axis in reversed(range(len(shape))):
            if axis != lanes:
                size += WIDTH * (lanes is not None and size % CACHE_SET == 0)
                strides[axis], size = size, size * shape[axis]
        return cls(shape, tuple(strides), row * is_complex, size, lanes, region)

    @classmethod
    def dense(cls, shape: Shape, is_complex: bool, region: str, offset: int = 0) -> "Buffer":
        """As NumPy and PyTorch keep a contiguous array."""
        buffer = cls.padded(shape, is_complex, None, region)
        buffer.offset = offset
        return buffer

    def side_by_side(self) -> "Buffer":
        """With the first axis taken for the problems."""
        return replace(self, lead=(Position.of(Counter("loop", self.shape[0], "problem")),))

    def first_problem(self) -> "Buffer":
        skipped, lanes = len(self.lead), None if self.lead else self.lanes
        shape, strides = self.shape[skipped:], self.strides[skipped:]
        return replace(self, shape=shape, strides=strides, lanes=lanes, lead=())

    def address(self, index: Index, part: int) -> Position:
        steps = (position * stride for position, stride in zip(index, self.strides, strict=True))
        return sum(steps, Position(offset=part * self.imaginary)).rejoined()

    def read_along(self, axis: int | None) -> "Buffer":
        return self

    def array(self) -> Array:
        return _loads(self, self.imaginary > 0, self.lead)


@dataclass(eq=False)
class ConstantTable:
    """An array that no channel changes. Each loop gets a copy that is contiguous along its lanes.

    Without `values`, the program itself fills the copies.
    """

    shape: Shape
    is_complex: bool
    values: np.ndarray | None = None
    copies: dict[int | None, Buffer] = field(default_factory=dict)

    @classmethod
    def of(cls, values: np.ndarray) -> "ConstantTable":
        return cls(values.shape, np.iscomplexobj(values), values)

    def read_along(self, axis: int | None) -> Buffer:
        if axis not in self.copies:
            buffer = self.copies[axis] = Buffer.padded(self.shape, self.is_complex, axis, CONSTANTS)
            if self.values is not None:
                buffer.contents = _laid_out(self.values, buffer)
        return self.copies[axis]

    def array(self) -> Array:
        return _loads(self, self.is_complex)


def _laid_out(values: np.ndarray, buffer: Buffer) -> np.ndarray:
    contents = np.zeros(buffer.size, values.real.dtype)
    strides = [stride * contents.itemsize for stride in buffer.strides]
    for start, part in {buffer.imaginary: values.imag, 0: values.real}.items():
        np.lib.stride_tricks.as_strided(contents[start:], values.shape, strides)[...] = part
    return contents


def _loads(source: Buffer | ConstantTable, is_complex: bool, lead: Index = ()) -> Array:
    def entry(index: Index) -> Number:
        parts = range(1 + is_complex)
        return Number(*(Scalar("load", (source, lead + index, x)) for x in parts))

    return Array(source.shape[len(lead) :], entry, source)


def located(load: Scalar, is_wide: Callable[[Any], bool]) -> tuple[Buffer, Position]:
    """`is_wide` says whether a position differs between the lanes."""
    source, index, part = load.arguments
    axes = [axis for axis, position in enumerate(index) if is_wide(position)]
    buffer = source.read_along(axes[-1] if axes else None)
    return buffer, buffer.address(index, part)


def is_contiguous(address: Position, lane: Counter | None, is_wide: Callable[[Any], bool]) -> bool:
    return [x for x in address.weights if is_wide(x[0])] == [(lane, 1)]


@dataclass(eq=False)
class Nest:
    """For all `outer` counters, `target[index]` is `value`, combined over the `inner` ones."""

    target: Buffer
    index: Index
    outer: list[Counter]
    value: Number
    inner: list[Counter] = field(default_factory=list)
    kind: str = "fadd"
    _variables: dict[Any, frozenset[Counter]] = field(default_factory=dict)

    def varies(self, value: Any, lane: Counter | None) -> bool:
        return lane in variables(value, self._variables)

    @cached_property
    def terms(self) -> list[Scalar]:
        return list(terms_of([self.value.real, self.value.imag], set()))

    @cached_property
    def reads(self) -> dict[Buffer | ConstantTable, dict[Index, None]]:
        """The indices at which it reads each array."""
        found: dict[Buffer | ConstantTable, dict[Index, None]] = {}
        for source, index, _ in (x.arguments for x in self.terms if x.operation == "load"):
            found.setdefault(source, {})[index] = None
        return found

    @cached_property
    def counters(self) -> tuple[Counter, ...]:
        """All but the lanes'."""
        return tuple(x for x in (*self.outer, *self.inner) if x != self.lane)

    def along(self, lane: Counter | None) -> "Nest":
        self.lane = lane
        return self

    def _is_gathered(self, term: Scalar, lane: Counter | None) -> bool:
        is_wide = partial(self.varies, lane=lane)
        if term.operation != "load" or not is_wide(term):
            return False
        return not is_contiguous(located(term, is_wide)[1], lane, is_wide)

    @cached_property
    def is_transposing(self) -> bool:
        """Whether it has many lanes, and those of some load lie far apart."""
        is_long = self.lane is not None and self.lane.size > WIDTH and not self.inner
        return is_long and any(self._is_gathered(x, self.lane) for x in self.terms)

    @cached_property
    def lane(self) -> Counter | None:
        """The counter to put in the lanes of vectors, by a rough count of instructions."""
        axis = self.target.lanes
        stored = [] if axis is None else [counter for counter, _ in self.index[axis].weights]
        results = math.prod(x.size for x in self.outer)

        def cost(lane: Counter | None) -> float:
            size = 1 if lane is None else lane.size
            each = sum(1 + 1.5 * lane_count(size) * self._is_gathered(x, lane) for x in self.terms)
            steps = results * math.prod(x.size for x in self.inner) / size
            return steps * each * math.ceil(size / 8) + 6 * results * (lane in self.inner)

        return min([*stored, *self.inner, None], key=cost)
