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
    rejoins: int
    """The best candidate of the race before may take the place of one of them."""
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
        """Each candidate has two states: a layer reads one and writes the other.

        One more waits from the race before.
        """
        return self.scratch + self.scene + self.head + 2 * (candidates + 1) * self.state


def driver_text(sizes: Sizes, real: str, stages: Sequence[str]) -> tuple[str, str]:
    """The parameter and the body of `drive`.

    Python is slow on each argument, so they come as one list of integers: first, stop, memory,
    constants, schedule, numbers, history, iterations, the design's arrays and the channel's.
    `numbers` has the solver's tolerance, and then each round's steps.
    """
    return _Driver(sizes, real, stages).text


class _Driver:
    def __init__(self, sizes: Sizes, real: str, stages: Sequence[str]) -> None:
        self.sizes, self.stages, self.code = sizes, stages, (code := Code())
        given, shares = Pointer(code, "%given", INTEGER), [*sizes.design, *sizes.channel]
        kinds = (real, real, INTEGER, real, real, INTEGER, *[real] * len(shares))
        memory, constants, self.schedule, self.numbers, histories, iterations, *arrays = (
            Pointer(code, code.new(f"inttoptr {given[place]} to ptr", "ptr").name, kind)
            for place, kind in enumerate(kinds, 2)
        )
        self.shared = (constants, memory, memory + sizes.scratch)
        self.kept = memory + (sizes.scratch + sizes.scene)
        self.states = self.kept + sizes.head
        self.slots, self.cell = code.array(INTEGER, MAX_STARTS + 1), code.array(real, WIDTH)
        self.count, columns, self.keeps_best = (self.schedule[x] for x in range(3))

        with code.counting(given[0], given[1]) as row:
            own = [array + row * share for array, share in zip(arrays, shares, strict=True)]
            code.call("prepare", *self.shared, *own[len(sizes.design) :])
            history = histories + row * columns
            iterations[row] = done = self._rounds(history)
            with code.counting(done + 1, columns) as column:
                history[column] = self.kept[OBJECTIVE]
            code.call("finish", *self.shared, self.kept, *own[: len(sizes.design)])
        self.text = str(given), code.text()

    def _state(self, slot: Value) -> Pointer:
        return self.states + slot * self.sizes.state

    def _rounds(self, history: Pointer) -> Value:
        """Returns the last column of the history that was written."""
        code, kept, width = self.code, self.kept, len(Round._fields)
        turn, done = code.variable(code.value(0)), code.variable(code.value(0))
        self.waiting = code.variable(code.value(0))
        self.slots[0] = code.value(2 * MAX_STARTS)  # No race came before the first.
        with code.repeated() as rounds:
            code.leave(rounds, (number := turn.load()).equals(self.count))
            turn.store(number + 1)
            entry = self.schedule + (number * width + len(Header._fields))
            stage, candidates, first_seed, rejoins, column, compared = (
                entry[x] for x in range(width)
            )
            steps = self.numbers + (number * self.sizes.steps + 1)
            with code.when(stage.equals(0)):
                self.waiting.store(self.slots[0])
            with code.when(rejoins > 0):
                self._insert(self.waiting.load(), candidates)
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
        free = (self.waiting.load() < place * 2 + 2).choose(place * 2 + 2, place * 2)
        slot = stage.equals(0).choose(free, self.slots[place] ^ 1)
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
