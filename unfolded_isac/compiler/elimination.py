"""`solve_network` as machine code: LDLᵀ without pivots, with the subcarriers in the lanes.

A passive network needs no pivots. Its matrix has a definite Hermitian part, and so has every part
of it that an elimination meets.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from unfolded_isac.compiler.builder import Code, Pointer, Value
from unfolded_isac.compiler.loops import SCRATCH, Buffer, lane_count

ROWS_AT_ONCE = 5
"""Their running sums and two operands fill 14 of 16 registers."""


class Elimination(NamedTuple):
    """The subcarrier is the first axis of `interaction`, and the second of the others."""

    result: Buffer
    diagonal: Buffer
    interaction: Buffer
    right: Buffer

    @property
    def target(self) -> Buffer:
        return self.result

    @property
    def reads(self) -> tuple[Buffer, ...]:
        return self[1:]


class EliminationFunction:
    """It has the attributes of `emit.Emitted`, whose lines call the function that it declares.

    The work table has the matrix's lower triangle, and then the right sides as further rows. So the
    elimination of a column is also a step of the forward substitution.
    """

    def __init__(self, task: Elimination, prefix: str, real: np.dtype, register: int) -> None:
        _, lanes, self.size, self.sides = task.result.shape
        self.scalar = "float" if real.itemsize == 4 else "double"
        self.width = min(lane_count(lanes), register)
        self.vector, self.code = f"<{self.width} x {self.scalar}>", (code := Code())
        self.row_size = 2 * self.width * (self.size | 1)  # An odd length spreads over the cache.
        rows = self.size + self.sides + ROWS_AT_ONCE + 2
        buffers = [*task, Buffer.dense((rows * self.row_size,), False, SCRATCH)]
        self.buffers = {x: f"%{prefix}.p{place}" for place, x in enumerate(buffers)}
        self.cells: list[str] = []
        pointers = [Pointer(code, f"%p{place}", self.scalar) for place in range(5)]
        self.work, self.factors, self.inverses = pointers[4], rows - 1, rows - 2
        with code.counting(0, lanes, self.width) as lane:
            self.arrays = dict(zip(Elimination._fields, (x + lane for x in pointers), strict=False))
            self.task = task
            self._fill()
            self._eliminate()
            self._substitute()
        parameters = ", ".join(f"ptr noalias {x.name}" for x in pointers)
        attributes = 'noinline nounwind "min-legal-vector-width"="512"'
        text = f"({parameters}) {attributes} {code.text()}"
        name = f"@eliminate.{zlib.crc32(text.encode())}"
        self.declarations = {f"define internal void {name}{text}"}
        self.lines = [f"call void {name}({', '.join(f'ptr {x}' for x in self.buffers.values())})"]

    def _entry(self, row: Value | int, column: Value | int) -> tuple[Pointer, int]:
        """The place of a real part in the work table, and the way to its imaginary part."""
        return self.work + row * self.row_size + column * (2 * self.width), self.width

    def _given(self, name: str, *index: Value) -> tuple[Pointer, int]:
        buffer, place = getattr(self.task, name), self.arrays[name]
        for position, stride in zip(index, buffer.strides[-len(index) :], strict=True):
            place = place + position * stride
        return place, buffer.imaginary

    def _load(self, place: tuple[Pointer, int]) -> tuple[Value, Value]:
        return place[0].load(self.vector), (place[0] + place[1]).load(self.vector)

    def _store(self, place: tuple[Pointer, int], value: tuple[Value, Value]) -> None:
        place[0][0], place[0][place[1]] = value

    def _fill(self) -> None:
        code, zero = self.code, self.code.value(0, self.vector)
        with code.counting(0, self.size) as row:
            with code.counting(0, row + 1) as column:
                real, imag = self._load(self._given("interaction", row, column))
                self._store(self._entry(row, column), (zero - real, zero - imag))
            own, added = self._load(self._entry(row, row)), self._load(self._given("diagonal", row))
            self._store(self._entry(row, row), (own[0] + added[0], own[1] + added[1]))
            with code.counting(0, self.sides) as side:
                value = self._load(self._given("right", row, side))
                self._store(self._entry(side + self.size, row), value)

    def _eliminate(self) -> None:
        code = self.code
        with code.counting(0, self.size) as column:
            with code.counting(0, column) as earlier:
                own, inverse = (
                    self._load(self._entry(x, earlier)) for x in (column, self.inverses)
                )
                self._store(self._entry(self.factors, earlier), _times(own, inverse))
            self._subtract(column, column, code.value(0), column)
            real, imag = self._load(self._entry(column, column))
            scale = code.value(1, self.vector) / (real * real + imag * imag)
            self._store(self._entry(self.inverses, column), (real * scale, imag * scale * -1))

    def _substitute(self) -> None:
        code = self.code
        with self._backwards() as column:
            with code.counting(column + 1, self.size) as later:
                self._store(
                    self._entry(self.factors, later), self._load(self._entry(later, column))
                )
            self._subtract(code.value(self.size), column, column + 1, code.value(self.size))
            inverse = self._load(self._entry(self.inverses, column))
            with code.counting(0, self.sides) as side:
                place = self._entry(side + self.size, column)
                self._store(place, solved := _times(self._load(place), inverse))
                self._store(self._given("result", column, side), solved)

    @contextmanager
    def _backwards(self) -> Iterator[Value]:
        with self.code.counting(0, self.size) as count:
            yield self.code.value(self.size - 1) - count

    def _subtract(self, first_row: Value, column: Value, start: Value, stop: Value) -> None:
        """table[row, column] -= Σ table[row, k] · factors[k], for this row and all below."""
        code = self.code
        with code.counting(first_row, self.size + self.sides, ROWS_AT_ONCE) as top:
            places = [self._entry(top + row, column) for row in range(ROWS_AT_ONCE)]
            sums = [[code.variable(part) for part in self._load(place)] for place in places]
            with code.counting(start, stop) as k:
                (first, step), (c, d) = (
                    self._entry(top, k),
                    self._load(self._entry(self.factors, k)),
                )
                for row, (real, imag) in enumerate(sums):
                    a, b = self._load((first + row * self.row_size, step))
                    real.store(real.load() - a * c + b * d)
                    imag.store(imag.load() - a * d - b * c)
            for place, (real, imag) in zip(places, sums, strict=True):
                self._store(place, (real.load(), imag.load()))


def _times(x: tuple[Value, Value], y: tuple[Value, Value]) -> tuple[Value, Value]:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]
