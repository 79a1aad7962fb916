"""A solver's stages as graphs: the state between two stages, the recording, and its adjoint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.system import System
from unfolded_isac.common.classes import PACKAGE
from unfolded_isac.hardware.feeds.base import Antenna, Scene
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.fusion import is_free
from unfolded_isac.jit.codegen.graph import Node, ancestors, digest
from unfolded_isac.jit.codegen.inputs import Leaf, with_leaves
from unfolded_isac.jit.codegen.recorder import Recorder
from unfolded_isac.jit.codegen.refusals import check_rule
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import BY_REALISATION, Problem, inputs_of

Path = tuple[str | int, ...]
"""The way from a state to one of its tensors, by attributes and indices."""
Outputs = dict[Any, Node | np.ndarray]
"""By the path in the state. An adjoint also has the gradient in each row, by that row's node."""


@dataclass(frozen=True)
class State:
    """What one stage hands to the next. The driver can read `figures`, as it can the objective."""

    point: Point
    memory: Any = None
    figures: tuple[Tensor, ...] = ()


def is_part_of_state(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, Problem | Scene | Antenna)


def paths_in(value: Any, path: Path = ()) -> Iterator[Path]:
    """Every tensor that a state holds, with those that it has computed and cached."""
    if isinstance(value, Tensor):
        yield path
    elif isinstance(value, tuple):
        for place, entry in enumerate(value):
            yield from paths_in(entry, (*path, place))
    elif is_part_of_state(value):
        for name, entry in vars(value).items():
            yield from paths_in(entry, (*path, name))


def at(state: Any, path: Path) -> Any:
    return reduce(lambda x, key: x[key] if isinstance(key, int) else getattr(x, key), path, state)


def is_same(first: Any, second: Any) -> bool:
    return first is second if isinstance(first, Node) else np.array_equal(first, second)


def number_of(outputs: Outputs, known: list[Outputs]) -> int:
    for number, other in enumerate(known):
        if other.keys() == outputs.keys() and all(is_same(x, other[y]) for y, x in outputs.items()):
            return number
    known.append(outputs)
    return len(known) - 1


def channel_of(problem: Problem, start: Design | None) -> list[Tensor]:
    """All that a program reads of each realisation."""
    tensors = list(inputs_of(problem).values())
    return tensors if start is None else [*tensors, *start.parameters, start.precoder]


def _with_power(system: System, power: Tensor) -> System:
    """Reading `power_db` or `power_dbm` fails, since they would be constants."""
    changed = {"power": power, "power_db": property(), "power_dbm": property()}
    other: System = object.__new__(type("System", (System,), changed))
    vars(other).update(vars(system))
    return other


