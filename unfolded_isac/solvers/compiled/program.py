"""A layered solver, compiled for one scenario."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiler.fusion import Fusion, is_free
from unfolded_isac.compiler.graph import Node, Recorder, ancestors
from unfolded_isac.compiler.loops import Buffer
from unfolded_isac.compiler.machine import engine_for
from unfolded_isac.compiler.module import Module, pack
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.layered import LayeredSolver, State

STAGES = ("prepare", "begin", "layer", "search", "judge", "finish")
Path = tuple[str | int, ...]
"""The way from a state to one of its tensors, by attributes and indices."""
Outputs = dict[Path, Node | Tensor]


@dataclass(frozen=True)
class Program:
    """A state begins with a head: its merit, its objective and its design."""

    layout: np.ndarray
    """The addresses of `STAGES`. Then the sizes of the scratch memory, the scene, a state and a
    head, in real numbers."""
    constants: np.ndarray
    engine: Any


@dataclass(frozen=True)
class _Judged:
    state: State
    merit: Tensor

    @classmethod
    def of(cls, solver: LayeredSolver, state: State) -> "_Judged":
        return cls(state, solver.merit(state.point))


def _paths(value: Any, path: Path = ()) -> Iterator[Path]:
    """Every tensor that a state holds, with those that it has computed and cached."""
    if isinstance(value, Tensor):
        yield path
    elif isinstance(value, tuple):
        for place, entry in enumerate(value):
            yield from _paths(entry, (*path, place))
    elif is_dataclass(value) and not isinstance(value, Problem):
        for name, entry in vars(value).items():
            yield from _paths(entry, (*path, name))


def _get(state: Any, path: Path) -> Any:
    return reduce(lambda x, key: x[key] if isinstance(key, int) else getattr(x, key), path, state)


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, tuple):
        return tuple(_mapped(entry, change) for entry in value)
    if is_dataclass(value) and not isinstance(value, Problem):
        copy = object.__new__(type(value))
        vars(copy).update({name: _mapped(x, change) for name, x in vars(value).items()})
        return copy
    return change(value) if isinstance(value, Tensor) else value


def _forget_views(owner: Any, recorder: Recorder) -> None:
    """A cached value that only views others costs a copy to carry, and nothing to find again."""
    for name in vars(owner).keys() - {field.name for field in fields(owner)}:
        nodes = [recorder.node(_get(owner, x)) for x in _paths(getattr(owner, name), (name,))]
        if all(isinstance(node, Node) and is_free(node) for node in nodes):
            del vars(owner)[name]


def as_array(values: Tensor) -> np.ndarray:
    try:
        return np.ascontiguousarray(values.numpy())
    except RuntimeError:  # It has a gradient, or is a conjugate view. Forcing always is slower.
        return np.ascontiguousarray(values.numpy(force=True))


def channel_of(problem: Problem, start: Design | None) -> tuple[np.ndarray, ...]:
    """All that a program reads of a realisation. What few problems have is in one real vector."""
    gains = as_array(problem.gains)
    count, real = len(gains), gains.real.dtype
    further: list[Any] = [problem.target_positions_m] if problem.objective.position_weight else []
    if start is not None:
        further += [*start.parameters, start.precoder]
    rows = [as_array(x).reshape(count, -1).view(real) for x in further]
    joined = np.concatenate(rows, 1) if rows else np.zeros((count, 1), real)
    return gains, as_array(problem.reflection), joined


def _with_channel(problem: Problem, gains: Tensor, reflection: Tensor, further: Tensor) -> Problem:
    positions, start, used = None, None, 0

    def taken(*shape: int) -> Tensor:
        nonlocal used
        used += math.prod(shape)
        return further[:, used - math.prod(shape) : used].view(shape)

    if problem.objective.position_weight:
        positions = taken(1, problem.system.num_targets, 3)
    if problem.start is not None:
        parameters = tuple(taken(*x.shape) for x in problem.start.parameters)
        start = Design(
            parameters, torch.complex(*taken(*problem.start.precoder.shape, 2).unbind(-1))
        )
    return replace(
        problem, gains=gains, reflection=reflection, target_positions_m=positions, start=start
    )


class _Trace:
    """The graphs of all stages. They share the nodes that depend on the channel alone."""

    def __init__(self, problem: Problem, solver: LayeredSolver) -> None:
        recorder = self.recorder = Recorder()
        row = torch.cat([solver.log_steps[0].detach().exp(), torch.tensor(solver.plan(0).extras)])
        channel = [torch.from_numpy(x) for x in channel_of(problem, problem.start)]
        with recorder.recording():
            self.channel = [recorder.input(x) for x in channel]
            problem = _with_channel(problem, *self.channel)
            self.row = recorder.input(row.to(problem.frequencies))
            self.candidate = recorder.input(torch.zeros(1, dtype=torch.long))
            seed = tuple(self._chosen(x) for x in (() if problem.start else solver.seeds(problem)))
            begun = _Judged.of(solver, solver.begin(problem, seed))
            # A layer's result shows what there is to carry from one layer to the next.
            sample = _Judged.of(solver, solver.layer(begun.state, self.row, False))
            _forget_views(sample.state.point.aperture, recorder)
            self.source = _mapped(sample, lambda x: recorder.input(x) if recorder.follows(x) else x)
            point = ("state", "point")
            self.head: list[Path] = [
                ("merit",),
                (*point, "objective"),
                (*point, "precoder"),
            ]
            self.head += _paths(
                sample.state.point.design.parameters, (*point, "aperture", "parameters")
            )
            paths = [x for x in _paths(self.source) if recorder.follows(_get(self.source, x))]
            self.inputs = {path: recorder.node(_get(self.source, path)) for path in paths}
            self.little = recorder.node(
                solver.little(Point.at(problem, self.source.state.point.design))
            )
            states = {"begin": begun}
            for name in ("layer", "search")[: 1 + solver.has_search]:
                state = solver.layer(self.source.state, self.row, name == "search")
                states[name] = _Judged.of(solver, state)
            self.outputs: dict[str, Outputs] = {
                name: {path: recorder.node(_get(state, path)) for path in paths}
                for name, state in states.items()
            }

    def _chosen(self, seeds: Tensor) -> Tensor:
        places = self.candidate.view([1] * seeds.ndim).expand(1, 1, *seeds.shape[2:])
        return seeds.gather(1, places)[:, 0]

    def carried(self) -> list[Path]:
        """The head, and all that some layer reads."""
        paths = self.head
        while True:
            read = set(self.nodes(paths))
            more = [path for path, x in self.inputs.items() if x in read and path not in paths]
            if not more:
                return paths
            paths = paths + more

    def nodes(self, paths: list[Path]) -> list[Node]:
        results = (outputs[path] for outputs in self.outputs.values() for path in paths)
        return ancestors([x for x in (*results, self.little) if isinstance(x, Node)])

    def scene(self, paths: list[Path]) -> list[Node]:
        """The nodes that depend on the channel alone, and that a start or a layer needs."""
        changing = {*self.inputs.values(), *self.recorder.node((self.row, self.candidate))}
        for node in (order := self.nodes(paths)):
            if changing.intersection(node.operands):
                changing.add(node)
        needed: list[Any] = [x for node in order if node in changing for x in node.operands]
        needed += [outputs[path] for outputs in self.outputs.values() for path in paths]
        found: dict[Node, None] = {}
        for node in (x for x in needed if isinstance(x, Node) and x not in changing):
            while is_free(node):
                node = node.operands[0]
            found[node] = None
        return list(found)


def compile_program(problem: Problem, solver: LayeredSolver) -> Program:
    """Raises `CannotCompile` if the solver, the hardware or the utility cannot be recorded."""
    trace = _Trace(problem[:1], solver)
    node, paths = trace.recorder.node, trace.carried()
    fusion = Fusion(problem.system.num_subcarriers)
    module = Module(problem.frequencies.numpy().dtype)

    def buffers(nodes: list[Node], region: str) -> list[Buffer]:
        return [fusion.buffer(x.shape, x.is_complex, region) for x in nodes]

    shared, channel = trace.scene(paths), node(trace.channel)
    scene = dict(zip(shared, buffers(shared, "scene"), strict=True))
    scene_size = pack(scene.values())
    regions = ("gains", "reflection", "further")
    fusion.stored = {
        x: Buffer.dense(x.shape, x.is_complex, name)
        for x, name in zip(channel, regions, strict=True)
    }
    module.add("prepare", ("scene", *regions), fusion.stage([*scene.items()]))

    inputs = [trace.inputs[path] for path in paths]
    sources, targets = buffers(inputs, "source"), buffers(inputs, "target")
    head_size, state_size, _ = pack(sources[: len(trace.head)]), pack(sources), pack(targets)
    rows = {x: Buffer.dense(x.shape, False, "row") for x in node((trace.row, trace.candidate))}
    fusion.stored = {**scene, **rows, **dict(zip(inputs, sources, strict=True))}
    for name, outputs in trace.outputs.items():
        nests = fusion.stage([(outputs[x], to) for x, to in zip(paths, targets, strict=True)])
        module.add(name, ("scene", "source", "target", "row"), nests)

    little = [(trace.little, Buffer.dense((1,), False, "little"))]
    module.add("judge", ("scene", "source", "little"), fusion.stage(little))

    precoder, *parameters = inputs[2 : len(trace.head)]
    design = [(precoder, Buffer.dense(precoder.shape, True, "precoder"))]
    for block, x in enumerate(parameters):
        design.append((x, Buffer.dense(x.shape, False, "parameters", block * x.shape[1])))
    module.add("finish", ("scene", "source", "precoder", "parameters"), fusion.stage(design))

    engine = engine_for(module.text())
    addresses = [engine.get_function_address(name) for name in STAGES]
    sizes = [module.scratch_size, scene_size, state_size, head_size]
    return Program(np.array(addresses + sizes, np.intp), module.constants(), engine)
