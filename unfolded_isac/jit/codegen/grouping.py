"""Choosing which loop nests share their loops, and pass on their results in registers.

Small nests are written out in full, and have no loop but that of the lanes. Large ones share the
loops that they have in common, and write out the rest.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from unfolded_isac.jit.codegen.elimination import Elimination
from unfolded_isac.jit.codegen.loops import Nest
from unfolded_isac.jit.codegen.scalars import Counter, Index, Number, Position, variables
from unfolded_isac.jit.codegen.unrolling import Substitution, Summands

SHORT, SMALL_COPIES = 9, 32
"""The longest loop of a small nest, and the most copies of its formula."""
MOST_COPIES, MOST_IN_A_PASS = 12, 350
"""Of a large nest's formula in one pass, and of all terms. More would not stay in registers."""
DEEPEST = 4
"""A longer chain of nests in one loop would leave the processor waiting for each result."""
RECURRENCE = 16
"""So many small nests of one complex shape are the steps of a chain, and keep their loops too."""
MOST_TERMS = 4000
"""LLVM is slow on longer code."""
LIGHT = 6
"""A sum of more terms than this, such as complex products, is faster with several side by side."""


@dataclass
class Group:
    """Nests in the order in which they run. Each has its own counters for the shared loops.

    `depths` has the length of the chain of readers that begins at each.
    """

    loops: dict[Nest, tuple[Counter, ...]]
    depths: dict[Nest, int]
    size: int
    """Of a small group's code."""

    @classmethod
    def of(cls, nest: Nest, is_small: bool) -> "Group":
        return cls({nest: () if is_small else nest.counters}, {nest: 1}, _size(nest))

    def after(self, nest: Nest, is_small: bool) -> "Group | None":
        """The group with this nest in front, if that is possible."""
        first, own = next(iter(self.loops.items()))
        if _lanes(nest) != _lanes(first) or is_small == bool(own):
            return None
        reads = [(x, index) for x in self.loops for index in x.reads.get(nest.target, ())]
        if not all(_is_in_step(nest, *read) for read in reads):
            return None
        if is_small:
            size = self.size + _size(nest)
            return Group({nest: (), **self.loops}, {}, size) if size <= MOST_TERMS else None
        depth = 1 + max((self.depths[x] for x, _ in reads), default=0)
        pairs = self._from_reads(nest, reads) if reads else self._from_sources(nest)
        loops = {nest: tuple(pairs.values())}
        loops |= {x: tuple(counters[k] for k in pairs) for x, counters in self.loops.items()}
        is_short = sum(len(x.terms) * _copies(x, y) for x, y in loops.items()) <= MOST_IN_A_PASS
        is_fast = pairs and is_short and depth <= DEEPEST and all(_fits(*x) for x in loops.items())
        is_complete = not reads or set(loops[nest]).isdisjoint(nest.inner)
        is_valid = is_fast and is_complete and all(_is_served(x, loops) for x in self.loops)
        return Group(loops, {nest: depth, **self.depths}, 0) if is_valid else None

    def _from_reads(self, nest: Nest, reads: list[tuple[Nest, Index]]) -> dict[int, Counter]:
        """The nest's counter for each loop on which all that read it agree."""
        found = [self._paired(reader, nest, nest.index, index) for reader, index in reads]
        return {k: x for k, x in found[0].items() if all(other.get(k) == x for other in found)}

    def _from_sources(self, nest: Nest) -> dict[int, Counter]:
        """The same, for a nest that only reads an array which the group reads too."""
        found = (
            self._paired(other, nest, own, index)
            for other in self.loops
            for source, indices in nest.reads.items()
            for own in indices
            for index in other.reads.get(source, ())
        )
        return max(found, key=len, default={})

    def _paired(self, member: Nest, nest: Nest, own: Index, index: Index) -> dict[int, Counter]:
        same = {y: x for x, y in _matches(own, index) if x in nest.counters}
        pairs = {k: same[x] for k, x in enumerate(self.loops[member]) if x in same}
        return pairs if len(set(pairs.values())) == len(pairs) else {}


def grouped(tasks: Sequence[Nest | Elimination]) -> list[Group | Elimination]:
    """From the last task back. The least work goes first, so that more can join large groups."""
    tasks = _split(tasks)
    writers: dict[Any, list[Nest | Elimination]] = defaultdict(list)
    readers = defaultdict(set)
    for task in tasks:
        for source in task.reads:
            for writer in writers[source]:
                readers[writer].add(task)
        writers[task.target].append(task)
    small, found = _small(tasks), []
    place = {task: number for number, task in enumerate(tasks)}
    ready = [x for x in reversed(tasks) if not readers[x]]

    def take(task: Nest | Elimination) -> None:
        ready.remove(task)
        for writer in (x for source in task.reads for x in writers[source] if task in readers[x]):
            readers[writer].remove(task)
            ready.extend([] if readers[writer] else [writer])
        ready.sort(key=place.__getitem__, reverse=True)

    while ready:
        take(last := min(ready, key=lambda x: _work(x, x in small)))
        group = last if isinstance(last, Elimination) else Group.of(last, last in small)
        while isinstance(group, Group):
            larger = (group.after(x, x in small) for x in ready if isinstance(x, Nest))
            if (joined := next(filter(None, larger), None)) is None:
                break
            group = joined
            take(next(iter(joined.loops)))
        found.append(group)
    return found[::-1]