class Trace:
    """The stages share the nodes that depend only on the problem's numbers and on the channel.

    A solver computes with `problem`, `start` and `formulas`, whose numbers are inputs. With
    `fixes_band`, the frequencies are constants, for a user's code that reads their values. A
    user's network, which has no `formulas`, may read anything: its only number is the `spread`,
    and with `takes_power` the power.
    """

    def __init__(
        self,
        problem: Problem,
        start: Design | None,
        formulas: Any,
        fixes_band: bool,
        differentiates: bool = False,
        takes_power: bool = False,
    ) -> None:
        recorder, like = Recorder(differentiates), problem.frequencies
        self.recorder = recorder
        self.numbers: list[Node] = []
        self.rows: dict[Node, int] = {}
        self.stages: list[Outputs] = []
        self.adjoints: list[Outputs] = []
        self.known_adjoints: dict[Any, int] = {}
        """Layers with the same stage and the same steps of autograd need only one recording."""
        self.gradient_inputs: dict[Path, Tensor] = {}
        """The inputs of every adjoint: the gradient in the state that its stage gave."""
        self.probes: list[Node | np.ndarray] = []
        self._made: dict[Any, Any] = {}
        self.row_inputs: list[Tensor] = []

        def number(value: Leaf) -> Tensor:
            found = recorder.input(value if isinstance(value, Tensor) else like.new_tensor(value))
            self.numbers.append(recorder.node(found))
            return like if fixes_band and value is like else found

        channel = [recorder.input(x) for x in channel_of(problem, start)]
        self.channel: tuple[Node, ...] = recorder.node(channel)
        given = dict.fromkeys(BY_REALISATION) | {x: channel.pop(0) for x in inputs_of(problem)}
        self.start = None if start is None else Design(tuple(channel[:-1]), channel[-1])
        self.formulas: Any = None
        unread = {
            name: recorder.record(f"problem.{name}", (), {}, values.clone())
            for name in BY_REALISATION
            if given[name] is None and (values := getattr(problem, name)) is not None
        }
        whole = replace(problem, **given | unread)  # type: ignore[arg-type]
        if formulas is None:
            self.problem: Problem = replace(whole, spread=number(problem.spread))
            if takes_power:
                system = _with_power(problem.system, number(problem.system.power))
                self.problem = replace(self.problem, system=system)
        else:
            self.problem = with_leaves(problem, number, **given, _for_users_code=whole)
            self.formulas = with_leaves(formulas, number)

    @property
    def gradients(self) -> dict[Path, Node]:
        return {path: self.recorder.node(x) for path, x in self.gradient_inputs.items()}

    def row(self, like: Tensor, place: int, is_variable: bool = False) -> Tensor:
        """An input at this place among the numbers that the driver gives to a stage."""
        if (key := (place, like.shape, like.dtype, is_variable)) not in self._made:
            self._made[key] = self.recorder.input(like, is_variable)
            self.rows[self.recorder.node(self._made[key])] = place
            self.row_inputs.append(self._made[key])
        return self._made[key]

    def carry(self, sample: State) -> State:
        """The state that a stage reads. The sample, a layer's result, shows what it holds."""
        parameters, _ = sample.point.aperture.parameters, sample.point.objective
        for values in parameters:
            if not self.recorder.follows(values):  # It may be constant only in this layer.
                self._made[id(values)] = self.recorder.input(values, is_variable=True)
        self.source = source = self._as_inputs(sample)
        self.design = [
            *paths_in(parameters, ("point", "aperture", "parameters")),
            ("point", "precoder"),
        ]
        self.head = [("point", "objective"), *paths_in(sample.figures, ("figures",)), *self.design]
        self.inputs: dict[Path, Node] = {}
        self._implied: dict[Path, Any] = {}
        """The paths that are not stored: each has a constant, or the path that it repeats."""
        for path in dict.fromkeys([*self.head, *paths_in(source)]):
            node = self.recorder.node(at(source, path))
            same = [x for x, other in self.inputs.items() if other is node]
            if isinstance(node, Node) and not same:
                self.inputs[path] = node
            else:
                self._implied[path] = same[0] if same else node
        return source

    def check(self, result: State) -> None:
        """Refuse a state that does not have the form of the sample, or a stage that changed it."""
        node = self.recorder.node
        if any(self.recorder.was_written(at(self.source, x)) for x in paths_in(self.source)):
            raise CannotCompile("this one writes in place to what it was given")
        for path, other in self._implied.items():
            expected = node(at(result, other)) if isinstance(other, tuple) else other
            if not is_same(node(at(result, path)), expected):
                raise CannotCompile("its layers return points of different kinds")
        for path, expected in self.inputs.items():
            if ((found := at(result, path)).shape, found.dtype) != (
                expected.shape,
                expected.dtype,
            ):
                raise CannotCompile("its memory or its design changes in shape or type")

    def check_rules(self) -> None:
        """Refuse an operation that the compiler lacks."""
        for node in ancestors(self.results(self.carried())):
            check_rule(node, self.problem.frequencies.dtype)

    def stage(self, result: State) -> int:
        """The number of the stage that gives this state. Equal recordings are one stage."""
        return number_of({x: self.recorder.node(at(result, x)) for x in self.inputs}, self.stages)

    def probe(self, figure: Tensor) -> None:
        """The function `probe` computes this from a state's head."""
        self.probes = [self.recorder.node(figure)]

    def _as_inputs(self, value: Any) -> Any:
        """A copy of a state, whose tensors are read from memory. What it shares stays shared."""
        if isinstance(value, tuple):
            entries = map(self._as_inputs, value)
            return type(value)(*entries) if hasattr(value, "_fields") else tuple(entries)
        if id(value) not in self._made:
            self._made[id(value)] = self._copy(value, self._as_inputs)
        return self._made[id(value)]

    def _copy(self, value: Any, change: Callable[[Any], Any]) -> Any:
        if isinstance(value, Tensor) and self.recorder.follows(value):
            return self.recorder.input(value, is_variable=True)
        if not is_part_of_state(value):
            return value
        copy, own = object.__new__(type(value)), {x.name for x in fields(value)}
        for name, entry in vars(value).items():
            if name in own or not self._is_view(entry):
                object.__setattr__(copy, name, change(entry))
        return copy

    def _is_view(self, value: Any) -> bool:
        """A cached value that only views others costs a copy to carry, and nothing to find."""
        nodes = [self.recorder.node(at(value, path)) for path in paths_in(value)]
        return all(not isinstance(node, Node) or is_free(node) for node in nodes)

    def carried(self) -> list[Path]:
        """The head, and all that some layer reads."""
        paths = self.head
        while True:
            read = set(ancestors(self.results(paths)))
            more = [path for path, x in self.inputs.items() if x in read and path not in paths]
            if not more:
                return paths
            paths = paths + more

    def results(self, paths: list[Path]) -> list[Node]:
        found = (outputs[path] for outputs in self.stages for path in paths)
        back = (x for outputs in self.adjoints for x in outputs.values())
        return [x for x in (*found, *self.probes, *back) if isinstance(x, Node)]

    def digest(self) -> str:
        """Of every operation and every constant that was recorded."""
        paths = self.carried()
        inputs = [
            *self.numbers,
            *self.channel,
            *map(self.inputs.get, paths),
            *self.gradients.values(),
        ]
        nodes = ancestors([*inputs, *self.rows, *self.results(paths)])  # type: ignore[list-item]
        forward = tuple(tuple(outputs[x] for x in paths) for outputs in self.stages)
        back = tuple(tuple(outputs.items()) for outputs in self.adjoints)
        return digest(nodes, (forward, back, tuple(self.rows.items()), tuple(paths)))


