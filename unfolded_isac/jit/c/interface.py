"""The three functions of the C library, in LLVM's language, and the workspace that they share."""

import hashlib
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from unfolded_isac.jit.c.steps import Plan, numbers_of
from unfolded_isac.jit.codegen.builder import INTEGER, Code, Pointer, Value
from unfolded_isac.jit.codegen.loops import WIDTH
from unfolded_isac.jit.codegen.machine import ALIGNMENT, Processor
from unfolded_isac.jit.library import Recorded
from unfolded_isac.jit.linking import linked

REAL, REAL_BYTES = "float", 4
POWERS = (1e-6, 1e6)
"""The limits of `system.power_db`."""
_STAMP_BYTES = 8
_SPARE = 8 * ALIGNMENT // REAL_BYTES
"""After each array, for a vector that is read past its end."""


class Status(IntEnum):
    OK = 0
    NULL_POINTER = 1
    NOT_INITIALISED = 2
    BAD_POWER = 3
    CHANNEL_NOT_FINITE = 4
    DESIGN_NOT_FINITE = 5


class _Function(Code):
    """It returns a `Status`."""

    def fail(self, status: Status, condition: Value) -> None:
        with self.when(condition):
            self.add(f"ret i32 {status.value}\nafter{len(self._lines)}:")

    def real(self, number: float) -> Value:
        """LLVM reads a float as the bits of the double that equals it."""
        return Value(self, f"0x{np.float64(np.float32(number)).view(np.uint64):016X}", REAL)

    def address(self, pointer: Pointer) -> Value:
        return self.new(f"ptrtoint {pointer} to {INTEGER}", INTEGER)

    def copy(self, target: Pointer, source: Pointer, count: int) -> None:
        size = f"{INTEGER} {count * REAL_BYTES}"
        self.add(f"call void @llvm.memcpy.p0.p0.i64({target}, {source}, {size}, i1 false)")

    def is_finite(self, values: Pointer, count: int) -> Value:
        """x - x is 0 for a finite x, and NaN for any other."""
        whole, faults = count - count % WIDTH, []
        for kind, *places in ((f"<{WIDTH} x {REAL}>", 0, whole, WIDTH), (REAL, whole, count, 1)):
            total = self.variable(self.value(0, kind))
            with self.counting(*places) as place:
                entry = (values + place).load(kind)
                total.store(total.load() + (entry - entry))
            faults.append(~total.load().equals(0))
        return ~(faults[0].any() | faults[1])


class _Step:
    """One program, with its places in the workspace."""

    def __init__(self, interface: "Interface", program: Recorded, processor: Processor) -> None:
        self.prefix = f"step{len(interface.modules)}."
        trace, recorded = program.recording
        module, self.sizes = linked(trace, program.stages.driver, False, processor)
        interface.modules[self.prefix] = module.text()
        self.places, self.literals = module.literals()
        self.numbers, self.per_power = numbers_of(program)
        self.schedule, self.rows, room = program.stages.arguments(self.sizes, recorded)
        self.memory = self.sizes.scratch + self.sizes.scene + self.sizes.head + room
        self.columns = program.stages.iterations + 1
        self.constants = interface.reserved(self.sizes.constants)


