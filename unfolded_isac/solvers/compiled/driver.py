"""The loop over realisations, layers and candidates: `Solver.forward`, as machine code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from unfolded_isac.compiler.builder import INTEGER, Code, Pointer, Value
from unfolded_isac.compiler.loops import WIDTH
from unfolded_isac.solvers.compiled.candidates import OBJECTIVE, Candidates
from unfolded_isac.solvers.layered import MAX_STARTS

STAGES = ("begin", "layer", "search")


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
    """A realisation stops if it has gained less than its tolerance since this column.

    Only one round may have one, and only one candidate may survive it.
    """
    survivors: int = MAX_STARTS


@dataclass(frozen=True)
class Sizes:
    """In real numbers. A state begins with a head: its merit, its objective and its design.

    Scenes and states hold `lanes` realisations side by side. `steps` is the length of a round's
    numbers. `channel` and `design` have one realisation's share of each array that is read and
    written.
    """

    constants: int
    scratch: int
    scene: int
    state: int
    head: int
    lanes: int
    steps: int
    channel: Sequence[int]
    design: Sequence[int]

    def workspace(self, candidates: int) -> int:
        """Beside the candidates' states, one is being written, and one waits from a race before."""
        states = (candidates + 2) * self.state
        return self.scratch + self.pool + self.scene + self.head + states

    @property
    def pool(self) -> int:
        """Room for unsettled realisations, which wait until they can fill the lanes."""
        return (self.scene + self.head + self.state) * (self.lanes > 1)


def driver_text(sizes: Sizes, real: str, stages: Sequence[str]) -> tuple[str, str]:
    """The parameter and the body of `drive`.

    Python is slow on each argument, so they come as one list of integers: first, stop, memory,
    constants, schedule, numbers, history, iterations, the design's arrays and the channel's.
    `numbers` has the solver's tolerance, and then each round's steps.
    """
    return _Driver(sizes, real, stages).text


