"""The driver that runs the rounds of a search, and the searches of `structured` as stages."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from unfolded_isac.jit.codegen.builder import INTEGER, Pointer, Value
from unfolded_isac.jit.codegen.loops import WIDTH
from unfolded_isac.jit.driver import Driver, Sizes
from unfolded_isac.jit.program import Arguments, Stages
from unfolded_isac.jit.trace import State, Trace
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.problem.starts import entry_at
from unfolded_isac.solvers.search import BEGIN, Candidate, Round, merit, settled_gain
from unfolded_isac.structured.polish import AdamSearch
from unfolded_isac.structured.search import StructuredSearch, layer
from unfolded_isac.structured.steps import Steps

MERIT = 1
"""Its place among the figures of a state's head."""


def _beats(merit: Value, other: Value) -> Value:
    """NaN is the worst."""
    return (merit > other) | (merit.equals(merit) & ~other.equals(other))


class Candidates:
    """`waiting` is the winner of the last race.

    The realisation in each lane has its own ranking. So states are not sorted: a lane is copied
    from one to another. Every value here is a whole vector, in which the realisations repeat.
    """

    def __init__(self, driver: Driver, memory: Pointer) -> None:
        self.driver, self.code, self.state = driver, driver.code, driver.sizes.state
        self.waiting, self.states = memory, memory + self.state
        self.side = self.code.variable(self.code.value(0))

    def __getitem__(self, place: Value) -> Pointer:
        return self.states + (place + self.side.load()) * self.state

    @contextmanager
    def advancing(self, count: Value) -> Iterator[tuple[Value, Pointer, Pointer]]:
        """A loop over the candidates' places, their states, and where their next ones go.

        All move one slot up, and the next time down. Each then writes where its neighbour has just
        read, which is still in the cache.
        """
        side = self.side.load()
        with self.code.counting(0, count) as turn:
            place = side.equals(0).choose(count - 1 - turn, turn)
            yield place, self[place], self.states + (place + (side ^ 1)) * self.state
        self.side.store(side ^ 1)

    def set_aside(self) -> None:
        everyone = self.code.value(1, f"<{WIDTH} x i1>")
        self.driver.take(self.waiting, self[self.code.value(0)], self.state, everyone)

    def admit(self, state: Pointer, count: Value) -> None:
        """The state takes the place of the worst of the first `count`, where it is better."""
        worst, merit, _ = self._extreme(count, lambda x, y: ~_beats(x, y))
        is_better = _beats(self.driver.figure(state, MERIT), merit)
        with self.code.counting(0, count) as place:
            is_chosen = is_better & worst.equals(place.repeated(WIDTH))
            self.driver.take(self[place], state, self.state, is_chosen)

    def keep(self, count: Value, forgets: Value) -> None:
        """Copy the best candidate's head, if it is the best so far or the round `forgets`."""
        driver, (best, merit, objective) = self.driver, self._extreme(count, _beats)
        is_better = (merit > driver.figure(driver.kept, MERIT)) & (objective - objective).equals(0)
        is_kept = forgets.repeated(WIDTH) | is_better
        with self.code.counting(0, count) as place:
            is_chosen = is_kept & best.equals(place.repeated(WIDTH))
            driver.take(driver.kept, self[place], driver.sizes.head, is_chosen)

    def _extreme(self, count: Value, wins: Callable[[Value, Value], Value]) -> list[Value]:
        """The place, the merit and the objective of the candidate whose merit wins."""

        def figures(place: Value) -> list[Value]:
            return [
                place.repeated(WIDTH),
                *(self.driver.figure(self[place], x) for x in (MERIT, 0)),
            ]

        found = [self.code.variable(x) for x in figures(self.code.value(0))]
        with self.code.counting(1, count) as place:
            own = figures(place)
            is_ahead = wins(own[1], found[1].load())
            for cell, value in zip(found, own, strict=True):
                cell.store(is_ahead.choose(value, cell.load()))
        return [cell.load() for cell in found]


def _pool_size(sizes: Sizes) -> int:
    """Room for unsettled realisations, which wait until they can fill the lanes."""
    return sizes.scene + sizes.head + sizes.state if sizes.lanes > 1 else 0


