"""From a solver's trace to machine code, with a place in memory for all that it keeps."""

import math

import numpy as np

from unfolded_isac.compiled.driver import Sizes
from unfolded_isac.compiled.program import Program
from unfolded_isac.compiled.stages import Stages
from unfolded_isac.compiled.trace import Trace, frontier
from unfolded_isac.compiler.fusion import Fusion, SideBySide
from unfolded_isac.compiler.graph import Node, ancestors
from unfolded_isac.compiler.loops import WIDTH, Buffer, Table
from unfolded_isac.compiler.machine import compiled, object_code, register_bytes
from unfolded_isac.compiler.module import Module, pack
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem

MOST_SIDE_BY_SIDE = 2**19
"""Realisations share the lanes if each keeps fewer bytes than this, to stay within the cache."""


def _size(node: Node) -> int:
    return math.prod(node.shape) * (1 + node.is_complex)


def _dense(node: Node, region: str, offset: int = 0) -> Buffer:
    return Buffer.dense(node.shape, node.is_complex, region, offset)


def _lanes(results: list[Node], kept: list[Node], real: np.dtype) -> int:
    """How many realisations of a batch to solve side by side."""
    is_small = sum(map(_size, kept)) * real.itemsize < MOST_SIDE_BY_SIDE
    eliminates = any(x.operation == "solve_network" for x in ancestors(results))
    return register_bytes() // real.itemsize if is_small and not eliminates else 1


def compile_program(
    stages: Stages, problem: Problem, start: Design | None, is_foreign: bool, is_batch: bool
) -> Program:
    """Raises `CannotCompile` if a formula has no exact rule.

    `setup` runs once for a problem's numbers, `prepare` once for each channel, and the stages once
    for each candidate and layer.
    """
    trace = Trace(problem[:1], start and start[:1], stages.formulas, is_foreign)
    with trace.recorder.recording():
        recorded = stages.record(trace)
    paths, like = trace.carried(), problem.frequencies
    module = Module(like.numpy().dtype)
    results, by_layer = trace.results(paths), {*trace.inputs.values(), *trace.rows}
    fixed = frontier(results, by_layer.union(trace.channel))
    tables = {x: Table(x.shape, x.is_complex) for x in fixed}
    shared = [x for x in frontier(results, by_layer) if x not in tables]
    inputs = [trace.inputs[path] for path in paths]
    has_idle_lanes = is_batch and len(like) % WIDTH
    lanes = _lanes(results, shared + inputs, module.real) if has_idle_lanes else 1
    single = Fusion(len(like), like.dtype)
    fusion = SideBySide(lanes, like.dtype) if lanes > 1 else single

    def buffers(nodes: list[Node], region: str) -> list[Buffer]:
        return [fusion.buffer(x.shape, x.is_complex, region) for x in nodes]

    scene = dict(zip(shared, buffers(shared, "scene"), strict=True))
    scene_size = pack(scene.values())
    channel = {
        x: fusion.given(x.shape, x.is_complex, f"channel{place}")
        for place, x in enumerate(trace.channel)
    }
    fusion.stored = {**tables, **channel}
    regions = [buffer.region for buffer in channel.values()]
    module.add("prepare", ("scene", *regions), fusion.stage([*scene.items()]))

    sources, targets = buffers(inputs, "source"), buffers(inputs, "target")
    head_size, state_size, _ = pack(sources[: len(trace.head)]), pack(sources), pack(targets)
    steps = {x: _dense(x, "row", place) for x, place in trace.rows.items()}
    fusion.stored = {**tables, **scene, **steps, **dict(zip(inputs, sources, strict=True))}
    for number, outputs in enumerate(trace.stages):
        nests = fusion.stage([(outputs[x], to) for x, to in zip(paths, targets, strict=True)])
        module.add(f"stage{number}", ("scene", "source", "target", "row"), nests)
    probes = [(x, fusion.buffer((1,), False, "figure")) for x in trace.probes]
    module.add("probe", ("scene", "source", "figure"), fusion.stage(probes))
    nodes = [trace.inputs[path] for path in trace.design]
    design = [(x, _dense(x, f"design{place}")) for place, x in enumerate(nodes)]
    single.stored = {x: y.first_problem() for x, y in zip(inputs, sources, strict=True)}
    module.add("finish", ("scene", "source", *(x.region for _, x in design)), single.stage(design))

    starts = np.cumsum([0, *map(_size, trace.numbers)]).tolist()
    single.stored = {
        x: _dense(x, "numbers", y) for x, y in zip(trace.numbers, starts, strict=False)
    }
    copies = [(x, y) for x, table in tables.items() for y in table.copies.values()]
    module.add("setup", ("numbers",), single.stage([x for x in copies if module.is_used(x[1])]))

    sizes = Sizes(
        *(module.constants_size, module.scratch_size, scene_size, state_size, head_size),
        lanes=lanes,
        row=max((place + _size(x) for x, place in trace.rows.items()), default=0),
        stages=len(trace.stages),
        channel=[_size(x) for x in trace.channel],
        design=[_size(x) for x in nodes],
    )
    real = "float" if module.real.itemsize == 4 else "double"
    module.define("drive", *stages.driver(sizes, real).text())
    # A program with a user's code is not kept whole, so its machine code is kept by itself.
    code = (object_code if is_foreign else compiled)(module.text())
    return Program(sizes, recorded, *module.literals(), code)
