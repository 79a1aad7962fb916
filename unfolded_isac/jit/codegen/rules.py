"""What each PyTorch operation means for one entry of its result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.scalars import (
    ONE,
    ZERO,
    Counter,
    Index,
    Number,
    Position,
    Scalar,
    choose,
)

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Array:
    """`at` gives the formula for an entry. Nothing is computed until a loop asks for it."""

    shape: Shape
    at: Callable[[Index], Number]
    source: Any = None
    """The buffer or table that it is read from, if it is one as it stands."""

    def broadcast(self, index: Index) -> Number:
        own = index[len(index) - len(self.shape) :]
        return self.at(tuple(x * (size > 1) for x, size in zip(own, self.shape, strict=True)))


@dataclass(frozen=True)
class Reduction:
    """Combines `at(index, inner)` over all `inner` indices of this shape."""

    kind: str
    inner: Shape
    at: Callable[[Index, Index], Number]


def _call(name: str) -> Callable[..., Number]:
    def call(*numbers: Number) -> Number:
        if any(x.imag != 0 for x in numbers):
            raise CannotCompile(f"this one uses {name} of a complex number")
        return Number(Scalar(name, tuple(x.real for x in numbers)))

    return call


_sqrt, _log, _sin, _cos, _real_exp, _fmod = map(_call, ("sqrt", "log", "sin", "cos", "exp", "frem"))


def _polar(size: Number, angle: Number) -> Number:
    return size * Number(_cos(angle).real, _sin(angle).real)


def _exp(x: Number) -> Number:
    size = _real_exp(Number(x.real))
    return size if x.imag == 0 else _polar(size, Number(x.imag))


_SHORT = (0.5, -0.5, *range(-8, 9))
"""These powers are a root or a few products."""


def _power(x: Number, exponent: Number) -> Number:
    if isinstance(exponent.real, Scalar) and exponent.real.operation == "zero":
        return ONE
    if not isinstance(exponent.real, float) or exponent.imag != 0 or exponent.real not in _SHORT:
        return _call("pow")(x, exponent)
    whole, half = divmod(abs(exponent.real), 1)
    result = math.prod([x] * int(whole), start=_sqrt(x) if half else ONE)
    return ONE / result if exponent.real < 0 else result


def _log1p(x: Number) -> Number:
    rounded = x + 1
    correction = (x - (rounded - 1)) / rounded
    return _log(rounded) + choose(correction, "uno", ZERO, ZERO, correction)


def _extreme(relation: str) -> Callable[[Number, Number], Number]:
    """The larger or the smaller one, and NaN if either is."""

    def extreme(x: Number, y: Number) -> Number:
        found = choose(y, relation, x, y, x)
        return (
            found
            if isinstance(y.real, float) and y.real == y.real
            else choose(y, "uno", y, y, found)
        )

    return extreme


_maximum, _minimum = _extreme("ogt"), _extreme("olt")


def _clamp(x: Number, min: Number | None = None, max: Number | None = None) -> Number:
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _where(condition: Number, then: Number, otherwise: Number) -> Number:
    return choose(condition, "une", ZERO, then, otherwise)


def _relation(name: str) -> Callable[..., Number]:
    return lambda x, y: choose(x, name, y, ONE, ZERO)


def _differs(x: Number, y: Number) -> Number:
    in_real = choose(x, "une", y, ONE, ZERO)
    return (
        in_real
        if x.imag == y.imag == 0
        else choose(Number(x.imag), "une", Number(y.imag), ONE, in_real)
    )


def _angle(x: Number) -> Number:
    if x.imag != 0:
        return _call("atan2")(Number(x.imag), Number(x.real))
    return choose(x, "uno", x, x, choose(x, "olt", ZERO, Number(math.pi), ZERO))


def _truncated(x: Number) -> Number:
    """A whole number has no -0."""
    whole = _call("trunc")(x)
    return choose(whole, "oeq", ZERO, ZERO, whole)


def _rounds_down(rest: Number, divisor: Number) -> Number:
    """1 where the rest of a division towards zero has another sign than the divisor."""
    is_below, is_above = (choose(rest, x, ZERO, ONE, ZERO) for x in ("olt", "ogt"))
    return choose(divisor, "olt", ZERO, is_above, is_below)


def _remainder(x: Number, y: Number) -> Number:
    rest = _fmod(x, y)
    return _where(_rounds_down(rest, y), rest + y, rest)


def _divided(x: Number, y: Number, rounding_mode: str | None = None) -> Number:
    if rounding_mode != "floor":
        return _call("trunc")(x / y) if rounding_mode else x / y
    rest = _fmod(x, y)  # It is exact, and x / y may round up to a whole number.
    found = _call("roundeven")((x - rest) / y - _rounds_down(rest, y))
    return choose(y, "oeq", ZERO, x / y, _call("copysign")(found, x / y))


def _same(x: Number, memory_format: Any = None) -> Number:
    return x


FREE: dict[str, Callable[..., Number]] = {
    **dict.fromkeys(("clone", "detach", "alias"), _same),
    **dict.fromkeys(("neg", "_neg_view"), lambda x: ZERO - x),
    **dict.fromkeys(("_conj", "conj_physical", "_conj_physical"), lambda x: x.conj()),
    "real": lambda x: Number(x.real),
    "imag": lambda x: Number(x.imag),
}
"""Operations on each entry that cost less than storing their result."""

ENTRYWISE: dict[str, Callable[..., Number]] = {
    **FREE,
    "add": lambda x, y, alpha=ONE: x + y * alpha,
    "sub": lambda x, y, alpha=ONE: x - y * alpha,
    "rsub": lambda x, y, alpha=ONE: y - x * alpha,
    "mul": lambda x, y: x * y,
    "div": _divided,
    "floor_divide": lambda x, y: _divided(x, y, "floor"),
    "remainder": _remainder,
    "fmod": _fmod,
    "addcmul": lambda x, y, z, value=ONE: x + y * z * value,
    "reciprocal": lambda x: ONE / x,
    "pow": _power,
    "sqrt": _sqrt,
    "rsqrt": lambda x: ONE / _sqrt(x),
    "abs": lambda x: _call("fabs")(x) if x.imag == 0 else _sqrt(x.squared()),
    "angle": _angle,
    "exp": _exp,
    "log": _log,
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "log1p": _log1p,
    **{name: _call(name) for name in ("sin", "cos", "tan", "atan2", "tanh")},
    **{name: _call(name) for name in ("floor", "ceil", "trunc", "copysign")},
    "round": _call("roundeven"),
    "erf": _call("erf"),
    "complex": lambda x, y: Number(x.real, y.real),
    "polar": _polar,
    "clamp": _clamp,
    **dict.fromkeys(("clamp_min", "maximum"), _maximum),
    **dict.fromkeys(("clamp_max", "minimum"), _minimum),
    **{name: _relation(f"o{name}") for name in ("lt", "le", "gt", "ge")},
    "eq": lambda x, y: _where(_differs(x, y), ZERO, ONE),
    "ne": _differs,
    "to_bool": lambda x: _differs(x, ZERO),
    "to_integer": _truncated,
    "where": _where,
    "bitwise_and": lambda x, y: _where(x, y, ZERO),
    "bitwise_or": lambda x, y: _where(x, ONE, y),
    "bitwise_not": lambda x: _where(x, ZERO, ONE),
}
"""An operation with any other keyword than those named here has no rule."""

_MOVING = {"clone", "detach", "alias", "where", "cat", "gather", "amax", "amin", "input"}
ON_TRUTH_VALUES = {*_MOVING, "to_bool", "lt", "le", "gt", "ge", "eq", "ne"}
ON_TRUTH_VALUES |= {"bitwise_and", "bitwise_or", "bitwise_not"}
ON_INTEGERS = {*_MOVING, "to_integer", "sum", "neg", "abs", "add", "sub", "rsub", "mul"}
ON_INTEGERS |= {"div", "floor_divide", "remainder", "fmod", "clamp", "maximum", "minimum"}
"""Beside the views, these may give such a result. Real numbers cannot imitate other arithmetic."""


def _replaced(index: Index, axis: int, position: Position) -> Index:
    axis %= len(index)
    return (*index[:axis], position, *index[axis + 1 :])


def _reshape(x: Array, shape: Shape, index: Index, *_: Any) -> Number:
    flat, source = Position(), []
    for position, size in zip(index, shape, strict=True):
        flat = flat * size + position
    for size in reversed(x.shape):
        flat, position = divmod(flat.rejoined(), size)
        source.append(position)
    return x.at(tuple(reversed(source)))


def _permute(x: Array, _: Shape, index: Index, order: Sequence[int]) -> Number:
    places = [axis % len(order) for axis in order]
    return x.at(tuple(index[places.index(axis)] for axis in range(len(order))))


def _transpose(x: Array, _: Shape, index: Index, first: int, second: int) -> Number:
    return x.at(_replaced(_replaced(index, first, index[second]), second, index[first]))


def _select(x: Array, _: Shape, index: Index, axis: int, place: int) -> Number:
    axis %= len(x.shape)
    return x.at((*index[:axis], Position(offset=place % x.shape[axis]), *index[axis:]))


def _slice(
    x: Array, _: Shape, index: Index, axis: int = 0, start: Any = 0, end: Any = None, step: int = 1
) -> Number:
    first = slice(start, end).indices(x.shape[axis])[0]
    return x.at(_replaced(index, axis, index[axis] * step + first))


def _diagonal(
    x: Array, _: Shape, index: Index, offset: int = 0, rows: int = 0, columns: int = 1
) -> Number:
    rank, others = len(x.shape), iter(index)
    own = {rows % rank: index[-1] + max(-offset, 0), columns % rank: index[-1] + max(offset, 0)}
    return x.at(tuple(own[axis] if axis in own else next(others) for axis in range(rank)))


VIEWS: dict[str, Callable[..., Number]] = {
    **dict.fromkeys(("view", "_unsafe_view", "_reshape_alias", "unsqueeze", "squeeze"), _reshape),
    "expand": lambda x, _, index, *__: x.broadcast(index),
    "permute": _permute,
    "transpose": _transpose,
    "select": _select,
    "slice": _slice,
    "t": lambda x, _, index: x.at(index[::-1]),
    "diagonal": _diagonal,
}
"""Each gets its operand, the result's shape and index, and the operation's other arguments."""


def gather(x: Array, axis: int, places: Array) -> Callable[[Index], Number]:
    def at(index: Index) -> Number:
        place = Position.of(Counter("value", x.shape[axis], places.at(index).real))
        return x.at(_replaced(index, axis, place))

    return at


def joined(pieces: Sequence[Array], axis: int) -> Callable[[Index], Number]:
    """`cat`, as a choice between the pieces."""

    def at(index: Index) -> Number:
        result, start, place = ZERO, 0, Number(Scalar("position", (index[axis],)))
        for piece in pieces:
            own = (index[axis] + -start).within(piece.shape[axis])
            value = piece.at(_replaced(index, axis, own))
            result = choose(place, "oge", Number.of(start), value, result) if start else value
            start += piece.shape[axis]
        return result

    return at


def _along(kind: str, is_mean: bool = False) -> Callable[..., Reduction]:
    def reduction(x: Array, axes: Sequence[int] = (), keepdim: bool = False) -> Reduction:
        axes = (
            sorted(axis % len(x.shape) for axis in axes or range(len(x.shape))) if x.shape else []
        )
        inner = tuple(x.shape[axis] for axis in axes)

        def at(index: Index, summed: Index) -> Number:
            kept = (p for axis, p in enumerate(index) if not (keepdim and axis in axes))
            places = dict(zip(axes, summed, strict=True))
            value = x.at(
                tuple(places[i] if i in places else next(kept) for i in range(len(x.shape)))
            )
            return value * (1 / math.prod(inner)) if is_mean else value

        return Reduction(kind, inner, at)

    return reduction


def _matmul(x: Array, y: Array) -> Reduction:
    def at(index: Index, inner: Index) -> Number:
        return x.broadcast((*index[:-1], *inner)) * y.broadcast((*index[:-2], *inner, index[-1]))

    return Reduction("fadd", x.shape[-1:], at)


def _einsum(equation: str, *operands: Array) -> Reduction:
    sources, result = equation.replace(" ", "").split("->")
    named = list(zip(sources.split(","), operands, strict=True))
    sizes = {a: n for names, x in named for a, n in zip(names, x.shape, strict=True) if n > 1}
    summed = {name: size for name, size in sizes.items() if name not in result}

    def at(index: Index, inner: Index) -> Number:
        places = dict(zip([*result, *summed], index + inner, strict=True))
        factors = (
            x.broadcast(tuple(places.get(a, Position()) for a in names)) for names, x in named
        )
        return math.prod(factors, start=ONE)

    return Reduction("fadd", tuple(summed.values()), at)


REDUCTIONS: dict[str, Callable[..., Reduction]] = {
    "sum": _along("fadd"),
    "mean": _along("fadd", is_mean=True),
    "amax": _along("fmax"),
    "amin": _along("fmin"),
    "max": lambda x: _along("fmax")(x),
    "min": lambda x: _along("fmin")(x),
    "matmul": _matmul,
    "einsum": _einsum,
}
NAMES = {*ENTRYWISE, *VIEWS, *REDUCTIONS, "cat", "gather", "input", "solve_circuit", "_to_copy"}
"""All that has a rule."""
