"""The loops over a network's layers: forwards, and then backwards for a gradient."""

from typing import Any

import numpy as np

from unfolded_isac.jit.codegen.builder import Pointer, Value
from unfolded_isac.jit.codegen.loops import WIDTH
from unfolded_isac.jit.driver import Driver


class Layers(Driver):
    """`Solver.forward`. The schedule has each column's stage and its adjoint.

    The first number is the tolerance, and each column's row follows.
    """

    skips_failures = True
    """Whether a design that is not finite is passed over."""

    @staticmethod
    def operations(schedule: np.ndarray, by_stage: np.ndarray) -> np.ndarray:
        return by_stage[schedule[:, 0]].cumsum()

    def state(self, column: Value) -> Pointer:
        return self.own + (column & 1) * self.sizes.state

    def row(self, column: Value) -> Pointer:
        return self.numbers + (column * self.sizes.row + 1)

    def solve_group(self, is_last: Value) -> None:
        code, sizes, tolerance = self.code, self.sizes, self.numbers[0]
        turn = code.variable(code.value(0))
        with code.repeated() as columns:
            turn.store((column := turn.load()) + 1)
            target = self.state(column)
            self.run(self.schedule[column * 2], self.state(column - 1), target, self.row(column))
            objective = self.figure(target)
            self.cell.store(objective - self.figure(self.kept))
            is_sure = column.equals(0 if self.skips_failures else column)
            is_kept = is_sure.repeated(WIDTH) | (objective - objective).equals(0)
            self.take(self.kept, target, sizes.head, is_kept)

            def is_level(lane: Value, history: Any) -> Value:
                change = self.cell[lane]
                return (column > 0) & (change < tolerance) & (change * -1 < tolerance)

            code.leave(columns, self.record(column, is_level).load().equals(0))


class PlainLayers(Layers):
    """A failure shows in the history."""

    skips_failures = False


class BothWays(PlainLayers):
    """It keeps the state after every layer, but only for the realisations in the lanes.

    It goes back if the first of `more`, the number of realisations, is not 0. Then come the
    gradient in the rows [column, realisation, entry], which it writes, and those in the history and
    in the design, which it reads.
    """

    def state(self, column: Value) -> Pointer:
        return self.own + (column + 2) * self.sizes.state

    def solve_group(self, is_last: Value) -> None:
        super().solve_group(is_last)
        with self.code.when(self.more[0] > 0):
            self._backwards()

    def _backwards(self) -> None:
        code, sizes, real = self.code, self.sizes, self.own.entry
        gradient, by_history, *by_design = (
            Pointer(code, code.new(f"inttoptr {self.more[place]} to ptr", "ptr").name, real)
            for place in range(1, 3 + len(sizes.design))
        )
        with code.counting(0, sizes.state, WIDTH) as index:
            (self.own + index).store(code.value(0, f"<{WIDTH} x {real}>"))
        seeds = (x + self.lowest * size for x, size in zip(by_design, sizes.design, strict=True))
        code.call("seed", *self.shared, self.own, *seeds)
        with code.counting(0, self.columns) as turn:
            column = self.columns - 1 - turn
            after, before = (self.own + ((turn + x) & 1) * sizes.state for x in (0, 1))
            with code.counting(0, sizes.lanes) as lane:  # A state begins with its objective.
                after[lane] = after[lane] + by_history[(self.lowest + lane) * self.columns + column]
            written = gradient + (column * self.more[0] + self.lowest) * sizes.row
            given = (self.state(column - 1), self.row(column), after, before, written)
            for number in range(sizes.adjoints):
                with code.when(self.schedule[column * 2 + 1].equals(number)):
                    code.call(f"adjoint{number}", *self.shared, *given)
