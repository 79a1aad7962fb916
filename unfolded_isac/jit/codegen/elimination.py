"""`solve_circuit` as machine code: LDLᵀ without pivots.

A passive network needs no pivots. Its matrix has a definite Hermitian part, and so has every part
of it that an elimination meets.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from unfolded_isac.jit.codegen.builder import Code, Pointer, Value
from unfolded_isac.jit.codegen.loops import SCRATCH, WIDTH, Buffer, lane_count

ROWS_AT_ONCE = 5
"""Their running sums and two operands fill 14 of 16 registers."""
Complex = tuple[Value, Value]
Place = tuple[Pointer, int]
"""That of a real part, and the way to its imaginary part."""


def suits_rows(subcarriers: int, size: int) -> bool:
    """Whether it is faster with the rows in the lanes, and not the subcarriers."""
    return size >= max(WIDTH, 7 * min(subcarriers, WIDTH))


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

    @property
    def is_by_rows(self) -> bool:
        return self.interaction.lanes != 0


class EliminationFunction(ABC):
    """It has the attributes of `emit.Emitted`, whose lines call the function that it declares.

    The work table has the matrix's lower triangle, and then the right sides as further rows. So the
    elimination of a column is also a step of the forward substitution.
    """

    width: int

    def __init__(self, task: Elimination, prefix: str, real: np.dtype, register: int) -> None:
        self.task, self.code, (self.size, self.sides) = task, Code(), task.result.shape[2:]
        self.scalar = "float" if real.itemsize == 4 else "double"
        self.has_many_registers = register * real.itemsize == 64
        buffers = [*task, Buffer.dense((self.laid_out(register),), False, SCRATCH)]
        self.vector = f"<{self.width} x {self.scalar}>"
        self.buffers = {x: f"%{prefix}.p{place}" for place, x in enumerate(buffers)}
        self.cells: list[str] = []
        *self._pointers, self.work = (Pointer(self.code, f"%p{x}", self.scalar) for x in range(5))
        self.write()
        parameters = ", ".join(f"ptr noalias {x.name}" for x in (*self._pointers, self.work))
        attributes = 'noinline nounwind "min-legal-vector-width"="512"'
        text = f"({parameters}) {attributes} {self.code.text()}"
        name = f"@eliminate.{zlib.crc32(text.encode())}"
        self.declarations = {f"define internal void {name}{text}"}
        self.lines = [f"call void {name}({', '.join(f'ptr {x}' for x in self.buffers.values())})"]

    @abstractmethod
    def laid_out(self, register: int) -> int:
        """Choose the `width`, and return the size of the work table."""

    @abstractmethod
    def write(self) -> None: ...

    def at(self, subcarrier: Value) -> None:
        """Let `given` begin at this subcarrier."""
        self._arrays = {
            name: pointer + subcarrier * buffer.strides[name != "interaction"]
            for name, buffer, pointer in zip(
                self.task._fields, self.task, self._pointers, strict=True
            )
        }

    def given(self, name: str, *index: Value) -> Place:
        buffer, place = getattr(self.task, name), self._arrays[name]
        for position, stride in zip(index, buffer.strides[-len(index) :], strict=True):
            place = place + position * stride
        return place, buffer.imaginary

    def load(self, place: Place, kind: str | None = None) -> Complex:
        return place[0].load(kind or self.vector), (place[0] + place[1]).load(kind or self.vector)

    def store(self, place: Place, value: Complex) -> None:
        place[0][0], place[0][place[1]] = value


class EliminationBySubcarriers(EliminationFunction):
    """The subcarriers are in the lanes."""

    def laid_out(self, register: int) -> int:
        self.width = min(lane_count(self.task.result.shape[1]), register)
        self.row_size = 2 * self.width * (self.size | 1)  # An odd length spreads over the cache.
        rows = self.size + self.sides + ROWS_AT_ONCE + 2
        self.factors, self.inverses = rows - 1, rows - 2
        return rows * self.row_size

    def write(self) -> None:
        with self.code.counting(0, self.task.result.shape[1], self.width) as lane:
            self.at(lane)
            self._fill()
            self._eliminate()
            self._substitute()

    def _entry(self, row: Value | int, column: Value | int) -> Place:
        return self.work + row * self.row_size + column * (2 * self.width), self.width

    def _fill(self) -> None:
        code, zero = self.code, self.code.value(0, self.vector)
        with code.counting(0, self.size) as row:
            with code.counting(0, row + 1) as column:
                real, imag = self.load(self.given("interaction", row, column))
                self.store(self._entry(row, column), (zero - real, zero - imag))
            own, added = self.load(self._entry(row, row)), self.load(self.given("diagonal", row))
            self.store(self._entry(row, row), (own[0] + added[0], own[1] + added[1]))
            with code.counting(0, self.sides) as side:
                value = self.load(self.given("right", row, side))
                self.store(self._entry(side + self.size, row), value)

    def _eliminate(self) -> None:
        code = self.code
        with code.counting(0, self.size) as column:
            with code.counting(0, column) as earlier:
                own, inverse = (self.load(self._entry(x, earlier)) for x in (column, self.inverses))
                self.store(self._entry(self.factors, earlier), times(own, inverse))
            self._subtract(column, column, code.value(0), column)
            inverse = inverse_of(self.load(self._entry(column, column)))
            self.store(self._entry(self.inverses, column), inverse)

    def _substitute(self) -> None:
        code = self.code
        with self._backwards() as column:
            with code.counting(column + 1, self.size) as later:
                self.store(self._entry(self.factors, later), self.load(self._entry(later, column)))
            self._subtract(code.value(self.size), column, column + 1, code.value(self.size))
            inverse = self.load(self._entry(self.inverses, column))
            with code.counting(0, self.sides) as side:
                place = self._entry(side + self.size, column)
                self.store(place, solved := times(self.load(place), inverse))
                self.store(self.given("result", column, side), solved)

    @contextmanager
    def _backwards(self) -> Iterator[Value]:
        with self.code.counting(0, self.size) as count:
            yield self.code.value(self.size - 1) - count

    def _subtract(self, first_row: Value, column: Value, start: Value, stop: Value) -> None:
        """table[row, column] -= Σ table[row, k] · factors[k], for this row and all below."""
        code = self.code
        with code.counting(first_row, self.size + self.sides, ROWS_AT_ONCE) as top:
            places = [self._entry(top + row, column) for row in range(ROWS_AT_ONCE)]
            sums = [[code.variable(part) for part in self.load(place)] for place in places]
            with code.counting(start, stop) as k:
                (first, step), (c, d) = (
                    self._entry(top, k),
                    self.load(self._entry(self.factors, k)),
                )
                for row, (real, imag) in enumerate(sums):
                    a, b = self.load((first + row * self.row_size, step))
                    real.store(real.load() - a * c + b * d)
                    imag.store(imag.load() - a * d - b * c)
            for place, (real, imag) in zip(places, sums, strict=True):
                self.store(place, (real.load(), imag.load()))


def times(x: Complex, y: Complex) -> Complex:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def inverse_of(x: Complex) -> Complex:
    scale = x[0].code.value(1, x[0].kind) / (x[0] * x[0] + x[1] * x[1])
    return x[0] * scale, x[1] * scale * -1