class SearchDriver(Driver):
    """The schedule has one `Round` after another, and the numbers have a row for each.

    A round of new starts has a row for each candidate instead, from the row `first_seed`.
    """

    @staticmethod
    def operations(schedule: np.ndarray, by_stage: np.ndarray) -> np.ndarray:
        rounds: Any = Round(*schedule.T)
        so_far, found = (rounds.candidates * by_stage[rounds.stage]).cumsum(), rounds.column >= 0
        by_column = np.zeros(rounds.column.max() + 1, np.int64)
        by_column[rounds.column[found]] = so_far[found]
        return np.maximum.accumulate(by_column)

    def solve_group(self, is_last: Value) -> None:
        code, width = self.code, len(Round._fields)
        self.states = states = Candidates(self, self.own + _pool_size(self.sizes))
        turn = code.variable(code.value(0))
        with code.repeated() as rounds:
            turn.store((number := turn.load()) + 1)
            entry = self.schedule + number * width
            stage, candidates, column, first_seed, rejoins, compared, survivors, ends, forgets = (
                entry[x] for x in range(width)
            )
            with code.when((begins := stage.equals(BEGIN)) & (number > 0)):
                states.set_aside()
            with code.when(rejoins > 0):
                states.admit(states.waiting, candidates)
            with states.advancing(candidates) as (place, source, target):
                row = begins.choose(first_seed + place, number)
                self.run(stage, source, target, self.numbers + row * self.sizes.row)
            with code.counting(survivors, candidates) as place:
                states.admit(states[place], survivors)
            with code.when(column > -1):
                states.keep((survivors < candidates).choose(survivors, candidates), forgets > 0)
                with code.when(is_judged := compared > -1):
                    code.call("probe", *self.shared, self.kept, self.cell)

                def has_settled(lane: Value, history: Pointer) -> Value:
                    gain = history[column] - history[is_judged.choose(compared, 0)]
                    return (ends > 0) | (is_judged & (gain < self.cell[lane]))

                running = self.record(column, has_settled)
                if self.sizes.lanes > 1:
                    with code.when(is_judged & ends.equals(0)):
                        self._regroup(running, is_last)
                is_awaited = is_last & (self.put_off.load() > 0) & ends.equals(0)
                code.leave(rounds, running.load().equals(0) & ~is_awaited)

    def _regroup(self, running: Pointer, is_last: Value) -> None:
        """Fill the free lanes from the pool. If it has too few, those that run join it."""
        code, sizes, pooled = self.code, self.sizes, self.put_off
        goes_on = is_last | ~(running.load() + pooled.load() < sizes.lanes)
        origins, pooled_rows = code.array("i32", sizes.lanes), code.array(INTEGER, sizes.lanes)
        origins.store(code.value(-1, whole := f"<{sizes.lanes} x i32>"))

        def into_pool(lane: Value) -> None:
            place = pooled.load()
            origins[place] = code.new(f"trunc {lane} to i32", "i32")
            pooled_rows[place] = self.rows[lane]
            self.rows[lane] = -1
            pooled.store(place + 1)
            running.store(running.load() - 1)

        def out_of_pool(lane: Value) -> None:
            place = pooled.load() - 1
            origins[lane] = code.new(f"trunc {place} to i32", "i32")
            self.rows[lane] = pooled_rows[place]
            pooled.store(place)
            running.store(running.load() + 1)

        with code.counting(0, sizes.lanes) as lane:
            is_free = self.rows[lane] < 0
            with code.when(goes_on & is_free & (pooled.load() > 0)):
                out_of_pool(lane)
            with code.when(~goes_on & ~is_free):
                into_pool(lane)

        before_state, places = sizes.scene + sizes.head, origins.load(whole)
        parts = [
            (self.scene, self.own, before_state),
            (self.states[code.value(0)], self.own + before_state, sizes.state),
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


def judged(point: Point, memory: Any) -> State:
    return State(point, memory, (merit(point).clone(),))  # The copy has a place of its own.


def search_arguments(
    sizes: Sizes, rounds: Sequence[Round], stages: Sequence[int], rows: Any, first_rows: Any
) -> Arguments:
    """`stages` and `rows` are those of the rounds, and `first_rows` those of the starts.

    Beside the candidates' states, one is being written, and one waits from earlier starts.
    """
    schedule = np.array(rounds)
    schedule[:, Round._fields.index("stage")] = stages
    schedule[:, Round._fields.index("first_seed")] += len(rounds)
    room = _pool_size(sizes) + (max(x.candidates for x in rounds) + 2) * sizes.state
    return Arguments(schedule, np.concatenate([rows, first_rows]), room)


class StructuredStages:
    driver: type[Driver] = SearchDriver
    ends_early = differentiates = takes_power = False

    def __init__(self, search: StructuredSearch) -> None:
        self.formulas, self.schedule = (search.starts, search.refits, search.cheap), search.schedule
        self.iterations = search.iterations

    def record(self, trace: Trace) -> list[int]:
        """The stage for each kind of round. They are two, if elements have nothing to search."""
        (starts, refits, cheap), formulation = trace.formulas, Formulation(trace.problem)
        steps = Steps(*trace.row(self.schedule.steps[0], 0).unbind())
        number = trace.row(torch.zeros(1, dtype=torch.long), 0)
        seeds = starts.seeds(formulation, trace.start)
        first: Candidate = starts.begin(formulation, *(entry_at(x, number) for x in seeds))
        source = trace.carry(judged(*layer(*first, steps, False, refits)))
        trace.probe(settled_gain(Point.on(formulation, source.point.design), cheap))
        later = (layer(source.point, source.memory, steps, x, refits) for x in (False, True))
        return [trace.stage(judged(*x)) for x in (first, *later)]

    def arguments(self, sizes: Sizes, recorded: list[int]) -> Arguments:
        rounds, rows = self.schedule.rounds, self.schedule.steps.numpy(force=True)
        first_rows = np.zeros((max(x.first_seed + x.candidates for x in rounds), sizes.row))
        first_rows[:, 0] = range(len(first_rows))
        return search_arguments(
            sizes, rounds, [recorded[x.stage] for x in rounds], rows, first_rows
        )


class AdamStages:
    driver: type[Driver] = SearchDriver
    ends_early = differentiates = takes_power = False

    def __init__(self, search: AdamSearch) -> None:
        self.formulas, self.search, self.iterations = search.adam, search, search.iterations

    def record(self, trace: Trace) -> list[int]:
        adam, formulation = trace.formulas, Formulation(trace.problem)
        factors = trace.row(torch.ones(2, dtype=trace.problem.frequencies.dtype), 0)
        first = adam.begin(formulation, trace.start)
        source = trace.carry(judged(*adam.step(formulation, first[1], factors)))
        later = adam.step(formulation, source.memory, factors)
        return [trace.stage(judged(*x)) for x in (first, later)]

    def arguments(self, sizes: Sizes, recorded: list[int]) -> Arguments:
        rounds, unread = self.search.rounds, np.zeros((1, 2))
        rows = np.concatenate([unread, self.search.factors.numpy()])
        return search_arguments(sizes, rounds, [recorded[x.stage] for x in rounds], rows, unread)


def search_stages(search: StructuredSearch | AdamSearch) -> Stages:
    return AdamStages(search) if isinstance(search, AdamSearch) else StructuredStages(search)