class _Driver:
    """`rows` has the realisation in each lane, or -1 where there is none, or it has stopped."""

    def __init__(self, sizes: Sizes, real: str, stages: Sequence[str]) -> None:
        self.sizes, self.stages, self.code = sizes, stages, (code := Code())
        given, shares = Pointer(code, "%given", INTEGER), [*sizes.design, *sizes.channel]
        kinds = (real, real, INTEGER, real, real, INTEGER, *[real] * len(shares))
        memory, constants, self.schedule, self.numbers, self.histories, self.iterations, *arrays = (
            Pointer(code, code.new(f"inttoptr {given[place]} to ptr", "ptr").name, kind)
            for place, kind in enumerate(kinds, 2)
        )
        self.arrays, lanes = list(zip(arrays, shares, strict=True)), sizes.lanes
        self.pool = memory + sizes.scratch
        self.scene = self.pool + sizes.pool
        self.shared = (constants, memory, self.scene)
        self.racers = Candidates(self.scene + sizes.scene, sizes.state, sizes.head, lanes)
        self.rows, self.pooled_rows = code.array(INTEGER, lanes), code.array(INTEGER, lanes)
        self.cell, self.changes = code.array(real, WIDTH), code.array(real, WIDTH)
        self.pooled, following = code.variable(code.value(0)), code.variable(given[0])

        with code.repeated() as groups:
            first, stop = following.load(), given[1]
            code.leave(groups, ~(first < stop) & self.pooled.load().equals(0))
            following.store(first + lanes)
            self.is_last = ~(first + lanes < stop)
            lowest = self.is_last.choose(stop - lanes, first)  # The last group overlaps.
            with code.counting(0, lanes) as lane:
                self.rows[lane] = (~(lowest + lane < first)).choose(lowest + lane, -1)
            code.call("prepare", *self.shared, *self._of(lowest)[len(sizes.design) :])
            self._rounds()
        self.text = str(given), code.text()

    def _of(self, row: Value) -> list[Pointer]:
        return [array + row * share for array, share in self.arrays]

    def _rounds(self) -> None:
        code, racers, width = self.code, self.racers, len(Round._fields)
        count, keeps_best = self.schedule[0], self.schedule[2]
        turn = code.variable(code.value(0))
        with code.repeated() as rounds:
            code.leave(rounds, (number := turn.load()).equals(count))
            turn.store(number + 1)
            entry = self.schedule + (number * width + len(Header._fields))
            stage, candidates, first_seed, rejoins, column, compared, survivors = (
                entry[x] for x in range(width)
            )
            with code.when(stage.equals(0) & (number > 0)):
                racers.set_aside()
            with code.when(rejoins > 0):
                racers.admit(racers.waiting, candidates)
            with racers.advancing(candidates) as (place, *states):
                self._advance(stage, first_seed + place, number, states)
            with code.counting(survivors, candidates) as place:
                racers.admit(racers[place], survivors)
            with code.when(column > -1):
                alive = (survivors < candidates).choose(survivors, candidates)
                self.changes.store(racers.keep(alive, column.equals(0), keeps_best > 0))
                with code.when(compared > -1):
                    code.call("judge", *self.shared, racers.kept, self.cell)
                running = self._record(column, compared, count.equals(number + 1))
                if self.sizes.pool:
                    with code.when(compared > -1):
                        self._regroup(running)
                is_awaited = self.is_last & (self.pooled.load() > 0)
                code.leave(rounds, running.load().equals(0) & ~is_awaited)

    def _advance(self, stage: Value, seed: Value, number: Value, states: list[Pointer]) -> None:
        code, real = self.code, self.cell.entry
        steps = self.numbers + (number * self.sizes.steps + 1)
        self.cell[0] = code.new(f"sitofp {seed} to {real}", real)
        for index, name in enumerate(self.stages):
            with code.when(stage.equals(index)):
                code.call(name, *self.shared, *states, steps if index else self.cell)

    def _record(self, column: Value, compared: Value, is_final: Value) -> Pointer:
        """Write the history, and the results of those that stop. Returns a count of the others."""
        code, kept, columns = self.code, self.racers.kept, self.schedule[1]
        running, tolerance = code.variable(code.value(0)), self.numbers[0]
        with code.counting(0, self.sizes.lanes) as lane, code.when((row := self.rows[lane]) > -1):
            history, change = self.histories + row * columns, self.changes[lane]
            history[column] = objective = kept[lane + OBJECTIVE]
            is_level = (column > 0) & (change < tolerance) & (change * -1 < tolerance)
            gain = objective - history[(compared > -1).choose(compared, 0)]
            stops = is_final | is_level | ((compared > -1) & (gain < self.cell[lane]))
            running.store(stops.choose(running.load(), running.load() + 1))
            with code.when(stops):
                self.iterations[row], self.rows[lane] = column, -1
                with code.counting(column + 1, columns) as later:
                    history[later] = objective
                design = self._of(row)[: len(self.sizes.design)]
                code.call("finish", *self.shared, kept + lane, *design)
        return running

    def _regroup(self, running: Pointer) -> None:
        """Fill the free lanes from the pool. If it has too few, those that run join it."""
        code, sizes, pooled = self.code, self.sizes, self.pooled
        goes_on = self.is_last | ~(running.load() + pooled.load() < sizes.lanes)
        origins = code.array("i32", sizes.lanes)
        origins.store(code.value(-1, whole := f"<{sizes.lanes} x i32>"))

        def move(lane: Value, place: Value, count: int) -> None:
            """One realisation into the pool, or with a count of -1 out of it."""
            target, source = (place, lane)[::count]
            origins[target] = code.new(f"trunc {source} to i32", "i32")
            self.rows[lane], self.pooled_rows[place] = (
                (-1, self.rows[lane]) if count > 0 else (self.pooled_rows[place], -1)
            )
            pooled.store(pooled.load() + count)
            running.store(running.load() - count)

        with code.counting(0, sizes.lanes) as lane:
            is_free = self.rows[lane] < 0
            with code.when(goes_on & is_free & (pooled.load() > 0)):
                move(lane, pooled.load() - 1, -1)
            with code.when(~goes_on & ~is_free):
                move(lane, pooled.load(), 1)

        before_state, places = sizes.scene + sizes.head, origins.load(whole)
        parts = [
            (self.scene, self.pool, before_state),
            (self.racers[code.value(0)], self.pool + before_state, sizes.state),
        ]
        with code.when((places > -1).any()):
            for own, pool, size in parts:
                with code.when(goes_on):
                    _copy_lanes(own, pool, size, places, sizes.lanes)
                with code.when(~goes_on):
                    _copy_lanes(pool, own, size, places, sizes.lanes)


def _copy_lanes(target: Pointer, source: Pointer, size: int, places: Value, lanes: int) -> None:
    """Each lane of the target takes the source's lane at its place, unless that is -1."""
    with target.code.counting(0, size, lanes) as index:
        value = (source + index).load(f"<{lanes} x {source.entry}>")
        (target + index).overwrite(value.permuted(places), places > -1)