class Interface:
    """The workspace begins with a stamp. The arrays follow, from the next whole vector on.

    The stamp depends on the address and on the library. So a workspace that was moved, or that
    another library has initialised, is refused.
    """

    def __init__(self, plan: Plan, processor: Processor) -> None:
        self.plan, self._size, self._tables = plan, 0, list[str]()
        self.modules: dict[str, str] = {}
        """Each program's text, under the prefix of its functions."""
        self._steps = steps = [_Step(self, x, processor) for x in plan.programs]
        self._memory = self.reserved(max(x.memory for x in steps))
        self._numbers = self.reserved(max(len(x.numbers) for x in steps))
        self._history = self.reserved(max(x.columns for x in steps))
        self._iterations = self.reserved(2)
        self._designs = [self.reserved(sum(x.sizes.design)) for x in steps[:-1]]
        """What each program hands to the next."""
        self._sampled = [self.reserved(x) for x in steps[0].sizes.channel if plan.samples]
        self._repeated = self.reserved(steps[-1].sizes.design[-1]) if plan.samples else 0
        self.workspace_bytes = _STAMP_BYTES + ALIGNMENT + self._size * REAL_BYTES
        digest = hashlib.sha256("".join(self.modules.values()).encode())
        for step in steps:
            digest.update(step.numbers.tobytes())
        self._stamp = int.from_bytes(digest.digest()[:7])

    def reserved(self, count: int) -> int:
        """The place of a new array of so many real numbers."""
        place, whole = self._size, ALIGNMENT // REAL_BYTES
        self._size += count + -count % whole + _SPARE
        return place

    def text(self) -> str:
        functions = [
            f"define {INTEGER} @designer_workspace_bytes() nounwind {{",
            f"ret {INTEGER} {self.workspace_bytes}\n}}",
            *self._init(),
            *self._solve(),
        ]
        declared = [
            "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
            "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
            *(
                f"declare void @{x}setup(ptr, ptr, ptr)\ndeclare void @{x}drive(ptr)"
                for x in self.modules
            ),
        ]
        return "\n".join([*declared, *self._tables, *functions])

    def _table(self, code: Code, values: object, entry: str) -> Pointer:
        """Numbers that are stored with the code."""
        flat = np.ravel(np.asarray(values)).astype("<f4" if entry == REAL else "<i8")
        data = flat.tobytes() + bytes(2 * WIDTH * REAL_BYTES)
        name, text = f"@table{len(self._tables)}", "\\" + data.hex("\\")
        self._tables.append(f'{name} = private constant [{len(data)} x i8] c"{text}", align 64')
        return Pointer(code, name, entry)

    def _opened(self, code: _Function) -> tuple[Pointer, Value, Pointer]:
        """Where the stamp is, what it should be, and where the arrays begin."""
        address = code.address(stamp := Pointer(code, "%workspace", INTEGER))
        code.fail(Status.NULL_POINTER, address.equals(0))
        skipped = ((address + (_STAMP_BYTES + ALIGNMENT - 1)) & -ALIGNMENT) - address
        arrays = Pointer(code, "%workspace", "i8") + skipped
        return stamp, address ^ self._stamp, Pointer(code, arrays.name, REAL)

    def _init(self) -> list[str]:
        code = _Function()
        (stamp, expected, arrays), power = self._opened(code), Value(code, "%power", REAL)
        stamp.store(expected ^ 1)
        own = self.plan.problem.power
        low, high = POWERS if self.plan.serves_any_power else (own, own)
        is_allowed = (power > code.real(low * (1 - 1e-5))) & (power < code.real(high * (1 + 1e-5)))
        code.fail(Status.BAD_POWER, ~is_allowed)
        size = f"{INTEGER} {self._size * REAL_BYTES}"
        code.add(f"call void @llvm.memset.p0.i64({arrays}, i8 0, {size}, i1 false)")
        for step in self._steps:
            constants, numbers = arrays + step.constants, arrays + self._numbers
            places = self._table(code, step.places, INTEGER)
            literals = self._table(code, step.literals, REAL)
            with code.counting(0, len(step.places)) as place:
                constants[places[place]] = literals[place]
            code.copy(numbers, self._table(code, step.numbers, REAL), len(step.numbers))
            for number in np.flatnonzero(step.per_power).tolist():
                numbers[number] = power * code.real(step.per_power[number])
            code.call(f"{step.prefix}setup", constants, arrays + self._memory, numbers)
        stamp.store(expected)
        return [
            "define i32 @designer_init(ptr %workspace, float %power) nounwind",
            code.text("i32 0"),
        ]

    def _solve(self) -> list[str]:
        code, last = _Function(), self._steps[-1].sizes
        names = ("gains", "reflection", "parameters", "precoder", "objective")
        gains, reflection, parameters, precoder, objective = given = [
            Pointer(code, f"%{x}", REAL) for x in names
        ]
        for pointer in (x for x in given if x is not parameters or last.design[1:]):
            code.fail(Status.NULL_POINTER, code.address(pointer).equals(0))
        stamp, expected, arrays = self._opened(code)
        code.fail(Status.NOT_INITIALISED, ~stamp.load().equals(expected))
        for values, count in zip((gains, reflection), last.channel, strict=False):
            code.fail(Status.CHANNEL_NOT_FINITE, ~code.is_finite(values, count))

        design = [*_in_turn(parameters, last.design[:-1]), precoder]
        self._run_all(code, arrays, [gains, reflection], design)
        objective.store(found := arrays[self._history + self._steps[-1].columns - 1])
        is_finite = (found - found).equals(0) & code.is_finite(precoder, last.design[-1])
        code.fail(Status.DESIGN_NOT_FINITE, ~is_finite)
        arguments = ", ".join(f"ptr %{x}" for x in ("workspace", *names))
        return [f"define i32 @designer_solve({arguments}) nounwind", code.text("i32 0")]

    def _run_all(
        self, code: _Function, arrays: Pointer, channel: list[Pointer], last: list[Pointer]
    ) -> None:
        """As `Runner.solved`."""
        samples, steps, seen, design = self.plan.samples, self._steps, channel, list[Pointer]()
        if samples:
            seen = [arrays + x for x in self._sampled]
            for target, source, count in zip(seen, channel, steps[0].sizes.channel, strict=True):
                self._gather(code, target, source, samples.places.numpy(), count)
        for step, place in zip(steps, self._designs, strict=False):
            start, design = design, _in_turn(arrays + place, step.sizes.design)
            self._run(code, arrays, step, [*design, *seen, *start])
        if samples:
            places = np.arange(samples.whole.num_subcarriers) // samples.whole.size
            whole, count = arrays + self._repeated, steps[-1].sizes.design[-1]
            self._gather(code, whole, design[-1], places * samples.sampled.size, count)
            design = [*design[:-1], whole]
        self._run(code, arrays, steps[-1], [*last, *channel, *design])

    def _gather(
        self, code: _Function, target: Pointer, source: Pointer, places: np.ndarray, count: int
    ) -> None:
        """The source's subcarriers at these places. They fill `count` numbers."""
        table, size = self._table(code, places, INTEGER), count // len(places)
        with code.counting(0, len(places)) as place:
            code.copy(target + place * size, source + table[place] * size, size)

    def _run(self, code: _Function, arrays: Pointer, step: _Step, more: list[Pointer]) -> None:
        """`Driver` explains the arguments. `more` are the design's arrays and the channel's."""
        pointers = [
            *(arrays + self._memory, arrays + step.constants),
            *(self._table(code, step.schedule, INTEGER), self._table(code, step.rows, REAL)),
            *(arrays + self._history, arrays + self._iterations, *more),
        ]
        given = code.array(INTEGER, 3 + len(pointers))
        for place, value in enumerate([0, 1, step.columns, *map(code.address, pointers)]):
            given[place] = value  # type: ignore[assignment]
        code.call(f"{step.prefix}drive", given)


def _in_turn(first: Pointer, sizes: Sequence[int]) -> list[Pointer]:
    """Arrays of these sizes, one after the other."""
    return [first + sum(sizes[:number]) for number in range(len(sizes))]
