"""Formulas for one entry of an array, and for its position. Truth values are 0 and 1."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True, eq=False)
class Scalar:
    """A real number: an operation on other terms, on floats, or on a place in memory."""

    operation: str
    arguments: tuple[Any, ...]


Real = Scalar | float


def _negated(x: Real) -> Real | None:
    """y, if x is -y. Signs move outwards, where a sum absorbs them for free."""
    return x.arguments[0] if isinstance(x, Scalar) and x.operation == "fneg" else None


def _negative(x: Real) -> Real:
    return 0.0 - x if isinstance(x, float) else _negated(x) or Scalar("fneg", (x,))


def _plus(x: Real, y: Real) -> Real:
    if x == 0 or y == 0:
        return y if x == 0 else x
    if (positive := _negated(y)) is not None:
        return Scalar("fsub", (x, positive))
    return Scalar("fadd", (x, y)) if _negated(x) is None else Scalar("fsub", (y, _negated(x)))


def _minus(x: Real, y: Real) -> Real:
    return _plus(x, _negative(y))


def _times(x: Real, y: Real) -> Real:
    if _negated(x) or _negated(y):
        return _negative(_times(_negative(x), y) if _negated(x) else _times(x, _negative(y)))
    return 0.0 if 0 in (x, y) else y if x == 1 else x if y == 1 else Scalar("fmul", (x, y))


@dataclass(frozen=True)
class Number:
    """A complex number. Work on an imaginary part of 0 is left out."""

    real: Real
    imag: Real = 0.0

    @classmethod
    def of(cls, value: "Number | complex") -> "Number":
        return value if isinstance(value, Number) else cls(float(value.real), float(value.imag))

    def __add__(self, other: "Number | float") -> "Number":
        other = Number.of(other)
        return Number(_plus(self.real, other.real), _plus(self.imag, other.imag))

    def __sub__(self, other: "Number | float") -> "Number":
        other = Number.of(other)
        return Number(_minus(self.real, other.real), _minus(self.imag, other.imag))

    def __mul__(self, other: "Number | float") -> "Number":
        other = Number.of(other)
        return Number(
            _minus(_times(self.real, other.real), _times(self.imag, other.imag)),
            _plus(_times(self.real, other.imag), _times(self.imag, other.real)),
        )

    def __truediv__(self, other: "Number | float") -> "Number":
        other = Number.of(other)
        if other.imag != 0:
            return self * other.conj() / other.squared()
        if self.imag != 0:
            return self * (ONE / other)
        return Number(Scalar("fdiv", (self.real, other.real)))

    @classmethod
    def given(cls, value: complex) -> "Number":
        """A formula's own constant. Work on its real 0 is done, since 0 · ∞ is not 0."""
        return cls(Scalar("zero", ())) if value == 0 else cls.of(value)

    def conj(self) -> "Number":
        return Number(self.real, _minus(0.0, self.imag))

    def squared(self) -> "Number":
        """|z|²."""
        return Number((self * self.conj()).real)


ZERO, ONE = Number(0.0), Number(1.0)


def choose(x: Number, relation: str, y: Number, then: Number, otherwise: Number) -> Number:
    """`then` where x and y stand in the relation, which has LLVM's name."""
    pairs = ((then.real, otherwise.real), (then.imag, otherwise.imag))
    return Number(*(a if a == b else Scalar(relation, (x.real, y.real, a, b)) for a, b in pairs))


class Counter(NamedTuple):
    """A whole number below `size`: a loop's variable, or a function of another position."""

    kind: str
    size: int
    source: Any
    divisor: int = 1


@dataclass(frozen=True)
class Position:
    """A weighted sum of counters, plus an offset."""

    weights: tuple[tuple[Counter, int], ...] = ()
    offset: int = 0

    @classmethod
    def of(cls, counter: Counter) -> "Position":
        return cls(((counter, 1),) if counter.size > 1 else ())

    def __add__(self, other: "Position | int") -> "Position":
        if isinstance(other, int):
            return Position(self.weights, self.offset + other)
        weights = dict(self.weights)
        for counter, weight in other.weights:
            weights[counter] = weights.get(counter, 0) + weight
        return Position(tuple(weights.items()), self.offset + other.offset)

    def __mul__(self, factor: int) -> "Position":
        weights = tuple((counter, weight * factor) for counter, weight in self.weights if factor)
        return Position(weights, self.offset * factor)

    @property
    def highest(self) -> int:
        return self.offset + sum(weight * (counter.size - 1) for counter, weight in self.weights)

    def __divmod__(self, divisor: int) -> tuple["Position", "Position"]:
        whole = tuple((x, weight // divisor) for x, weight in self.weights if not weight % divisor)
        rest = Position(tuple(x for x in self.weights if x[1] % divisor), self.offset % divisor)
        quotient = Position(whole, self.offset // divisor)
        if rest.highest < divisor:
            return quotient, rest
        return (
            quotient + Position.of(Counter("udiv", rest.highest // divisor + 1, rest, divisor)),
            Position.of(Counter("urem", divisor, rest, divisor)),
        )

    def within(self, size: int) -> "Position":
        """The nearest position from 0 to size - 1."""
        if self.offset >= 0 and self.highest < size:
            return self
        return Position.of(Counter("clamp", size, self))

    def rejoined(self) -> "Position":
        """The same position, with k · (x // k) + x % k written as x."""
        weights = dict(self.weights)
        for counter, weight in self.weights:
            rest = Counter("urem", counter.divisor, counter.source, counter.divisor)
            if counter.kind == "udiv" and weights.get(rest, 0) * counter.divisor == weight:
                others = tuple(x for x in self.weights if x[0] not in (counter, rest))
                return (Position(others, self.offset) + counter.source * weights[rest]).rejoined()
        return self


Index = tuple[Position, ...]


def variables(value: Any, seen: dict[Any, frozenset[Counter]]) -> frozenset[Counter]:
    """The loop variables that a term, a position or an index depends on."""
    if isinstance(value, Counter):
        return frozenset([value]) if value.kind == "loop" else variables(value.source, seen)
    if isinstance(value, Scalar):
        if value not in seen:
            seen[value] = variables(value.arguments, seen)
        return seen[value]
    parts = [x for x, _ in value.weights] if isinstance(value, Position) else value
    if not isinstance(parts, list | tuple):
        return frozenset()
    return frozenset().union(*(variables(part, seen) for part in parts))


def terms_of(values: Iterable[Real], seen: set[Scalar]) -> Iterator[Scalar]:
    """The terms that are not yet in `seen`, each after its arguments."""
    pending: list[tuple[Any, bool]] = [(x, False) for x in values]
    while pending:
        term, is_ready = pending.pop()
        if is_ready:
            yield term
        elif isinstance(term, Scalar):
            if term not in seen:
                seen.add(term)
                pending += [(term, True), *((x, False) for x in reversed(term.arguments))]
        elif isinstance(term, Position):
            pending += [(x.source, False) for x, _ in term.weights if x.kind != "loop"]
        elif isinstance(term, tuple):
            pending += [(x, False) for x in term]
