"""The loop over realisations, layers and candidates: `Solver.forward`, as machine code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from unfolded_isac.compiler.builder import INTEGER, Code, Pointer, Value
from unfolded_isac.compiler.loops import WIDTH
from unfolded_isac.solvers.layered import MAX_STARTS

STAGES = ("begin", "layer", "search")
MERIT, OBJECTIVE = 0, WIDTH
"""Where a state keeps these."""


class Header(NamedTuple):
    """The first integers of a schedule. A `Round` follows for each of `rounds`."""

    rounds: int
    columns: int
    keeps_best: int


class Round(NamedTuple):
    """One stage for some candidates. -1 stands for no column of the history."""

    stage: int
    candidates: int
    first_seed: int
    column: int
    compared_column: int
    """A realisation stops if it has gained less than its tolerance since this column."""


@dataclass(frozen=True)
class Sizes:
    """In real numbers. A state begins with a head: its merit, its objective and its design.

    `steps` is the length of a round's numbers. `channel` and `design` have one realisation's share
    of each array that is read and written.
    """

    constants: int
    scratch: int
    scene: int
    state: int
    head: int
    steps: int
    channel: Sequence[int]
    design: Sequence[int]

    def workspace(self, candidates: int) -> int:
        """Each candidate has two states: a layer reads one and writes the other."""
        return self.scratch + self.scene + self.head + 2 * candidates * self.state


def driver_text(sizes: Sizes, real: str, stages: Sequence[str]) -> str:
    """`drive(first, stop, memory, constants, schedule, numbers, history, iterations, arrays...)`.

    `numbers` has the solver's tolerance, and then each round's steps.
    """
    return _Driver(sizes, real, stages).text


class _Driver:
    def __init__(self, sizes: Sizes, real: str, stages: Sequence[str]) -> None:
        self.sizes, self.stages, self.code = sizes, stages, (code := Code())
        names = ("memory", "constants", "schedule", "numbers", "history", "iterations")
        kinds = (real, real, INTEGER, real, real, INTEGER)
        fixed = [Pointer(code, f"%{x}", kind) for x, kind in zip(names, kinds, strict=True)]
        memory, constants, self.schedule, self.numbers, histories, iterations = fixed
        shares = [*sizes.channel, *sizes.design]
        arrays = [Pointer(code, f"%array{place}", real) for place in range(len(shares))]
        self.shared = (constants, memory, memory + sizes.scratch)
        self.kept = memory + (sizes.scratch + sizes.scene)
        self.states = self.kept + sizes.head
        self.slots, self.cell = code.array(INTEGER, MAX_STARTS), code.array(real, WIDTH)
        self.count, columns, self.keeps_best = (self.schedule[x] for x in range(3))

        with code.counting(Value(code, "%first", INTEGER), Value(code, "%stop", INTEGER)) as row:
            own = [array + row * share for array, share in zip(arrays, shares, strict=True)]
            code.call("prepare", *self.shared, *own[: len(sizes.channel)])
            history = histories + row * columns
            iterations[row] = done = self._rounds(history)
            with code.counting(done + 1, columns) as column:
                history[column] = self.kept[OBJECTIVE]
            code.call("finish", *self.shared, self.kept, *own[len(sizes.channel) :])
        parameters = ", ".join(["i64 %first", "i64 %stop", *map(str, fixed + arrays)])
        self.text = f"define void @drive({parameters}) nounwind {code.text()}"

    def _state(self, slot: Value) -> Pointer:
        return self.states + slot * self.sizes.state

    def _rounds(self, history: Pointer) -> Value:
        """Returns the last column of the history that was written."""
        code, kept, width = self.code, self.kept, len(Round._fields)
        turn, done = code.variable(code.value(0)), code.variable(code.value(0))
        with code.repeated() as rounds:
            code.leave(rounds, (number := turn.load()).equals(self.count))
            turn.store(number + 1)
            entry = self.schedule + (number * width + len(Header._fields))
            stage, candidates, first_seed, column, compared = (entry[x] for x in range(width))
            steps = self.numbers + (number * self.sizes.steps + 1)
            with code.counting(0, candidates) as place:
                self._insert(self._advance(stage, place, first_seed, steps), place)
            with code.when(column > -1):
                change = self._keep(self._state(self.slots[0]), column.equals(0))
                history[column] = kept[OBJECTIVE]
                done.store(column)
                tolerance = self.numbers[0]
                code.leave(rounds, (column > 0) & (change < tolerance) & (change * -1 < tolerance))
                with code.when(compared > -1):
                    code.call("judge", *self.shared, kept, self.cell)
                    code.leave(rounds, kept[OBJECTIVE] - history[compared] < self.cell[0])
        return done.load()

    def _advance(self, stage: Value, place: Value, first_seed: Value, steps: Pointer) -> Value:
        """Run a stage for one candidate. Returns the slot of its new state."""
        code, real = self.code, self.cell.entry
        slot = stage.equals(0).choose(place * 2, self.slots[place] ^ 1)
        self.cell[0] = code.new(f"sitofp {first_seed + place} to {real}", real)
        for number, name in enumerate(self.stages):
            with code.when(stage.equals(number)):
                given = steps if number else self.cell
                code.call(name, *self.shared, self._state(slot ^ 1), self._state(slot), given)
        return slot

    def _insert(self, slot: Value, place: Value) -> None:
        """The candidates stay sorted, the best first and NaN last."""
        code, merit, free = self.code, self._state(slot)[MERIT], self.code.variable(place)
        with code.repeated() as sorting:
            code.leave(sorting, (here := free.load()).equals(0))
            other = self._state(before := self.slots[here - 1])[MERIT]
            code.leave(sorting, ~(merit > other) & other.equals(other))
            self.slots[here] = before
            free.store(here - 1)
        self.slots[free.load()] = slot

    def _keep(self, best: Pointer, is_first: Value) -> Value:
        """Copy the best candidate's head, if it is to be kept. Returns its change of objective."""
        code, objective = self.code, best[OBJECTIVE]
        change, vector = objective - self.kept[OBJECTIVE], f"<{WIDTH} x {best.entry}>"
        is_better = (best[MERIT] > self.kept[MERIT]) | self.keeps_best.equals(0)
        is_finite = (objective - objective).equals(0)
        with code.when(is_first | (is_finite & is_better)):  # noqa: SIM117
            with code.counting(0, self.sizes.head, WIDTH) as index:
                self.kept[index] = (best + index).load(vector)
        return change
