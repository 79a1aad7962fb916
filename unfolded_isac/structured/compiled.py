"""A `Search` for the compiled back end: its stages, and the driver that reads its schedule."""

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiled.driver import Driver, Sizes
from unfolded_isac.compiled.stages import Arguments
from unfolded_isac.compiled.state import State
from unfolded_isac.compiled.trace import Trace
from unfolded_isac.compiler.builder import INTEGER, Pointer, Value
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.structured.candidates import Candidates
from unfolded_isac.structured.schedule import BEGIN, Round
from unfolded_isac.structured.search import Search, merit, settled_gain
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.surrogate import Surrogate


def _pool_size(sizes: Sizes) -> int:
    """Room for unsettled realisations, which wait until they can fill the lanes."""
    return (sizes.scene + sizes.head + sizes.state) * (sizes.lanes > 1)


class _Races(Driver):
    """The schedule has one `Round` after another, and the numbers have their `Steps`."""

    def solve_group(self, is_last: Value) -> None:
        code, width = self.code, len(Round._fields)
        self.racers = racers = Candidates(self, self.own + _pool_size(self.sizes))
        turn = code.variable(code.value(0))
        with code.repeated() as rounds:
            turn.store((number := turn.load()) + 1)
            entry = self.schedule + number * width
            stage, candidates, column, first_seed, rejoins, compared, survivors, ends = (
                entry[x] for x in range(width)
            )
            with code.when((begins := stage.equals(BEGIN)) & (number > 0)):
                racers.set_aside()
            with code.when(rejoins > 0):
                racers.admit(racers.waiting, candidates)
            with racers.advancing(candidates) as (place, source, target):
                self.cell[0] = code.new(
                    f"sitofp {first_seed + place} to {self.cell.entry}", self.cell.entry
                )
                steps = self.numbers + number * self.sizes.row
                row = code.new(f"select {begins}, {self.cell}, {steps}", "ptr")
                self.run(stage, source, target, Pointer(code, row.name, steps.entry))
            with code.counting(survivors, candidates) as place:
                racers.admit(racers[place], survivors)
            with code.when(column > -1):
                racers.keep(
                    (survivors < candidates).choose(survivors, candidates), column.equals(0)
                )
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

        def move(lane: Value, place: Value, count: int) -> None:
            """One realisation into the pool, or with a count of -1 out of it."""
            target, source = (place, lane)[::count]
            origins[target] = code.new(f"trunc {source} to i32", "i32")
            self.rows[lane], pooled_rows[place] = (
                (-1, self.rows[lane]) if count > 0 else (pooled_rows[place], -1)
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
            (self.scene, self.own, before_state),
            (self.racers[code.value(0)], self.own + before_state, sizes.state),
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


def _judged(state: Surrogate) -> State:
    return State(state.point, state, (merit(state.point).clone(),))  # It has a place of its own.


class SearchStages:
    driver: type[Driver] = _Races
    ends_early = differentiates = False

    def __init__(self, search: Search) -> None:
        self.formulas, self.schedule = (search.starts, search.layer, search.cheap), search.schedule
        self.iterations = search.schedule.iterations

    def record(self, trace: Trace) -> list[int]:
        """The stage for each kind of round. They are two, if elements have nothing to search."""
        (starts, layer, cheap), formulation = trace.formulas, Formulation(trace.problem)
        steps = Steps(*trace.row(self.schedule.steps[0], 0).unbind())
        number = trace.row(torch.zeros(1, dtype=torch.long), 0)

        def chosen(seeds: Tensor) -> Tensor:
            places = number.view([1] * seeds.ndim).expand(1, 1, *seeds.shape[2:])
            return seeds.gather(1, places)[:, 0]

        seeds = starts.seeds(formulation, layer.states, trace.start)
        first = starts(formulation, layer.states, *map(chosen, seeds))
        source = trace.carry(_judged(layer(first, steps, False)))
        trace.probe(settled_gain(Point.on(formulation, source.point.design), cheap))
        states = (first, layer(source.memory, steps, False), layer(source.memory, steps, True))
        return [trace.stage(_judged(state)) for state in states]

    def arguments(self, sizes: Sizes, recorded: list[int]) -> Arguments:
        """Beside the candidates' states, one is being written, and one waits from a race before."""
        rounds = np.array(self.schedule.rounds)
        rounds[:, 0], slots = np.take(recorded, rounds[:, 0]), rounds[:, 1].max() + 2
        room = _pool_size(sizes) + slots * sizes.state
        return Arguments(rounds, self.schedule.steps.numpy(force=True), room)
