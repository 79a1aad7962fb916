"""Writing a function of LLVM's language by hand, with Python's operators and `with` blocks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

INTEGER, TRUTH = "i64", "i1"
_REALS = ("float", "double")
_OPERATIONS = {
    "+": ("add", "fadd contract"),
    "-": ("sub", "fsub contract"),
    "*": ("mul", "fmul contract"),
    "/": ("udiv", "fdiv"),
    "&": ("and", ""),
    "|": ("or", ""),
    "^": ("xor", ""),
    "<": ("icmp slt", "fcmp olt"),
    ">": ("icmp sgt", "fcmp ogt"),
    "=": ("icmp eq", "fcmp oeq"),
}


@dataclass(frozen=True)
class Value:
    """An integer, a truth value, a real number or a vector. A Python integer stands for any."""

    code: "Code"
    name: str
    kind: str

    def _with(self, sign: str, other: "Value | int") -> "Value":
        instruction = _OPERATIONS[sign][self.kind.rstrip(">").endswith(_REALS)]
        text = f"{instruction} {self}, {self.code.value(other, self.kind).name}"
        truth = re.sub("|".join((INTEGER, "i32", *_REALS)), TRUTH, self.kind)
        return self.code.new(text, truth if sign in "<>=" else self.kind)

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __add__(self, other: "Value | int") -> "Value":
        return self._with("+", other)

    def __sub__(self, other: "Value | int") -> "Value":
        return self._with("-", other)

    def __mul__(self, other: "Value | int") -> "Value":
        return self._with("*", other)

    def __truediv__(self, other: "Value | int") -> "Value":
        return self._with("/", other)

    def __and__(self, other: "Value | int") -> "Value":
        return self._with("&", other)

    def __or__(self, other: "Value | int") -> "Value":
        return self._with("|", other)

    def __xor__(self, other: "Value | int") -> "Value":
        return self._with("^", other)

    def __invert__(self) -> "Value":
        return self ^ 1

    def __lt__(self, other: "Value | int") -> "Value":
        return self._with("<", other)

    def __gt__(self, other: "Value | int") -> "Value":
        return self._with(">", other)

    def equals(self, other: "Value | int") -> "Value":
        return self._with("=", other)

    def any(self) -> "Value":
        """Of a vector of truth values."""
        bits = f"i{self.kind[1:].split()[0]}"
        whole = self.code.new(f"bitcast {self} to {bits}", bits)
        return self.code.new(f"icmp ne {whole}, 0", TRUTH)

    def repeated(self, width: int) -> "Value":
        """A number, or a vector's lanes again and again, as a vector of this width."""
        if not self.kind.startswith("<"):
            kind = f"<1 x {self.kind}>"
            return self.code.new(f"bitcast {self} to {kind}", kind).repeated(width)
        lanes, _, scalar = self.kind.strip("<>").split()
        order = ", ".join(f"i32 {x % int(lanes)}" for x in range(width))
        text = f"shufflevector {self}, {self}, <{width} x i32> <{order}>"
        return self.code.new(text, f"<{width} x {scalar}>")

    def permuted(self, places: "Value") -> "Value":
        """A vector's lanes at the places that another vector holds."""
        code, result = self.code, Value(self.code, "poison", self.kind)
        lanes, _, scalar = self.kind.strip("<>").split()
        for lane in range(int(lanes)):
            place = code.new(f"extractelement {places}, i32 {lane}", "i32")
            entry = code.new(f"extractelement {self}, {place}", scalar)
            result = code.new(f"insertelement {result}, {entry}, i32 {lane}", self.kind)
        return result

    def choose(self, then: "Value", otherwise: "Value | int") -> "Value":
        other = self.code.value(otherwise, then.kind)
        return self.code.new(f"select {self}, {then}, {other}", then.kind)


@dataclass(frozen=True)
class Pointer:
    """To numbers of the kind `entry`."""

    code: "Code"
    name: str
    entry: str

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def __add__(self, steps: Value | int) -> "Pointer":
        text = f"getelementptr {self.entry}, {self}, {self.code.value(steps)}"
        return Pointer(self.code, self.code.new(text, "ptr").name, self.entry)

    def __getitem__(self, place: Value | int) -> Value:
        return (self + place).load()

    def __setitem__(self, place: Value | int, value: Value | int) -> None:
        (self + place).store(value)

    def load(self, kind: str | None = None) -> Value:
        return self.code.new(f"load {kind or self.entry}, {self}, align 4", kind or self.entry)

    def overwrite(self, value: Value, where: Value) -> None:
        """Some lanes of a vector. Unless the load is volatile, LLVM takes a slow masked store."""
        old = self.code.new(f"load volatile {value.kind}, {self}, align 4", value.kind)
        self.store(where.choose(value, old))

    def store(self, value: Value | int) -> None:
        self.code.add(f"store {self.code.value(value, self.entry)}, {self}, align 4")


class Code:
    """The body of one function."""

    def __init__(self) -> None:
        self._entry: list[str] = []
        self._lines: list[str] = []

    def add(self, line: str) -> None:
        self._lines.append(line)

    def new(self, instruction: str, kind: str) -> Value:
        name = f"%v{len(self._lines)}"
        self.add(f"{name} = {instruction}")
        return Value(self, name, kind)

    def value(self, value: Value | int, kind: str = INTEGER) -> Value:
        if isinstance(value, Value):
            return value
        scalar = kind.strip("<>").rpartition(" ")[2]
        number = f"{value}.0" if scalar in _REALS else str(value)
        return Value(self, number if scalar == kind else f"splat ({scalar} {number})", kind)

    def array(self, kind: str, length: int = 1) -> Pointer:
        name = f"%cell{len(self._entry)}"
        self._entry.append(f"{name} = alloca {kind}, i32 {length}")
        return Pointer(self, name, kind)

    def variable(self, first: Value) -> Pointer:
        cell = self.array(first.kind)
        cell.store(first)
        return cell

    def call(self, function: str, *arguments: Pointer) -> None:
        self.add(f"call void @{function}({', '.join(map(str, arguments))})")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"if{len(self._lines)}"
        self.add(f"br {condition}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.add(f"br label %{label}.end\n{label}.end:")

    @contextmanager
    def repeated(self) -> Iterator[str]:
        """A loop without end. It gives a label for `leave`."""
        label = f"loop{len(self._lines)}"
        self.add(f"br label %{label}\n{label}:")
        yield label
        self.add(f"br label %{label}\n{label}.end:")

    def leave(self, loop: str, condition: Value) -> None:
        label = f"on{len(self._lines)}"
        self.add(f"br {condition}, label %{loop}.end, label %{label}\n{label}:")

    @contextmanager
    def counting(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        counter = self.variable(self.value(start))
        with self.repeated() as loop:
            self.leave(loop, ~((value := counter.load()) < stop))
            yield value
            counter.store(value + step)

    def text(self, result: str = "void") -> str:
        return "\n".join(["{", *self._entry, *self._lines, f"ret {result}", "}"])