def _lanes(nest: Nest) -> int:
    return nest.lane.size if nest.lane else 1


def _copies(nest: Nest, loops: Sequence[Counter]) -> int:
    return math.prod(x.size for x in nest.counters if x not in loops)


def _size(nest: Nest) -> int:
    return len(nest.terms) * _copies(nest, ())


def _work(task: Nest | Elimination, is_small: bool) -> float:
    if isinstance(task, Elimination):
        return math.inf
    return _lanes(task) * (1 if is_small else _copies(task, ()))


def _small(tasks: Sequence[Nest | Elimination]) -> set[Nest]:
    alike = defaultdict(list)
    for nest in (x for x in tasks if isinstance(x, Nest)):
        if all(x.size <= SHORT for x in nest.counters) and _copies(nest, ()) <= SMALL_COPIES:
            is_step = nest.target.imaginary and len(nest.counters) == 1
            alike[nest.counters[0].size if is_step else None].append(nest)
    return {x for key, nests in alike.items() if not key or len(nests) < RECURRENCE for x in nests}


def _fits(nest: Nest, loops: Sequence[Counter]) -> bool:
    """Whether a large nest runs well with only these loops."""
    sums_in_a_row = not {nest.lane, *loops}.issuperset(nest.inner)
    is_heavy = (sums_in_a_row and len(nest.terms) > LIGHT) or nest.is_transposing
    return _copies(nest, loops) <= MOST_COPIES and not is_heavy


def _is_served(reader: Nest, loops: dict[Nest, tuple[Counter, ...]]) -> bool:
    """Whether each entry that it reads from the group is written in the same pass."""
    for writer in loops:
        for index in reader.reads.get(writer.target, ()):
            same = dict(_matches(writer.index, index))
            if tuple(map(same.get, loops[writer])) != loops[reader]:
                return False
            for own, read in zip(writer.index, index, strict=True):
                is_matched = any(_matches((own,), (read,)))
                if not is_matched and variables(read, {}).intersection(loops[reader]):
                    return False
    return True


def _matches(first: Index, second: Index) -> Iterator[tuple[Counter, Counter]]:
    """The counters that stand in the same place, in positions of the same form."""

    def form(position: Position) -> Any:
        return position.offset, [(x.kind, x.size, weight) for x, weight in position.weights]

    for x, y in zip(first, second, strict=True):
        if form(x) == form(y):
            pairs = zip(x.weights, y.weights, strict=True)
            yield from ((a, b) for (a, _), (b, _) in pairs if a.kind == "loop")


def _is_in_step(writer: Nest, reader: Nest, index: Index) -> bool:
    """Whether each lane reads what the same lane wrote, at a place that no value decides."""
    if writer.lane in writer.inner or any(map(_is_computed, index)):
        return False
    for own, read in zip(writer.index, index, strict=True):
        is_own = writer.lane is not None and own == Position.of(writer.lane)
        if is_own != (reader.lane in variables(read, {})):
            return False
        if is_own and reader.lane and read != Position.of(reader.lane):
            return False
    return True


def _is_computed(position: Position) -> bool:
    inner = (x for x, _ in position.weights if x.kind != "loop")
    return any(x.kind == "value" or _is_computed(x.source) for x in inner)


def _split(tasks: Sequence[Nest | Elimination]) -> list[Nest | Elimination]:
    """An axis that some nest reads as rows and columns gets two loops in all of them."""
    columns: dict[int, int] = {}
    nests = (x for x in tasks if isinstance(x, Nest))
    for index in (index for x in nests for indices in x.reads.values() for index in indices):
        for weights in (position.weights for position in index):
            if len(weights) == 2 and weights[0][1] == weights[1][0].size:
                columns.setdefault(weights[0][0].size * weights[0][1], weights[0][1])
            for x, _ in weights:
                if x.kind == "udiv" and x.source.highest + 1 == x.size * x.divisor:
                    columns.setdefault(x.size * x.divisor, x.divisor)
    return [_in_rows(x, columns) if isinstance(x, Nest) else x for x in tasks]


def _in_rows(nest: Nest, columns: dict[int, int]) -> Nest:
    halves = {
        x: (Counter("loop", x.size // length, (x, 0)), Counter("loop", length, (x, 1)))
        for x in nest.counters
        if (length := columns.get(x.size))
    }
    if not halves:
        return nest
    positions = {x: Position.of(a) * b.size + Position.of(b) for x, (a, b) in halves.items()}
    new = Substitution(positions, Summands())
    outer, inner = ([y for x in xs for y in halves.get(x, [x])] for xs in (nest.outer, nest.inner))
    value = Number(new(nest.value.real), new(nest.value.imag))
    return replace(nest, index=new(nest.index), outer=outer, inner=inner, value=value).along(
        nest.lane
    )