def frontier(results: list[Node], changing: set[Node]) -> list[Node]:
    """The last nodes on the way to the results that depend on none of the changing ones."""
    changing = set(changing)
    for node in (order := ancestors(results)):
        if changing.intersection(node.operands):
            changing.add(node)
    needed = [x for node in order if node in changing for x in node.operands]
    found: dict[Node, None] = {}
    for node in (x for x in (*needed, *results) if x not in changing):
        while is_free(node):
            node = node.operands[0]
        found[node] = None
    return list(found)


def _outline(results: list[Tensor]) -> tuple[tuple[Any, ...], list[Tensor]]:
    """The steps that autograd would take from them, with their links, and the leaves that it meets.

    The backward of a user's `autograd.Function` may do anything, so it equals no other step.
    """
    steps: list[Any] = list(dict.fromkeys(x.grad_fn for x in results if not x.is_leaf))
    numbers, leaves = {x: n for n, x in enumerate(steps)}, [x for x in results if x.is_leaf]
    outline: list[Any] = [(numbers.get(x.grad_fn, id(x)), x.output_nr) for x in results]
    for step in steps:  # The list grows on the way.
        for later, _ in step.next_functions:
            if later is not None and later not in numbers:
                numbers[later] = len(steps)
                steps.append(later)
        kind: Any = type(step)
        if hasattr(step, "variable"):
            leaves.append(step.variable)
            kind = id(step.variable)
        elif hasattr(step, "_forward_cls") and not step._forward_cls.__module__.startswith(PACKAGE):
            kind = object()
        outline.append((kind, *((numbers.get(x), place) for x, place in step.next_functions)))
    return tuple(outline), leaves


def adjoint(trace: Trace, result: State) -> int:
    """The number of the stage that takes a gradient back from this state, as autograd does.

    It gives those in the state before and in the rows. All stages must be there already.
    """
    recorder, paths = trace.recorder, trace.carried()
    sources = {x: y for x in paths if (y := at(trace.source, x)).requires_grad}
    for path in (x for x in sources if x not in trace.gradient_inputs):
        trace.gradient_inputs[path] = recorder.input(sources[path])
    ends = {x: y for x in sources if (y := at(result, x)).requires_grad}
    outline, leaves = _outline(list(ends.values()))
    if not all(map(recorder.follows, leaves)):
        raise CannotCompile("a parameter reaches it unseen, as through an autograd.Function")
    if (key := (trace.stage(result), tuple(ends), outline)) in trace.known_adjoints:
        return trace.known_adjoints[key]
    rows = {recorder.node(x): x for x in trace.row_inputs if x.requires_grad}
    wanted, found = {**sources, **rows}, [None] * (len(sources) + len(rows))
    if ends:
        gradients = [trace.gradient_inputs[x] for x in ends]
        found = torch.autograd.grad(  # type: ignore[assignment]
            [*ends.values()], [*wanted.values()], gradients, retain_graph=True, allow_unused=True
        )
    outputs: Outputs = {x: np.zeros(trace.inputs[x].shape) for x in sources}
    outputs |= {x: recorder.node(y) for x, y in zip(wanted, found, strict=True) if y is not None}
    return trace.known_adjoints.setdefault(key, number_of(outputs, trace.adjoints))
