"""The states of a race in the driver's memory, and the choices among them, lane by lane."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from unfolded_isac.compiled.driver import Driver
from unfolded_isac.compiler.builder import Pointer, Value
from unfolded_isac.compiler.loops import WIDTH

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

    def keep(self, count: Value, is_first: Value) -> None:
        """Copy the best candidate's head, if it is the best so far."""
        driver, (best, merit, objective) = self.driver, self._extreme(count, _beats)
        is_better = (merit > driver.figure(driver.kept, MERIT)) & (objective - objective).equals(0)
        is_kept = is_first.repeated(WIDTH) | is_better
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
