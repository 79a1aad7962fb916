"""The loop over the realisations, as machine code. A subclass writes the loop over the stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from unfolded_isac.jit.codegen.builder import INTEGER, Code, Pointer, Value
from unfolded_isac.jit.codegen.loops import WIDTH


@dataclass(frozen=True)
class Sizes:
    """In real numbers. A state begins with a head: its objective, other figures, and its design.

    Scenes and states hold `lanes` realisations side by side. `row` is the length of the numbers
    that a stage is given. `channel` and `design` have one realisation's share of each array that is
    read and written.
    """

    constants: int
    scratch: int
    scene: int
    state: int
    head: int
    lanes: int
    row: int
    channel: Sequence[int]
    design: Sequence[int]
    stages: int
    adjoints: int
    operations: Sequence[int]
    """For one realisation: the real operations of each stage, and then those of `prepare`."""


class Driver(ABC):
    """Writes the function `drive`.

    Python is slow on each argument, so they come as one list of integers: first, stop, columns,
    memory, constants, schedule, numbers, history, iterations, the design's arrays and the
    channel's. The memory holds the scratch, the scene, the head that is `kept`, and `own` room.

    `rows` has the realisation in each lane, or -1 where there is none, or it has stopped. `lowest`
    is the one that the first lane began with. A subclass may read `more` integers.
    """

    def __init__(self, sizes: Sizes, real: str) -> None:
        self.sizes, self.code = sizes, (code := Code())
        self.given, shares = Pointer(code, "%given", INTEGER), [*sizes.design, *sizes.channel]
        kinds = (real, real, INTEGER, real, real, INTEGER, *[real] * len(shares))
        memory, constants, self.schedule, self.numbers, self.histories, self.iterations, *arrays = (
            Pointer(code, code.new(f"inttoptr {self.given[place]} to ptr", "ptr").name, kind)
            for place, kind in enumerate(kinds, 3)
        )
        self.arrays, self.columns = list(zip(arrays, shares, strict=True)), self.given[2]
        self.more = self.given + (3 + len(kinds))
        self.scene = memory + sizes.scratch
        self.kept = self.scene + sizes.scene
        self.own, self.shared = self.kept + sizes.head, (constants, memory, self.scene)
        self.rows, self.cell = code.array(INTEGER, sizes.lanes), code.array(real, WIDTH)
        self.put_off = code.variable(code.value(0))
        """How many realisations the subclass has put off to a later group."""

    def text(self) -> tuple[str, str]:
        """The parameter and the body."""
        code, lanes, following = self.code, self.sizes.lanes, self.code.variable(self.given[0])
        with code.repeated() as groups:
            first, stop = following.load(), self.given[1]
            code.leave(groups, ~(first < stop) & self.put_off.load().equals(0))
            following.store(first + lanes)
            is_last = ~(first + lanes < stop)
            self.lowest = lowest = is_last.choose(stop - lanes, first)  # The last group overlaps.
            with code.counting(0, lanes) as lane:
                self.rows[lane] = (~(lowest + lane < first)).choose(lowest + lane, -1)
            code.call("prepare", *self.shared, *self._of(lowest)[len(self.sizes.design) :])
            self.solve_group(is_last)
        return str(self.given), code.text()

    @staticmethod
    @abstractmethod
    def operations(schedule: np.ndarray, by_stage: np.ndarray) -> np.ndarray:
        """Those of the stages that run up to each column of the history."""

    @abstractmethod
    def solve_group(self, is_last: Value) -> None:
        """Run the stages for the realisations in `rows`, and `record` each column."""

    def _of(self, row: Value) -> list[Pointer]:
        return [array + row * share for array, share in self.arrays]

    def run(self, stage: Value, source: Pointer, target: Pointer, row: Pointer) -> None:
        for number in range(self.sizes.stages):
            with self.code.when(stage.equals(number)):
                self.code.call(f"stage{number}", *self.shared, source, target, row)

    def figure(self, state: Pointer, place: int = 0) -> Value:
        """The objective, or a later figure of the head, as a vector in which the lanes repeat."""
        kind = f"<{self.sizes.lanes} x {state.entry}>"
        return (state + place * WIDTH).load(kind).repeated(WIDTH)

    def take(self, target: Pointer, source: Pointer, size: int, where: Value) -> None:
        """Copy some lanes."""
        code, vector = self.code, f"<{WIDTH} x {target.entry}>"
        with code.when(where.any()), code.counting(0, size, WIDTH) as index:
            value = (source + index).load(vector)
            if self.sizes.lanes > 1:
                (target + index).overwrite(value, where)
            else:
                target[index] = value

    def record(self, column: Value, has_stopped: Callable[[Value, Pointer], Value]) -> Pointer:
        """Write the history, and the results of those that stop. Returns a count of the others.

        `has_stopped` gets a lane and its history.
        """
        code, running = self.code, self.code.variable(self.code.value(0))
        with code.counting(0, self.sizes.lanes) as lane, code.when((row := self.rows[lane]) > -1):
            history = self.histories + row * self.columns
            history[column] = objective = self.kept[lane]
            stops = self.columns.equals(column + 1) | has_stopped(lane, history)
            running.store(stops.choose(running.load(), running.load() + 1))
            with code.when(stops):
                self.iterations[row], self.rows[lane] = column, -1
                with code.counting(column + 1, self.columns) as later:
                    history[later] = objective
                design = self._of(row)[: len(self.sizes.design)]
                code.call("finish", *self.shared, self.kept + lane, *design)
        return running
