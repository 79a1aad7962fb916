"""Putting values in place of a formula's counters, and finding what the copies share."""

import operator
from collections.abc import Mapping
from typing import Any

from unfolded_isac.jit.codegen.loops import ConstantTable
from unfolded_isac.jit.codegen.scalars import Counter, Index, Position, Real, Scalar

_RELATIONS = {
    **{f"o{name}": getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq")},
    "une": operator.ne,
}


class Summands:
    """Makes each term once. A load of an entry in `known` gives its formula, and reads nothing."""

    def __init__(self) -> None:
        self.known: dict[tuple[Any, Index, int], Real] = {}
        self._made: dict[Any, Scalar] = {}

    def made(self, operation: str, *arguments: Any) -> Real:
        if operation == "load":
            source, index, part = arguments
            if arguments in self.known:
                return self.known[source, index, part]
            is_constant = isinstance(source, ConstantTable) and source.values is not None
            if is_constant and not any(x.weights for x in index):
                entry = source.values[tuple(x.offset for x in index)].item()
                return float(entry.imag if part else entry.real)
        elif operation == "zero":
            return 0.0
        elif operation == "position" and not arguments[0].weights:
            return float(arguments[0].offset)
        elif operation == "fmul" and 1.0 in arguments:
            return arguments[arguments[0] == 1]
        elif operation in _RELATIONS and all(x in (0, 1) for x in arguments[:2]):
            return arguments[2 if _RELATIONS[operation](*arguments[:2]) else 3]
        key = (
            operation,
            *(repr(x) if isinstance(x, float) else x for x in arguments),
        )  # 0 is not -0.
        if key not in self._made:
            self._made[key] = Scalar(operation, arguments)
        return self._made[key]


class Substitution:
    """A formula with these positions in place of its loops' counters."""

    def __init__(self, positions: Mapping[Counter, Position], terms: Summands) -> None:
        self.positions, self.terms = positions, terms
        self._done: dict[Any, Any] = {}

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, Scalar | Position | tuple):
            return value
        if (found := self._done.get(value)) is None:
            found = self._done[value] = self._new(value)
        return found

    def _new(self, value: Scalar | Position | tuple[Any, ...]) -> Any:
        if isinstance(value, Scalar):
            return self.terms.made(value.operation, *map(self, value.arguments))
        if isinstance(value, tuple):
            return tuple(map(self, value))
        steps = (self._counter(counter) * weight for counter, weight in value.weights)
        total = sum(steps, Position(offset=value.offset)).rejoined()
        return Position(tuple(sorted(total.weights, key=lambda x: -x[1])), total.offset)

    def _counter(self, counter: Counter) -> Position:
        if counter.kind == "loop":
            return self.positions.get(counter) or Position.of(counter)
        source = self(counter.source)
        if counter.kind == "value":
            return Position.of(counter._replace(source=source))
        if counter.kind != "clamp":
            return divmod(source, counter.divisor)[counter.kind == "urem"]
        if source.weights:
            return source.within(counter.size)
        return Position(offset=min(max(source.offset, 0), counter.size - 1))

    def added(self, total: Real | None, term: Real) -> Real:
        """total + term. A sum of products is added one by one, so each needs one instruction."""
        if total is None:
            return self(term)
        if isinstance(term, Scalar) and term.operation in ("fadd", "fsub"):
            first, second = term.arguments
            if isinstance(second, Scalar) and second.operation == "fmul":
                return self.terms.made(term.operation, self.added(total, first), self(second))
        return self.terms.made("fadd", total, self(term))
