"""A group of nests as one loop nest: the order of its loops, and what its body stores."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from unfolded_isac.jit.codegen.grouping import Group
from unfolded_isac.jit.codegen.loops import WIDTH, Buffer, Nest, lane_count
from unfolded_isac.jit.codegen.scalars import Counter, Position, Real, Scalar
from unfolded_isac.jit.codegen.unrolling import Substitution, Summands

RUNNING_SUMS = 10
"""As many as leave room for their operands in 16 registers."""
FEW_TERMS = 600
"""A body that is longer than this has too many values for two registers each."""


class Store(NamedTuple):
    """`value` goes to a buffer, combined by `kind` over all passes of the loops in `over`.

    A sum that goes on from `running` has taken care of that. With `folds`, the lanes are combined
    too.
    """

    buffer: Buffer
    address: Position
    value: Real
    kind: str
    over: frozenset[Counter]
    running: Scalar | None
    folds: bool


class Kernel:
    """`order` has the loops from the outside in, and `steps` how far each goes in one pass."""

    def __init__(self, group: Group, register: int) -> None:
        """`register` is the number of lanes that the processor has."""
        self.group, self.register = group, register
        first, own = next(iter(group.loops.items()))
        self.lane = first.lane and Counter("loop", first.lane.size, "lane")
        self._shared = [Counter("loop", x.size, place) for place, x in enumerate(own)]
        self.steps = dict.fromkeys(self._shared, 1)
        self.width = self._width()
        if len(group.loops) == 1 and own:
            self._jam(first, own)
        if self.lane:
            self.steps[self.lane] = self.width
        self.order = [x for x in self._ordered() if x.size > self.steps[x]]
        self._terms = Summands()
        self.stores = [store for nest in group.loops for store in self._stores(nest)]

    def _summed(self, nest: Nest) -> list[Counter]:
        pairs = zip(self._shared, self.group.loops[nest], strict=True)
        return [shared for shared, own in pairs if own in nest.inner]

    def _written_out(self, nest: Nest, counters: Sequence[Counter]) -> list[Counter]:
        return [x for x in counters if x != nest.lane and x not in self.group.loops[nest]]

    def _width(self) -> int:
        nests, register = list(self.group.loops), self.register
        if self.lane is None:
            return 1
        widest, size = lane_count(self.lane.size), self.lane.size
        narrow = min(widest, register)
        if any(self._summed(x) and x.lane in x.outer for x in nests):
            if size <= WIDTH:
                return narrow  # The running sums must fit in registers.
            if len(nests) == 1:
                return widest * math.gcd(-(-size // WIDTH), 4)  # Memory is then read in order.
        terms = sum(
            len(x.terms) * math.prod(y.size for y in self._written_out(x, x.counters))
            for x in nests
        )
        is_long = terms > FEW_TERMS
        is_tighter = -size % narrow < -size % widest
        return narrow if is_long or is_tighter or nests[0].is_transposing else widest

    def _jam(self, nest: Nest, own: Sequence[Counter]) -> None:
        """Let several sums of a lone nest run side by side, and share what they load."""
        loads = [term for term in nest.terms if term.operation == "load"]
        each = -(-self.width // self.register) * (1 + bool(nest.target.imaginary))
        highest = 0.0
        for shared, counter in zip(self._shared, own, strict=True):
            if counter in nest.outer and self._summed(nest) and nest.lane not in nest.inner:
                passes = -(-counter.size // max(1, RUNNING_SUMS // each))
                count = -(-counter.size // passes)
                saved = sum(
                    1 + nest.varies(x, nest.lane) for x in loads if not nest.varies(x, counter)
                )
                gain = (1 + saved) * (1 - 1 / count) * (counter.size / (passes * count)) ** 2
                if gain > highest:
                    self.steps, highest = {**dict.fromkeys(self._shared, 1), shared: count}, gain

    def _ordered(self) -> list[Counter]:
        """Sums are innermost, unless many nests stream through memory along the lanes."""
        nests = list(self.group.loops)
        summed = {x for nest in nests for x in self._summed(nest)}
        outer = [x for x in self._shared if x not in summed]
        inner = [x for x in self._shared if x in summed]
        if self.lane is None:
            return outer + inner
        if any(x.lane in x.inner for x in nests) or (len(nests) > 1 and self.lane.size > WIDTH):
            return [*outer, *inner, self.lane]
        if nests[0].is_transposing:
            return [*outer[:-1], self.lane, *outer[-1:], *inner]
        return [*outer, self.lane, *inner]

    def _stores(self, nest: Nest) -> Iterator[Store]:
        shared = dict(zip(self.group.loops[nest], self._shared, strict=True))
        jammed = [x for x, loop in shared.items() if self.steps[loop] > 1]
        starts = {
            x: Position.of(loop) if loop in self.order else Position() for x, loop in shared.items()
        }
        over, folds = set(self._summed(nest)), nest.lane in nest.inner
        if nest.lane and self.lane:
            starts[nest.lane] = Position.of(self.lane)
            over |= {self.lane} if folds else set()
        over &= set(self.order)

        def copies(counters: list[Counter], base: dict[Counter, Position]) -> Iterator[Any]:
            counts = (self.steps[shared[x]] if x in shared else x.size for x in counters)
            for values in product(*map(range, counts)):
                pairs = zip(counters, values, strict=True)
                yield base | {x: base.get(x, Position()) + value for x, value in pairs}

        parts = [nest.value.real, nest.value.imag][: 1 + bool(nest.target.imaginary)]
        for entry in copies(jammed + self._written_out(nest, nest.outer), starts):
            summands = copies(self._written_out(nest, nest.inner), entry)
            news = [Substitution(x, self._terms) for x in summands]
            index = news[0](nest.index)
            for part, formula in enumerate(parts):
                goes_on = over and nest.kind == "fadd" and not folds
                running = (
                    Scalar("running", (Position.of(self.lane),) if self.lane else ())
                    if goes_on
                    else None
                )
                value = self._combined(nest.kind, running, formula, news)
                if not (over or folds):
                    self._terms.known[nest.target, index, part] = value
                address = nest.target.address(index, part)
                yield Store(nest.target, address, value, nest.kind, frozenset(over), running, folds)

    def _combined(self, kind: str, total: Any, formula: Real, news: list[Substitution]) -> Real:
        for new in news:
            if kind == "fadd" or total is None:
                total = new.added(total, formula)
            else:
                total = self._terms.made(kind, total, new(formula))
        return total
