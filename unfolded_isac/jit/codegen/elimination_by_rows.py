"""`solve_circuit` one subcarrier after another, with the rows in the lanes.

That fills the lanes however few the subcarriers are, and a large matrix stays in the cache.
"""

from collections.abc import Callable
from itertools import product

from unfolded_isac.jit.codegen.builder import Pointer, Value
from unfolded_isac.jit.codegen.elimination import (
    Complex,
    EliminationFunction,
    Place,
    inverse_of,
    times,
)

COLUMNS_AT_ONCE = 4


class EliminationByRows(EliminationFunction):
    """The work table lies column by column. The right sides are further rows, from `count` on.

    Columns of the identity make their number a multiple of `COLUMNS_AT_ONCE`. The entries above
    the diagonal are computed along, and never used.
    """

    def laid_out(self, register: int) -> int:
        self.width, self.count = register, self.size + -self.size % COLUMNS_AT_ONCE
        self.rows = self.count + self.sides + -(self.count + self.sides) % register
        self.half = register * (self.rows // register + 1)  # The sides are read in whole vectors.
        self.stride = 2 * self.half + register  # An odd length spreads over the cache.
        return (self.stride + 2 + 2 * COLUMNS_AT_ONCE) * self.count

    def write(self) -> None:
        code = self.code
        self.inverses = self.work + self.stride * self.count
        self.factors = self.inverses + 2 * self.count
        with code.counting(0, self.task.result.shape[1]) as subcarrier:
            self.at(subcarrier)
            self._fill()
            with code.counting(0, self.count, COLUMNS_AT_ONCE) as first:
                self._eliminate(first)
            with code.counting(0, self.count, COLUMNS_AT_ONCE) as done:
                self._substitute(code.value(self.count - COLUMNS_AT_ONCE) - done)
            with code.counting(0, self.size) as row, code.counting(0, self.sides) as side:
                self.store(self.given("result", row, side), self._one(self._side(side, row)))

    def _entry(self, row: Value | int, column: Value) -> Place:
        return self.work + column * self.stride + row, self.half

    def _side(self, side: Value, column: Value) -> Place:
        return self._entry(side + self.count, column)

    def _one(self, place: Place) -> Complex:
        return self.load(place, self.scalar)

    def _spread(self, value: Complex, width: int | None = None) -> Complex:
        return value[0].repeated(width or self.width), value[1].repeated(width or self.width)

    def _inverse(self, column: Value) -> Place:
        return self.inverses + column * 2, 1

    def _top(self, column: Value) -> Value:
        """The first row of the vector that holds the column's pivot."""
        return column & -self.width

    def _fill(self) -> None:
        code, zero = self.code, self.code.value(0, self.vector)
        with code.counting(0, self.count) as column:
            with code.counting(self._top(column), self.half, self.width) as row:
                self.store(self._entry(row, column), (zero, zero))
            self._entry(column, column)[0].store(1)
        with code.counting(0, self.size) as column:
            with code.counting(self._top(column), self.size, self.width) as row:
                real, imag = self.load(self.given("interaction", column, row))
                self.store(self._entry(row, column), (zero - real, zero - imag))
            with code.counting(self.size, self.count) as row:
                self.store(self._entry(row, column), (code.value(0, self.scalar),) * 2)
            own, added = map(
                self._one, (self._entry(column, column), self.given("diagonal", column))
            )
            self.store(self._entry(column, column), (own[0] + added[0], own[1] + added[1]))
            with code.counting(0, self.sides) as side:
                self.store(self._side(side, column), self._one(self.given("right", column, side)))

    def _eliminate(self, first: Value) -> None:
        """Some columns: first by all the earlier ones, and then by each other."""
        code, width, few = self.code, self.width, f"<{COLUMNS_AT_ONCE} x {self.scalar}>"

        def factor(earlier: Value, column: int = 0) -> Place:
            return self.factors + (earlier * (2 * COLUMNS_AT_ONCE) + column), COLUMNS_AT_ONCE

        with code.counting(0, first) as earlier:
            inverse = self._spread(self._one(self._inverse(earlier)), COLUMNS_AT_ONCE)
            self.store(factor(earlier), times(self.load(self._entry(first, earlier), few), inverse))
        top, earlier_ones = self._top(first), (code.value(0), first)
        vectors = 2 if self.has_many_registers else 1
        odd = ((code.value(self.rows) - top) & width) * (vectors - 1)
        with code.when(odd > 0):
            self._subtract(top, 1, first, earlier_ones, factor)
        with code.counting(top + odd, self.rows, vectors * width) as row:
            self._subtract(row, vectors, first, earlier_ones, factor)
        for own in range(COLUMNS_AT_ONCE):
            column = first + own
            inverse = inverse_of(self._one(self._entry(column, column)))
            self.store(self._inverse(column), inverse)
            later = [first + x for x in range(own + 1, COLUMNS_AT_ONCE)]
            factors = [
                self._spread(times(self._one(self._entry(x, column)), inverse)) for x in later
            ]
            with code.counting(top, self.rows, width) as row:
                for other, by in zip(later, factors, strict=True):
                    self._less(self._entry(row, other), self.load(self._entry(row, column)), by)

    def _substitute(self, first: Value) -> None:
        """Some columns of the sides: first by all the later ones, and then by each other."""
        code, later = self.code, (first + COLUMNS_AT_ONCE, self.code.value(self.count))
        with code.counting(self.count, self.count + self.sides, self.width) as row:
            self._subtract(row, 1, first, later, lambda k, own: self._entry(k, first + own))
            for own in reversed(range(COLUMNS_AT_ONCE)):
                place = self._entry(row, column := first + own)
                solved = times(self.load(place), self._spread(self._one(self._inverse(column))))
                self.store(place, solved)
                for other in (first + x for x in range(own)):
                    by = self._spread(self._one(self._entry(column, other)))
                    self._less(self._entry(row, other), solved, by)

    def _less(self, place: Place, x: Complex, y: Complex) -> None:
        self.store(place, _minus_product(self.load(place), x, y))

    def _subtract(
        self,
        top: Value,
        vectors: int,
        first: Value,
        span: tuple[Value, Value],
        factor: Callable[[Value, int], Place],
    ) -> None:
        """table[rows, first + own] -= Σ table[rows, k] · factor(k, own), for k in the span."""
        code, rows = self.code, [top + x * self.width for x in range(vectors)]
        places = {
            (own, x): self._entry(rows[x], first + own)
            for own, x in product(range(COLUMNS_AT_ONCE), range(vectors))
        }
        sums: dict[tuple[int, int], list[Pointer]] = {
            key: [code.variable(x) for x in self.load(place)] for key, place in places.items()
        }
        with code.counting(*span) as k:
            entries = [self.load(self._entry(row, k)) for row in rows]
            for (own, x), (real, imag) in sums.items():
                by = self._spread(self._one(factor(k, own)))
                found = _minus_product((real.load(), imag.load()), entries[x], by)
                real.store(found[0])
                imag.store(found[1])
        for key, (real, imag) in sums.items():
            self.store(places[key], (real.load(), imag.load()))


def _minus_product(total: Complex, x: Complex, y: Complex) -> Complex:
    return total[0] - x[0] * y[0] + x[1] * y[1], total[1] - x[0] * y[1] - x[1] * y[0]
