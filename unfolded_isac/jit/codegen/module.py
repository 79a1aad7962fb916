"""Several stages of loop nests as one LLVM module, with a place in memory for every buffer."""

from collections.abc import Iterable, Sequence

import numpy as np

from unfolded_isac.jit.codegen.elimination import (
    Elimination,
    EliminationBySubcarriers,
    EliminationFunction,
)
from unfolded_isac.jit.codegen.elimination_by_rows import EliminationByRows
from unfolded_isac.jit.codegen.emit import Emitted
from unfolded_isac.jit.codegen.grouping import Group, grouped
from unfolded_isac.jit.codegen.kernel import Kernel
from unfolded_isac.jit.codegen.loops import CONSTANTS, SCRATCH, WIDTH, Buffer, Nest
from unfolded_isac.jit.codegen.machine import Processor

_SCALARS = {4: "float", 8: "double"}
_FLUSH_TO_ZERO = 0x8040
"""Intel processors are very slow on numbers below 1e-38, and spare lanes can hold some."""


def rounded(size: int) -> int:
    return size + -size % WIDTH


def pack(buffers: Iterable[Buffer]) -> int:
    """Place the buffers one after the other in their region. Returns the size of them all."""
    size = 0
    for buffer in buffers:
        buffer.offset, size = size, size + rounded(buffer.size)
    return size


class Module:
    """Each stage is a function of pointers: to `constants`, to scratch memory, to its regions."""

    def __init__(self, real: np.dtype, processor: Processor) -> None:
        self.real, self.processor, self.scratch_size = real, processor, 0
        self._declarations: set[str] = set()
        self._stages: list[str] = []
        self._constants: dict[Buffer, None] = {}
        self.constants_size = 0

    def add(self, name: str, regions: Sequence[str], nests: list[Nest | Elimination]) -> None:
        register = self.processor.register_bytes // self.real.itemsize
        scalar = _SCALARS[self.real.itemsize]
        functions: list[Emitted | EliminationFunction] = []
        read: set[Buffer] = set()
        for task in reversed(grouped(nests)):
            prefix = f"k{len(functions)}"
            functions.insert(
                0,
                Emitted(Kernel(task, register), prefix, self.real, read)
                if isinstance(task, Group)
                else (EliminationByRows if task.is_by_rows else EliminationBySubcarriers)(
                    task, prefix, self.real, register
                ),
            )
            read.update(functions[0].buffers)
        self._place(functions)
        lines = [cell for function in functions for cell in function.cells]
        for function in functions:
            self._declarations |= function.declarations
            for buffer, pointer in function.buffers.items():
                place = f"ptr %{buffer.region}, i64 {buffer.offset}"
                lines.append(f"{pointer} = getelementptr {scalar}, {place}")
            lines += function.lines
        parameters = ", ".join(f"ptr noalias %{x}" for x in (CONSTANTS, SCRATCH, *regions))
        body = "\n".join(lines)
        self._stages.append(f"define void @{name}({parameters}) #0 {{\n{body}\nret void\n}}")

    def _place(self, functions: list[Emitted | EliminationFunction]) -> None:
        """A scratch buffer takes the first gap, and leaves it after its last use."""
        last_use = {x: number for number, each in enumerate(functions) for x in each.buffers}
        alive: list[Buffer] = []
        for number, function in enumerate(functions):
            alive = [x for x in alive if last_use[x] >= number]
            for target in [x for x in function.buffers if x.region == SCRATCH and x not in alive]:
                alive.sort(key=lambda x: x.offset)
                for other in alive:
                    if target.offset + target.size > other.offset:
                        target.offset = other.offset + rounded(other.size)
                alive.append(target)
                self.scratch_size = max(self.scratch_size, target.offset + rounded(target.size))
            for buffer in function.buffers:
                if buffer.region == CONSTANTS and buffer not in self._constants:
                    self._constants[buffer], buffer.offset = None, self.constants_size
                    self.constants_size += rounded(buffer.size)

    def is_used(self, buffer: Buffer) -> bool:
        return buffer in self._constants

    def literals(self) -> tuple[np.ndarray, np.ndarray]:
        """The places among the constants that the formulas themselves fill, and their values."""
        filled = [(x.offset, x.contents) for x in self._constants if x.contents is not None]
        places = [np.zeros(0, int), *(start + np.arange(len(x)) for start, x in filled)]
        with np.errstate(over="ignore"):
            values = np.concatenate([[], *(x for _, x in filled)]).astype(self.real)
        return np.concatenate(places), values

    def define(self, name: str, parameters: str, body: str) -> None:
        """Add a function that was written by hand. It runs with tiny numbers taken as zero."""
        lines = [f"call void @{name}.body({parameters})"]
        if self.processor.is_x86:
            self._declarations |= {
                f"declare void @llvm.x86.sse.{x}mxcsr(ptr)" for x in ("st", "ld")
            }
            lines = [
                "%old = alloca i32\n%new = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %old)",
                f"%flags = load i32, ptr %old\n%flushing = or i32 %flags, {_FLUSH_TO_ZERO}",
                "store i32 %flushing, ptr %new\ncall void @llvm.x86.sse.ldmxcsr(ptr %new)",
                *lines,
                "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
            ]
        self._stages += [
            f"define internal void @{name}.body({parameters}) #0 {body}",
            "\n".join([f"define void @{name}({parameters}) #0 {{", *lines, "ret void\n}"]),
        ]

    def text(self) -> str:
        attributes = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }'
        return "\n".join([*sorted(self._declarations), *self._stages, attributes])
