"""A layered solver's stages as graphs, and what one stage hands to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.antennas.base import Antenna, Scene
from unfolded_isac.compiler.fusion import is_free
from unfolded_isac.compiler.graph import Node, Recorder, ancestors
from unfolded_isac.compiler.inputs import Leaf, with_leaves
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.layered import LayeredSolver, State

Path = tuple[str | int, ...]
"""The way from a state to one of its tensors, by attributes and indices."""
Outputs = dict[Path, Node | np.ndarray]


@dataclass(frozen=True)
class _Judged:
    state: State
    merit: Tensor

    @classmethod
    def of(cls, solver: LayeredSolver, state: State) -> "_Judged":
        return cls(state, solver.merit(state.point).clone())  # It has a place of its own.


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


def channel_of(problem: Problem, start: Design | None) -> list[Tensor]:
    """All that a program reads of each realisation."""
    tensors = [problem.gains, problem.reflection]
    if problem.objective.position_weight and problem.target_positions_m is not None:
        tensors.append(problem.target_positions_m)
    return tensors if start is None else [*tensors, *start.parameters, start.precoder]


class Trace:
    """The stages share the nodes that depend only on the problem's numbers and on the channel.

    With `fixes_band`, the frequencies are constants, for a user's code that reads their values.
    """

    def __init__(self, problem: Problem, solver: LayeredSolver, fixes_band: bool) -> None:
        recorder = self.recorder = Recorder()
        row = torch.cat(
            [solver.log_steps[0].detach().exp(), torch.tensor(solver.plan(problem, 0).extras)]
        )
        with recorder.recording():
            self.row = recorder.input(row.to(problem.frequencies))
            problem = self._with_inputs(problem, fixes_band)
            self.candidate = recorder.input(torch.zeros(1, dtype=torch.long))
            seed = tuple(self._chosen(x) for x in solver.seeds(problem))
            begun = _Judged.of(solver, solver.begin(problem, seed))
            # A layer's result shows what there is to carry from one layer to the next.
            sample = _Judged.of(solver, solver.layer(begun.state, self.row, False))
            self._made: dict[int, Any] = {}
            source = self._as_inputs(sample)
            point, design = ("state", "point"), sample.state.point.design
            self.design = list(_paths(design.parameters, (*point, "aperture", "parameters")))
            self.design.append((*point, "precoder"))
            self.head: list[Path] = [("merit",), (*point, "objective"), *self.design]
            self.inputs: dict[Path, Node] = {}
            for path in [*self.head, *_paths(source)]:
                node = recorder.node(_get(source, path))
                if isinstance(node, Node) and node not in self.inputs.values():
                    self.inputs[path] = node
            kept = Point.at(problem, source.state.point.design)
            self.tolerance = recorder.node(solver.settled_gain(kept))
            states = {"begin": begun}
            for name in ("layer", "search")[: 1 + solver.has_search]:
                state = solver.layer(source.state, self.row, name == "search")
                states[name] = _Judged.of(solver, state)
            self.outputs: dict[str, Outputs] = {
                name: {path: recorder.node(_get(state, path)) for path in self.inputs}
                for name, state in states.items()
            }

    def _with_inputs(self, problem: Problem, fixes_band: bool) -> Problem:
        recorder, like = self.recorder, problem.frequencies
        self.numbers: list[Node] = []

        def number(value: Leaf) -> Tensor:
            found = recorder.input(value if isinstance(value, Tensor) else like.new_tensor(value))
            self.numbers.append(recorder.node(found))
            return like if fixes_band and value is like else found

        channel = [recorder.input(x) for x in channel_of(problem, problem.start)]
        self.channel: tuple[Node, ...] = recorder.node(channel)
        given: dict[str, Any] = {
            "gains": channel.pop(0),
            "reflection": channel.pop(0),
            "start": None,
        }
        if problem.objective.position_weight:
            given["target_positions_m"] = channel.pop(0)
        if problem.start is not None:
            given["start"] = Design(tuple(channel[:-1]), channel[-1])
        return with_leaves(problem, number, **given)

    def _chosen(self, seeds: Tensor) -> Tensor:
        places = self.candidate.view([1] * seeds.ndim).expand(1, 1, *seeds.shape[2:])
        return seeds.gather(1, places)[:, 0]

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
        found = (outputs[path] for outputs in self.outputs.values() for path in paths)
        return [x for x in (*found, self.tolerance) if isinstance(x, Node)]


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
