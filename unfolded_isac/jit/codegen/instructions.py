"""Terms and positions as instructions in LLVM's language."""

import math
import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from unfolded_isac.jit.codegen.loops import CONSTANTS, Buffer, is_contiguous, located
from unfolded_isac.jit.codegen.scalars import Counter, Position, Real, Scalar, variables
from unfolded_isac.jit.codegen.series import SERIES

_ARITHMETIC = ("fadd", "fsub", "fmul", "fdiv", "frem", "fneg")
_RELATIONS = ("olt", "ole", "ogt", "oge", "oeq", "une", "uno")
_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5, math.inf, -math.inf)
"""Other numbers are read from memory, so that the same code serves any power or weight."""
_DEPTH = re.compile(r"\.at(\d+)\.")
_UNCACHED, _AHEAD = 2**18, 512
"""An array of more numbers than the first is fetched so many numbers before it is needed."""
_CACHE_LINE_BITS = 512


def _depth(text: str) -> int:
    return max(map(int, _DEPTH.findall(text)), default=0)


class Instructions:
    """Each instruction goes before the first loop that it does not depend on.

    `blocks` has the lines at each depth of the loops, and a value's name tells its depth. All names
    begin with `prefix`. Those of `buffers` are left for the module to define.
    """

    def __init__(
        self, prefix: str, real: np.dtype, lane: Counter | None, width: int, depth: int
    ) -> None:
        self.prefix, self.lane, self.width, self.bits = prefix, lane, width, 8 * real.itemsize
        self.scalar = "float" if self.bits == 32 else "double"
        self.blocks: list[list[str]] = [[] for _ in range(depth + 1)]
        self.buffers: dict[Buffer, str] = {}
        self.declarations: set[str] = set()
        self.counters: dict[Counter, str] = {}
        self.terms: dict[Scalar, str] = {}
        self._pool = Buffer.dense((0,), False, CONSTANTS)
        self._numbers: list[float] = []
        self._known: dict[str, str] = {}
        self._variables: dict[Any, frozenset[Counter]] = {}

    def is_wide(self, value: Any) -> bool:
        return self.lane in variables(value, self._variables)

    def type(self, is_wide: bool, scalar: str | None = None) -> str:
        return f"<{self.width} x {scalar or self.scalar}>" if is_wide else scalar or self.scalar

    def new(self, instruction: str, depth: int) -> str:
        name = f"%{self.prefix}.at{depth}.{len(self.blocks[depth])}"
        self.blocks[depth].append(f"{name} = {instruction}")
        return name

    def op(self, instruction: str) -> str:
        """The result of an instruction that needs to run only once for the same operands."""
        if instruction not in self._known:
            self._known[instruction] = self.new(instruction, _depth(instruction))
        return self._known[instruction]

    def combined(self, kind: str, x: str, y: str, width: int) -> str:
        """The sum, the larger or the smaller of two values. It is NaN if either is."""
        both, truth = (f"<{width} x {z}>" if width > 1 else z for z in (self.scalar, "i1"))
        if kind == "fadd":
            return self.op(f"fadd contract {both} {x}, {y}")
        wins = self.op(f"fcmp {'ogt' if kind == 'fmax' else 'olt'} {both} {y}, {x}")
        found = self.op(f"select {truth} {wins}, {both} {y}, {both} {x}")
        is_nan = self.op(f"fcmp uno {both} {y}, {y}")
        return self.op(f"select {truth} {is_nan}, {both} {y}, {both} {found}")

    def shuffled(self, x: str, y: str, width: int, places: Sequence[int]) -> str:
        kind, mask = f"<{width} x {self.scalar}>", ", ".join(f"i32 {i}" for i in places)
        return self.op(f"shufflevector {kind} {x}, {kind} {y}, <{len(places)} x i32> <{mask}>")

    def masked(self, value: str, otherwise: float) -> str:
        """The value in the lanes that exist."""
        if self.lane is None or not self.lane.size % self.width:
            return value
        test = self.op(
            f"icmp slt {self.type(True, 'i32')} {self._lanes()}, splat (i32 {self.lane.size})"
        )
        return self._select(test, value, self.value(otherwise, True), True)

    def _select(self, test: str, then: str, otherwise: str, is_wide: bool) -> str:
        kind = self.type(is_wide)
        return self.op(
            f"select {self.type(is_wide, 'i1')} {test}, {kind} {then}, {kind} {otherwise}"
        )

    def _call(self, name: str, scalar: str, arguments: Sequence[str], is_wide: bool) -> str:
        kind, suffix = (
            self.type(is_wide, scalar),
            f"f{self.bits}" if scalar == self.scalar else scalar,
        )
        function = f"{kind} @llvm.{name}.{f'v{self.width}' * is_wide}{suffix}"
        self.declarations.add(f"declare {function}({', '.join([kind] * len(arguments))})")
        return self.op(f"call {function}({', '.join(f'{kind} {x}' for x in arguments)})")

    def _spread(self, value: str, scalar: str) -> str:
        kind, mask = self.type(True, scalar), self.type(True, "i32")
        first = self.op(f"insertelement {kind} poison, {scalar} {value}, i32 0")
        return self.op(f"shufflevector {kind} {first}, {kind} poison, {mask} zeroinitializer")

    def _narrowed(self, value: str) -> str:
        """A counter in all lanes, which hold 32 bits."""
        return self._spread(self.op(f"trunc i64 {value} to i32"), "i32")

    def _whole(self, is_wide: bool) -> str:
        return self.type(True, "i32") if is_wide else "i64"

    def _integer(self, value: int, is_wide: bool) -> str:
        return f"splat (i32 {value})" if is_wide else str(value)

    def _lanes(self) -> str:
        """The lane counter's value in each lane."""
        assert self.lane is not None
        steps = ", ".join(f"i32 {lane}" for lane in range(self.width))
        first = self._narrowed(self.counters.get(self.lane, "0"))
        return self.op(f"add {self._whole(True)} {first}, <{steps}>")

    def clamped(self, value: str, size: int, is_wide: bool = False) -> str:
        for name, limit in (("smax", 0), ("smin", size - 1)):
            pair = [value, self._integer(limit, is_wide)]
            value = self._call(name, "i32" if is_wide else "i64", pair, is_wide)
        return value

    def _counter(self, counter: Counter, is_wide: bool) -> str:
        if is_wide and not self.is_wide(counter):
            return self._narrowed(self._counter(counter, False))
        kind = self._whole(is_wide)
        if counter.kind == "loop":
            if is_wide:
                return self.clamped(self._lanes(), counter.size, True)
            return self.counters.get(counter, "0")
        if counter.kind == "value":
            real = f"{self.type(is_wide)} {self.value(counter.source, is_wide)}"
            whole = self.op(f"fptosi {real} to {kind}")
            return self.clamped(self.op(f"freeze {kind} {whole}"), counter.size, is_wide)
        source = self._position(counter.source, is_wide)
        if counter.kind == "clamp":
            return self.clamped(source, counter.size, is_wide)
        return self.op(f"{counter.kind} {kind} {source}, {self._integer(counter.divisor, is_wide)}")

    def _position(self, position: Position, is_wide: bool) -> str:
        kind, total = self._whole(is_wide), self._integer(0, is_wide)
        for counter, weight in position.weights:
            step = f"{self._counter(counter, is_wide)}, {self._integer(weight, is_wide)}"
            total = self.op(f"add nsw {kind} {self.op(f'mul nsw {kind} {step}')}, {total}")
        if not position.offset:
            return total
        return self.op(f"add nsw {kind} {total}, {self._integer(position.offset, is_wide)}")

    def _moved(self, pointer: str, offset: str | int) -> str:
        return (
            self.op(f"getelementptr {self.scalar}, ptr {pointer}, i64 {offset}")
            if offset
            else pointer
        )

    def pointer(self, buffer: Buffer, address: Position) -> str:
        """To the entry of the first lane."""
        place = self.buffers.setdefault(buffer, f"%{self.prefix}.p{len(self.buffers)}")
        if address.weights:
            place = self._moved(place, self._position(Position(address.weights), False))
        return self._moved(place, address.offset)

    def prefetch(self, buffer: Buffer, address: Position) -> None:
        """The same lanes, some rows on. The processor's own guess falls behind on many rows."""
        if buffer.size <= _UNCACHED or self.lane is None:
            return
        self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        row = min([_AHEAD, *(abs(step) for x, step in address.weights if x != self.lane)])
        for line in range(0, self.width, _CACHE_LINE_BITS // self.bits):
            ahead = self.pointer(buffer, address + (_AHEAD + -_AHEAD % row + line))
            call = f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 3, i32 1)"
            self.blocks[_depth(ahead)].append(call)

    def _load(self, term: Scalar, is_wide: bool) -> str:
        (buffer, address), kind = located(term, self.is_wide), self.type(is_wide)
        is_padded = buffer.lanes is not None
        if not is_wide or (is_padded and is_contiguous(address, self.lane, self.is_wide)):
            if is_wide:
                self.prefetch(buffer, address)
            return self.op(f"load {kind}, ptr {self.pointer(buffer, address)}, align 4")
        assert self.lane is not None
        shared = tuple(x for x in address.weights if not self.is_wide(x[0]))
        own = Position(tuple(x for x in address.weights if x not in shared))
        first, result = self.pointer(buffer, Position(shared, address.offset)), "zeroinitializer"
        offsets = f"{self._whole(True)} {self._position(own, True)}"
        for lane in range(min(self.width, self.lane.size)):
            offset = self.op(f"zext i32 {self.op(f'extractelement {offsets}, i32 {lane}')} to i64")
            entry = self.op(f"load {self.scalar}, ptr {self._moved(first, offset)}")
            result = self.op(f"insertelement {kind} {result}, {self.scalar} {entry}, i32 {lane}")
        return result

    def _number(self, value: float) -> str:
        if value in _LITERALS:
            return f"0x{struct.pack('>d', value).hex()}"
        if value not in self._numbers:
            self._numbers.append(value)
            self._pool.size, self._pool.contents = len(self._numbers), np.array(self._numbers)
        place = self.pointer(self._pool, Position(offset=self._numbers.index(value)))
        return self.op(f"load {self.scalar}, ptr {place}")

    def value(self, term: Real, is_wide: bool) -> str:
        if is_wide and not self.is_wide(term):
            return self._spread(self.value(term, False), self.scalar)
        if not isinstance(term, Scalar):
            return self._number(term)
        if term not in self.terms:
            self.terms[term] = self._computed(term, is_wide)
        return self.terms[term]

    def _computed(self, term: Scalar, is_wide: bool) -> str:
        name, kind = term.operation, self.type(is_wide)
        if name == "load":
            return self._load(term, is_wide)
        if name == "position":
            place = self._position(term.arguments[0], is_wide)
            return self.op(f"sitofp {self._whole(is_wide)} {place} to {kind}")
        if name in SERIES and is_wide and self.bits == 32:
            return self.value(SERIES[name](term.arguments[0]), True)
        values = [self.value(x, is_wide) for x in term.arguments]
        if name in _ARITHMETIC:
            return self.op(f"{name} contract {kind} {', '.join(values)}")
        if name in ("fmax", "fmin"):
            return self.combined(name, values[0], values[1], self.width if is_wide else 1)
        if name in _RELATIONS:
            test = self.op(f"fcmp {name} {kind} {values[0]}, {values[1]}")
            return self._select(test, values[2], values[3], is_wide)
        if name in ("exponent", "mantissa"):
            return self._split(name, values[0])
        if name == "power_of_two":
            whole = self.type(True, "i32")
            biased = self.op(
                f"add {whole} {self.op(f'fptosi {kind} {values[0]} to {whole}')}, splat (i32 127)"
            )
            return self.op(
                f"bitcast {whole} {self.op(f'shl {whole} {biased}, splat (i32 23)')} to {kind}"
            )
        if name == "erf":
            return self._error_function(values[0], is_wide)
        return self._call(name, self.scalar, values, is_wide)

    def _error_function(self, value: str, is_wide: bool) -> str:
        """LLVM has none, so each lane calls that of the C library."""
        scalar, kind, result = self.scalar, self.type(True), "poison"
        function = f"{scalar} @erf{'f' * (self.bits == 32)}"
        self.declarations.add(f"declare {function}({scalar})")
        if not is_wide:
            return self.op(f"call {function}({scalar} {value})")
        for lane in range(self.width):
            entry = self.op(f"extractelement {kind} {value}, i32 {lane}")
            entry = self._error_function(entry, False)
            result = self.op(f"insertelement {kind} {result}, {scalar} {entry}, i32 {lane}")
        return result

    def _split(self, part: str, value: str) -> str:
        """A part of value = mantissa · 2^exponent, where the mantissa is from √½ to √2."""
        kind, whole = self.type(True), self.type(True, "i32")
        bits = self.op(f"bitcast {kind} {value} to {whole}")
        above = self.op(f"sub {whole} {bits}, splat (i32 {0x3F3504F3})")
        exponent = self.op(f"ashr {whole} {above}, splat (i32 23)")
        if part == "exponent":
            return self.op(f"sitofp {whole} {exponent} to {kind}")
        scale = self.op(f"shl {whole} {exponent}, splat (i32 23)")
        return self.op(f"bitcast {whole} {self.op(f'sub {whole} {bits}, {scale}')} to {kind}")
