"""One loop nest as a function in LLVM's language."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from unfolded_isac.compiler.loops import CONSTANTS, WIDTH, Buffer, Nest, lane_count
from unfolded_isac.compiler.scalars import Counter, Number, Position, Scalar

_ARITHMETIC = ("fadd", "fsub", "fmul", "fdiv", "fneg")
_RELATIONS = ("olt", "ole", "ogt", "oge", "oeq", "une", "uno")
_NEUTRAL = {"fadd": 0.0, "fmax": -math.inf, "fmin": math.inf}
_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5, math.inf, -math.inf)
"""Other numbers are read from memory, so that the same code serves any power or weight."""


class Function:
    """`text` is the function's parameters and body. It takes a pointer for each of `buffers`."""

    def __init__(self, nest: Nest, real: np.dtype, register_bytes: int) -> None:
        self.nest, self.lane, self.bits = nest, nest.best_lane(), 8 * real.itemsize
        self.scalar = "float" if self.bits == 32 else "double"
        self.width = 1 if self.lane is None else lane_count(self.lane.size)
        register, is_long = register_bytes // real.itemsize, self.lane and self.lane.size > WIDTH
        self.is_transposing = bool(is_long and not nest.inner and nest.gathers(self.lane))
        if self.lane and self.lane in nest.outer and nest.inner and is_long:
            self.width *= math.gcd(-(-self.lane.size // WIDTH), 4)  # Memory is then read in order.
        elif (self.lane in nest.outer and nest.inner) or self.is_transposing:
            self.width = min(self.width, register)  # The running sums must fit in registers.
        self.unrolled = nest.best_unrolling(self.lane, -(-self.width // register))
        self.declarations: set[str] = set()
        self.buffers = [nest.target]
        self._numbers: list[float] = []
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._known: dict[Any, str] = {}
        self._terms: dict[Scalar, str] = {}
        self._write_loops()
        self._lines.append("ret void")
        names = [f"%p{i}" for i in range(len(self.buffers))] + ["%numbers"] * bool(self._numbers)
        if self._numbers:
            self.buffers.append(Buffer.dense((len(self._numbers),), False, CONSTANTS))
            self.buffers[-1].contents = np.array(self._numbers)
        parameters = ", ".join(f"ptr noalias {name}" for name in names)
        self.text = f"({parameters}) #0 {{\n" + "\n".join(self._entry + self._lines) + "\n}"

    def _write_loops(self) -> None:
        nest, is_wide = self.nest, self.lane is not None
        parts = [nest.value.real, nest.value.imag][: 1 + bool(nest.target.imaginary)]
        with self._loops(nest.outer):
            if nest.inner:
                results = iter(self._reduced(parts))
                is_wide = self.lane in nest.outer
            for _ in self._copies():
                for part, value in enumerate(parts):
                    result = next(results) if nest.inner else self._value(value, is_wide)
                    place = self._pointer(nest.target, nest.target.address(nest.index, part))
                    self._lines.append(
                        f"store {self._type(is_wide)} {result}, ptr {place}, align 4"
                    )

    def _copies(self) -> Iterator[None]:
        """Once for each value that the unrolled counter has in one pass of its loop."""
        counter, count = self.unrolled
        first = self._known.get(counter, "0")
        for copy in range(count):
            self._known[counter], self._terms = self._op(f"add nsw i64 {first}, {copy}"), {}
            yield
        self._known[counter] = first

    def _reduced(self, parts: list[Any]) -> list[str]:
        nest, lane, is_wide = self.nest, self.lane, self.lane is not None
        kind, neutral = self._type(is_wide), self._value(_NEUTRAL[nest.kind], is_wide)
        cells = [self._cell(kind, neutral) for _ in parts * self.unrolled[1]]
        with self._loops(nest.inner):
            values = (self._value(part, is_wide) for _ in self._copies() for part in parts)
            for y, cell in zip(values, cells, strict=True):
                x = self._new(f"load {kind}, ptr {cell}")
                if lane in nest.inner and lane.size % self.width:
                    size = self._integer(lane.size, True)
                    test = self._op(f"icmp ult {self._type(True, 'i64')} {self._lanes()}, {size}")
                    y = self._select(test, y, neutral, True)
                if nest.kind == "fadd":
                    y = self._op(f"fadd contract reassoc {kind} {y}, {x}")
                else:
                    relation = "ogt" if nest.kind == "fmax" else "olt"
                    wins = self._op(f"fcmp {relation} {kind} {y}, {x}")
                    is_nan = self._op(f"fcmp uno {kind} {y}, {y}")
                    test = self._op(f"or {self._type(is_wide, 'i1')} {wins}, {is_nan}")
                    y = self._select(test, y, x, is_wide)
                self._lines.append(f"store {kind} {y}, ptr {cell}")
        totals = [self._new(f"load {kind}, ptr {cell}") for cell in cells]
        if lane not in nest.inner:
            return totals
        is_sum = nest.kind == "fadd"
        name, first = f"vector.reduce.{nest.kind}", [(self.scalar, "-0.0")] * is_sum
        flags = "reassoc" if is_sum else "nnan"
        found = [self._call(name, self.scalar, [*first, (kind, x)], True, flags) for x in totals]
        return found if is_sum else [self._unless_nan(found[0], totals[0])]

    def _unless_nan(self, value: str, lanes: str) -> str:
        """The value, or NaN if one of the lanes is."""
        is_nan = self._op(f"fcmp uno {self._type(True)} {lanes}, {lanes}")
        mask = self._op(f"bitcast {self._type(True, 'i1')} {is_nan} to i{self.width}")
        is_clean = self._op(f"icmp eq i{self.width} {mask}, 0")
        return self._select(is_clean, value, "0x7ff8000000000000", False)

    @contextmanager
    def _loops(self, counters: Sequence[Counter]) -> Iterator[None]:
        """The lanes' loop is innermost, as they are contiguous, unless the source is not."""
        order = sorted(counters, key=lambda x: x == self.lane)
        if self.is_transposing:
            order[-2:] = order[:-3:-1]
        with ExitStack() as stack:
            for counter in order:
                stack.enter_context(self._loop(counter))
            yield

    @contextmanager
    def _loop(self, counter: Counter) -> Iterator[None]:
        outside = dict(self._known)
        step = dict([self.unrolled, (self.lane, self.width)]).get(counter, 1)
        if counter.size <= step:
            self._known[counter] = "0"
            yield
        else:
            cell, label = self._cell("i64", "0"), f"loop{len(self._lines)}"
            self._lines += [f"br label %{label}", f"{label}:"]
            value = self._known[counter] = self._new(f"load i64, ptr {cell}")
            yield
            following = self._new(f"add nuw nsw i64 {value}, {step}")
            goes_on = self._new(f"icmp ult i64 {following}, {counter.size}")
            self._lines.append(f"store i64 {following}, ptr {cell}")
            self._lines += [f"br i1 {goes_on}, label %{label}, label %{label}.end", f"{label}.end:"]
        self._known, self._terms = outside, {}

    def _type(self, is_wide: bool, scalar: str | None = None) -> str:
        return f"<{self.width} x {scalar or self.scalar}>" if is_wide else scalar or self.scalar

    def _cell(self, kind: str, first: str) -> str:
        name = f"%cell{len(self._entry)}"
        self._entry.append(f"{name} = alloca {kind}")
        self._lines.append(f"store {kind} {first}, ptr {name}")
        return name

    def _new(self, instruction: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"

    def _op(self, instruction: str) -> str:
        """The result of an instruction that needs to run only once."""
        if instruction not in self._known:
            self._known[instruction] = self._new(instruction)
        return self._known[instruction]

    def _select(self, test: str, then: str, otherwise: str, is_wide: bool) -> str:
        kind = self._type(is_wide)
        return self._op(
            f"select {self._type(is_wide, 'i1')} {test}, {kind} {then}, {kind} {otherwise}"
        )

    def _call(
        self,
        name: str,
        returns: str,
        arguments: Sequence[tuple[str, str]],
        is_wide: bool,
        flags: str = "",
    ) -> str:
        suffix = f"v{self.width}" * is_wide + ("i64" if "i64" in returns else f"f{self.bits}")
        function = f"{returns} @llvm.{name}.{suffix}"
        self.declarations.add(f"declare {function}({', '.join(kind for kind, _ in arguments)})")
        return self._op(f"call {flags} {function}({', '.join(map(' '.join, arguments))})")

    def _spread(self, value: str, scalar: str) -> str:
        kind, mask = self._type(True, scalar), self._type(True, "i32")
        first = self._op(f"insertelement {kind} poison, {scalar} {value}, i32 0")
        return self._op(f"shufflevector {kind} {first}, {kind} poison, {mask} zeroinitializer")

    def _integer(self, value: int, is_wide: bool, scalar: str = "i64") -> str:
        return f"splat ({scalar} {value})" if is_wide else str(value)

    def _lanes(self) -> str:
        """The lane counter's value in each lane."""
        steps = ", ".join(f"i64 {lane}" for lane in range(self.width))
        first = self._spread(self._known[self.lane], "i64")
        return self._op(f"add {self._type(True, 'i64')} {first}, <{steps}>")

    def _clamped(self, value: str, size: int, is_wide: bool) -> str:
        kind = self._type(is_wide, "i64")
        for name, limit in (("smax", 0), ("smin", size - 1)):
            pair = [(kind, value), (kind, self._integer(limit, is_wide))]
            value = self._call(name, kind, pair, is_wide)
        return value

    def _counter(self, counter: Counter, is_wide: bool) -> str:
        if is_wide and not self.nest.varies(counter, self.lane):
            return self._spread(self._counter(counter, False), "i64")
        kind = self._type(is_wide, "i64")
        if counter.kind == "loop":
            return (
                self._clamped(self._lanes(), counter.size, True)
                if is_wide
                else self._known[counter]
            )
        if counter.kind == "value":
            value = self._op(
                f"fptosi {self._type(is_wide)} {self._value(counter.source, is_wide)} to {kind}"
            )
            return self._clamped(self._op(f"freeze {kind} {value}"), counter.size, is_wide)
        source = self._position(counter.source, is_wide)
        if counter.kind == "clamp":
            return self._clamped(source, counter.size, is_wide)
        return self._op(
            f"{counter.kind} {kind} {source}, {self._integer(counter.divisor, is_wide)}"
        )

    def _position(self, position: Position, is_wide: bool) -> str:
        kind, total = self._type(is_wide, "i64"), self._integer(position.offset, is_wide)
        for counter, weight in position.weights:
            step = f"{self._counter(counter, is_wide)}, {self._integer(weight, is_wide)}"
            total = self._op(f"add nsw {kind} {self._op(f'mul nsw {kind} {step}')}, {total}")
        return total

    def _pointer(self, buffer: Buffer, address: Position, is_wide: bool = False) -> str:
        if buffer not in self.buffers:
            self.buffers.append(buffer)
        offset = f"{self._type(is_wide, 'i64')} {self._position(address, is_wide)}"
        return self._op(
            f"getelementptr {self.scalar}, ptr %p{self.buffers.index(buffer)}, {offset}"
        )

    def _load(self, term: Scalar, is_wide: bool) -> str:
        (buffer, address), kind = self.nest.located(term, self.lane), self._type(is_wide)
        is_padded = buffer.lanes is not None
        if not is_wide or (is_padded and self.nest.is_contiguous(address, self.lane)):
            return self._op(f"load {kind}, ptr {self._pointer(buffer, address)}, align 4")
        assert self.lane is not None
        places, result = self._pointer(buffer, address, True), "zeroinitializer"
        for lane in range(min(self.width, self.lane.size)):
            place = self._op(f"extractelement {self._type(True, 'ptr')} {places}, i32 {lane}")
            entry = self._op(f"load {self.scalar}, ptr {place}")
            result = self._op(f"insertelement {kind} {result}, {self.scalar} {entry}, i32 {lane}")
        return result

    def _number(self, value: float) -> str:
        if value in _LITERALS:
            return f"0x{struct.pack('>d', value).hex()}"
        if value not in self._numbers:
            self._numbers.append(value)
        place = self._op(
            f"getelementptr {self.scalar}, ptr %numbers, i32 {self._numbers.index(value)}"
        )
        return self._op(f"load {self.scalar}, ptr {place}")

    def _value(self, term: Scalar | float, is_wide: bool) -> str:
        if is_wide and not self.nest.varies(term, self.lane):
            return self._spread(self._value(term, False), self.scalar)
        if not isinstance(term, Scalar):
            return self._number(term)
        if term not in self._terms:
            self._terms[term] = self._computed(term, is_wide)
        return self._terms[term]

    def _is_summand(self, term: Scalar) -> bool:
        """Whether the term is added to a running sum, which may then take its parts one by one."""
        return bool(self.nest.inner) and term in (self.nest.value.real, self.nest.value.imag)

    def _computed(self, term: Scalar, is_wide: bool) -> str:
        name, kind = term.operation, self._type(is_wide)
        if name == "load":
            return self._load(term, is_wide)
        if name == "zero":
            return self._number(0.0)
        if name == "position":
            place = self._position(term.arguments[0], is_wide)
            return self._op(f"sitofp {self._type(is_wide, 'i64')} {place} to {kind}")
        if name == "log" and is_wide and self.bits == 32:
            return self._value(_logarithm(term.arguments[0]), True)
        values = [self._value(x, is_wide) for x in term.arguments]
        if name in _ARITHMETIC:
            return self._op(
                f"{name} contract{' reassoc' * self._is_summand(term)} {kind} {', '.join(values)}"
            )
        if name in _RELATIONS:
            test = self._op(f"fcmp {name} {kind} {values[0]}, {values[1]}")
            return self._select(test, values[2], values[3], is_wide)
        if name in ("exponent", "mantissa"):
            return self._split(name, values[0])
        return self._call(name, kind, [(kind, x) for x in values], is_wide)

    def _split(self, part: str, value: str) -> str:
        """A part of value = mantissa · 2^exponent, where the mantissa is from √½ to √2."""
        kind, whole = self._type(True), self._type(True, "i32")
        bits = self._op(f"bitcast {kind} {value} to {whole}")
        above = self._op(f"sub {whole} {bits}, splat (i32 {0x3F3504F3})")
        exponent = self._op(f"ashr {whole} {above}, splat (i32 23)")
        if part == "exponent":
            return self._op(f"sitofp {whole} {exponent} to {kind}")
        scale = self._op(f"shl {whole} {exponent}, splat (i32 23)")
        return self._op(f"bitcast {whole} {self._op(f'sub {whole} {bits}, {scale}')} to {kind}")


def _logarithm(value: Scalar) -> Scalar:
    """ln x by the series of artanh. LLVM would call the C library once for each lane."""
    x, mantissa, exponent = (
        Number(value),
        *(Number(Scalar(x, (value,))) for x in ("mantissa", "exponent")),
    )
    ratio, series = (mantissa - 1) / (mantissa + 1), Number(2 / 9)
    for odd in (7, 5, 3, 1):
        series = series * (ratio * ratio) + 2 / odd
    finite = Scalar(
        "olt", (value, math.inf, (exponent * math.log(2) + ratio * series).real, x.real)
    )
    return Scalar("ogt", (value, 0.0, finite, Scalar("oeq", (value, 0.0, -math.inf, math.nan))))
