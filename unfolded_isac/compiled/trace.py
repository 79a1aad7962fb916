"""A solver's stages as graphs, and what one stage hands to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import reduce
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.antennas.base import Antenna, Scene
from unfolded_isac.compiler.fusion import is_free
from unfolded_isac.compiler.graph import Node, Recorder, ancestors
from unfolded_isac.compiler.inputs import Leaf, with_leaves
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import BY_REALISATION, Problem, inputs_of

Path = tuple[str | int, ...]
"""The way from a state to one of its tensors, by attributes and indices."""
Outputs = dict[Path, Node | np.ndarray]


@dataclass(frozen=True)
class State:
    """What one stage hands to the next. The driver can read `figures`, as it can the objective."""

    point: Point
    memory: Any = None
    figures: tuple[Tensor, ...] = ()


def _is_part_of_state(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, Problem | Scene | Antenna)


def _paths(value: Any, path: Path = ()) -> Iterator[Path]:
    """Every tensor that a state holds, with those that it has computed and cached."""
    if isinstance(value, Tensor):
        yield path
    elif isinstance(value, tuple):
        for place, entry in enumerate(value):
            yield from _paths(entry, (*path, place))
    elif _is_part_of_state(value):
        for name, entry in vars(value).items():
            yield from _paths(entry, (*path, name))


def _get(state: Any, path: Path) -> Any:
    return reduce(lambda x, key: x[key] if isinstance(key, int) else getattr(x, key), path, state)


def _is_same(first: Any, second: Any) -> bool:
    return first is second if isinstance(first, Node) else np.array_equal(first, second)


def channel_of(problem: Problem, start: Design | None) -> list[Tensor]:
    """All that a program reads of each realisation."""
    tensors = list(inputs_of(problem).values())
    return tensors if start is None else [*tensors, *start.parameters, start.precoder]


class Trace:
    """The stages share the nodes that depend only on the problem's numbers and on the channel.

    A solver computes with `problem`, `start` and `formulas`, whose numbers are inputs. With
    `fixes_band`, the frequencies are constants, for a user's code that reads their values.
    """

    def __init__(
        self, problem: Problem, start: Design | None, formulas: Any, fixes_band: bool
    ) -> None:
        recorder, like = Recorder(), problem.frequencies
        self.recorder = recorder
        self.numbers: list[Node] = []
        self.rows: dict[Node, int] = {}
        self.stages: list[Outputs] = []
        self.probes: list[Node | np.ndarray] = []
        self._made: dict[Any, Any] = {}

        def number(value: Leaf) -> Tensor:
            found = recorder.input(value if isinstance(value, Tensor) else like.new_tensor(value))
            self.numbers.append(recorder.node(found))
            return like if fixes_band and value is like else found

        channel = [recorder.input(x) for x in channel_of(problem, start)]
        self.channel: tuple[Node, ...] = recorder.node(channel)
        given = dict.fromkeys(BY_REALISATION) | {x: channel.pop(0) for x in inputs_of(problem)}
        self.start = None if start is None else Design(tuple(channel[:-1]), channel[-1])
        self.problem: Problem = with_leaves(problem, number, **given)
        self.formulas = with_leaves(formulas, number)

    def row(self, like: Tensor, place: int) -> Tensor:
        """An input at this place among the numbers that the driver gives to a stage."""
        if (key := (place, like.shape, like.dtype)) not in self._made:
            self._made[key] = self.recorder.input(like.detach())
            self.rows[self.recorder.node(self._made[key])] = place
        return self._made[key]

    def carry(self, sample: State) -> State:
        """The state that a stage reads. The sample, a layer's result, shows what it holds."""
        parameters, _ = sample.point.aperture.parameters, sample.point.objective
        source = self._as_inputs(sample)
        self.design = [
            *_paths(parameters, ("point", "aperture", "parameters")),
            ("point", "precoder"),
        ]
        self.head = [("point", "objective"), *_paths(sample.figures, ("figures",)), *self.design]
        self.inputs: dict[Path, Node] = {}
        for path in [*self.head, *_paths(source)]:
            node = self.recorder.node(_get(source, path))
            if isinstance(node, Node) and node not in self.inputs.values():
                self.inputs[path] = node
        return source

    def stage(self, result: State) -> int:
        """The number of the stage that gives this state. Equal recordings are one stage."""
        outputs = {path: self.recorder.node(_get(result, path)) for path in self.inputs}
        for number, other in enumerate(self.stages):
            if all(_is_same(x, other[path]) for path, x in outputs.items()):
                return number
        self.stages.append(outputs)
        return len(self.stages) - 1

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
            return self.recorder.input(value)
        if not _is_part_of_state(value):
            return value
        copy, own = object.__new__(type(value)), {x.name for x in fields(value)}
        for name, entry in vars(value).items():
            if name in own or not self._is_view(entry):
                object.__setattr__(copy, name, change(entry))
        return copy

    def _is_view(self, value: Any) -> bool:
        """A cached value that only views others costs a copy to carry, and nothing to find."""
        nodes = [self.recorder.node(_get(value, path)) for path in _paths(value)]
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
        return [x for x in (*found, *self.probes) if isinstance(x, Node)]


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
