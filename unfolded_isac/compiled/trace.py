"""A solver's stages as graphs."""

import hashlib
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiled.state import (
    Outputs,
    Path,
    State,
    at,
    is_part_of_state,
    is_same,
    number_of,
    paths_in,
)
from unfolded_isac.compiler import CannotCompile
from unfolded_isac.compiler.fusion import is_free
from unfolded_isac.compiler.graph import Node, ancestors, signature
from unfolded_isac.compiler.inputs import Leaf, with_leaves
from unfolded_isac.compiler.recorder import Recorder
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import BY_REALISATION, Problem, inputs_of


def channel_of(problem: Problem, start: Design | None) -> list[Tensor]:
    """All that a program reads of each realisation."""
    tensors = list(inputs_of(problem).values())
    return tensors if start is None else [*tensors, *start.parameters, start.precoder]


class Trace:
    """The stages share the nodes that depend only on the problem's numbers and on the channel.

    A solver computes with `problem`, `start` and `formulas`, whose numbers are inputs. With
    `fixes_band`, the frequencies are constants, for a user's code that reads their values. A
    user's network, which has no `formulas`, may read anything: its only number is the `spread`.
    """

    def __init__(
        self,
        problem: Problem,
        start: Design | None,
        formulas: Any,
        fixes_band: bool,
        differentiates: bool = False,
    ) -> None:
        recorder, like = Recorder(differentiates), problem.frequencies
        self.recorder = recorder
        self.numbers: list[Node] = []
        self.rows: dict[Node, int] = {}
        self.stages: list[Outputs] = []
        self.adjoints: list[Outputs] = []
        self.slope_inputs: dict[Path, Tensor] = {}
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
        if formulas is None:
            for name in (x for x, y in given.items() if y is None):
                if (unread := getattr(problem, name)) is not None:
                    given[name] = recorder.record(f"problem.{name}", (), {}, unread.clone())
            self.problem: Problem = replace(problem, spread=number(problem.spread), **given)  # type: ignore[arg-type]
        else:
            self.problem = with_leaves(problem, number, **given)
            self.formulas = with_leaves(formulas, number)

    @property
    def slopes(self) -> dict[Path, Node]:
        return {path: self.recorder.node(x) for path, x in self.slope_inputs.items()}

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
        node, given = self.recorder.node, {id(at(self.source, x)) for x in paths_in(self.source)}
        if given.intersection(map(id, self.recorder.overwritten)):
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

    def stage(self, result: State) -> int:
        """The number of the stage that gives this state. Equal recordings are one stage."""
        return number_of({x: self.recorder.node(at(result, x)) for x in self.inputs}, self.stages)

    def probe(self, figure: Tensor) -> None:
        """The function `probe` computes this from a state's head."""
        self.probes = [self.recorder.node(figure)]

    def _as_inputs(self, value: Any) -> Any:
        """A copy of a state, whose tensors are read from memory. What it shares stays shared."""
        if isinstance(value, tuple):
            return tuple(map(self._as_inputs, value))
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
        inputs = [*self.numbers, *self.channel, *map(self.inputs.get, paths), *self.slopes.values()]
        nodes = ancestors([*inputs, *self.rows, *self.results(paths)])  # type: ignore[list-item]
        forward = tuple(tuple(outputs[x] for x in paths) for outputs in self.stages)
        back = tuple(tuple(outputs.items()) for outputs in self.adjoints)
        parts = (forward, back, tuple(self.rows.items()), tuple(paths))
        digest, order = hashlib.sha256(), {x: n for n, x in enumerate(nodes)}
        for node in (*nodes, Node("results", parts, (), torch.bool)):
            digest.update(repr(signature(node, order.get)).encode())
        return digest.hexdigest()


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
