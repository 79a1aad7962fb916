"""A kernel's loops, stores and running sums in LLVM's language."""

import math
from collections.abc import Container, Sequence

import numpy as np

from unfolded_isac.jit.codegen.instructions import Instructions
from unfolded_isac.jit.codegen.kernel import Kernel, Store
from unfolded_isac.jit.codegen.loops import SCRATCH, Buffer
from unfolded_isac.jit.codegen.scalars import Counter, Position, Scalar, terms_of

_NEUTRAL = {"fadd": 0.0, "fmax": -math.inf, "fmin": math.inf}
_BLOCK_BYTES = 16
"""Lanes move fastest within blocks of this size."""


class Emitted:
    """`lines` use a pointer for each of `buffers`, and `cells` belong at the function's start.

    Scratch memory that is not in `read_later` is not written.
    """

    def __init__(
        self, kernel: Kernel, prefix: str, real: np.dtype, read_later: Container[Buffer]
    ) -> None:
        self.kernel, self.prefix, self.real = kernel, prefix, real
        self.buffers: dict[Buffer, str] = {}
        self.declarations: set[str] = set()
        self.cells: list[str] = []
        self._parts = 0
        self._narrow = min(kernel.width, kernel.register)
        self._partials: dict[Buffer, tuple[Buffer, str]] = {}
        self._cleared: dict[Buffer, str] = {}
        stores = [x for x in kernel.stores if x.buffer.region != SCRATCH or x.buffer in read_later]
        body = self._body(stores) if stores else []
        before = [line for x in self._cleared.items() for line in self._clearing(*x)]
        after = [line for x, y in self._partials.items() for line in self._folding(x, *y)]
        self.lines = before + body + after

    def _begun(self, lane: Counter | None, width: int, steps: dict[Counter, int]) -> Instructions:
        """Code with these loops. A last pass that would go too far repeats some earlier entries."""
        self._parts += 1
        code = Instructions(f"{self.prefix}.{self._parts}", self.real, lane, width, len(steps))
        code.buffers, code.declarations = self.buffers, self.declarations
        self._steps, self._ends = steps, [list[str]() for _ in code.blocks]
        for depth, (counter, step) in enumerate(steps.items(), 1):
            value = f"%{code.prefix}.at{depth}.counter"
            overruns = counter != lane and counter.size % step
            code.counters[counter] = (
                code.clamped(value, counter.size - step + 1) if overruns else value
            )
        return code

    def _ended(self, code: Instructions) -> list[str]:
        lines = code.blocks[-1] + self._ends[-1]
        for depth, (counter, step) in reversed(list(enumerate(self._steps.items(), 1))):
            name = f"{code.prefix}.at{depth}"
            lines = [
                *code.blocks[depth - 1],
                f"br label %{name}.before\n{name}.before:\nbr label %{name}.loop\n{name}.loop:",
                f"%{name}.counter = phi i64 [0, %{name}.before], [%{name}.next, %{name}.last]",
                *lines,
                f"br label %{name}.last\n{name}.last:",
                f"%{name}.next = add nuw nsw i64 %{name}.counter, {step}",
                f"%{name}.more = icmp ult i64 %{name}.next, {counter.size}",
                f"br i1 %{name}.more, label %{name}.loop, label %{name}.end\n{name}.end:",
                *self._ends[depth - 1],
            ]
        return lines

    def _body(self, stores: Sequence[Store]) -> list[str]:
        kernel, done = self.kernel, set[Scalar]()
        code = self._begun(kernel.lane, kernel.width, {x: kernel.steps[x] for x in kernel.order})
        for store in stores:
            width = self._narrow if store.folds else kernel.width
            kind = f"<{width} x {code.scalar}>" if width > 1 else code.scalar
            place = self._place(code, store, kind)
            earlier = (
                code.new(f"load {kind}, ptr {place}, align 4", len(kernel.order))
                if store.over
                else ""
            )
            if store.running:
                code.terms[store.running] = earlier
            for term in terms_of([store.value], done):
                code.is_wide(term)
                if term.operation != "load":
                    code.value(term, code.is_wide(term))
            value = code.value(store.value, kernel.lane is not None)
            if store.folds:
                value = self._narrowed(code, code.masked(value, _NEUTRAL[store.kind]), store.kind)
            if store.over and not store.running:
                value = code.combined(store.kind, earlier, value, width)
            code.blocks[-1].append(f"store {kind} {value}, ptr {place}, align 4")
        return self._ended(code)

    def _place(self, code: Instructions, store: Store, kind: str) -> str:
        """Where each pass stores. A sum over the innermost loops stays in a register till they end.

        What is combined over the lanes keeps a register's lanes for each entry, to be folded later.
        """
        buffer, address, order = store.buffer, store.address, self.kernel.order
        if store.folds:
            if buffer not in self._partials:
                partial = Buffer.dense((buffer.size * self._narrow,), False, SCRATCH)
                self._partials[buffer] = partial, store.kind
            buffer, address = self._partials[buffer][0], address * self._narrow
        place, depth = code.pointer(buffer, address), len(order) - len(store.over)
        if not store.over:
            code.prefetch(buffer, address)
            return place
        if store.over != set(order[depth:]):
            self._cleared[buffer] = store.kind
            return place
        cell, neutral = (
            f"%{self.prefix}.cell{len(self.cells)}",
            code.value(_NEUTRAL[store.kind], False),
        )
        self.cells.append(f"{cell} = alloca {kind}")
        first = neutral if kind == code.scalar else f"splat ({code.scalar} {neutral})"
        code.blocks[depth].append(f"store {kind} {first}, ptr {cell}")
        self._ends[depth] += [
            f"{cell}.total = load {kind}, ptr {cell}",
            f"store {kind} {cell}.total, ptr {place}, align 4",
        ]
        return cell

    def _narrowed(self, code: Instructions, value: str, kind: str) -> str:
        width = code.width
        while width > self._narrow:
            low, high = (
                code.shuffled(value, value, width, range(x, x + width // 2))
                for x in (0, width // 2)
            )
            value = code.combined(kind, low, high, width := width // 2)
        return value

    def _clearing(self, buffer: Buffer, kind: str) -> list[str]:
        lane, width = Counter("loop", buffer.size, 0), math.gcd(buffer.size, self.kernel.register)
        code = self._begun(lane, width, {lane: width})
        value, place = code.value(_NEUTRAL[kind], True), code.pointer(buffer, Position.of(lane))
        code.blocks[-1].append(f"store {code.type(True)} {value}, ptr {place}, align 4")
        return self._ended(code)

    def _folding(self, target: Buffer, partial: Buffer, kind: str) -> list[str]:
        """Combine the lanes of several entries at once, so that the results form one vector."""
        width, count = self._narrow, math.gcd(target.size, self._narrow)
        used = target.address(tuple(Position(offset=n - 1) for n in target.shape), 1).offset + 1
        group = Counter("loop", -(-used // count), 0)
        code = self._begun(None, width, {group: 1} if group.size > 1 else {})
        first = Position.of(group) * count
        places = (code.pointer(partial, (first + min(x, used - 1)) * width) for x in range(count))
        values = [code.op(f"load {code.type(True)}, ptr {x}, align 4") for x in places]
        block = min(width, _BLOCK_BYTES // self.real.itemsize)
        for unit in (1 << level for level in range(width.bit_length() - 1)):
            span = block if unit < block else width
            lows = [
                side + start + pair + lane
                for start in range(0, width, span)
                for pair in range(0, span // 2, unit)
                for side in (0, width)
                for lane in range(unit)
            ]
            halves = (
                [code.shuffled(x, y, width, [i + up for i in lows]) for up in (0, span // 2)]
                for x, y in zip(values[::2], values[1::2] or values, strict=True)
            )
            values = [code.combined(kind, x, y, width) for x, y in halves]
        result, place = (
            code.shuffled(values[0], values[0], width, range(count)),
            code.pointer(target, first),
        )
        code.blocks[-1].append(f"store <{count} x {code.scalar}> {result}, ptr {place}, align 4")
        return self._ended(code)
