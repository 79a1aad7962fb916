"""From a solver's trace to machine code, with a place in memory for all that it keeps."""

import math
from typing import Any

import numpy as np

from unfolded_isac.jit.codegen.fusion import Fusion, SideBySide
from unfolded_isac.jit.codegen.graph import Node, ancestors
from unfolded_isac.jit.codegen.loops import WIDTH, Buffer, ConstantTable
from unfolded_isac.jit.codegen.machine import Processor, compiled, host, object_code
from unfolded_isac.jit.codegen.module import Module, pack
from unfolded_isac.jit.codegen.operations import operations
from unfolded_isac.jit.driver import Driver, Sizes
from unfolded_isac.jit.program import Program
from unfolded_isac.jit.trace import Path, Trace, frontier

MOST_SIDE_BY_SIDE = 2**19
"""Realisations share the lanes if each keeps fewer bytes than this, to stay within the cache."""


def _size(node: Node) -> int:
    return math.prod(node.shape) * (1 + node.is_complex)


def _dense(node: Node, region: str, offset: int = 0) -> Buffer:
    return Buffer.dense(node.shape, node.is_complex, region, offset)


def _lanes(results: list[Node], kept: list[Node], module: Module) -> int:
    """How many realisations of a batch to solve side by side."""
    is_small = sum(map(_size, kept)) * module.real.itemsize < MOST_SIDE_BY_SIDE
    eliminates = any(x.operation == "solve_circuit" for x in ancestors(results))
    lanes = module.processor.register_bytes // module.real.itemsize
    return lanes if is_small and not eliminates else 1


def _add_adjoints(
    module: Module, fusion: Fusion, trace: Trace, paths: list[Path], row_size: int
) -> None:
    """A gradient in a state is laid out as that state. `seed` reads the one in the final design."""
    nodes = [trace.inputs[x] for x in paths]
    after, before = (
        {
            path: fusion.buffer(x.shape, x.is_complex, region)
            for path, x in zip(paths, nodes, strict=True)
        }
        for region in ("after", "before")
    )
    pack(after.values()), pack(before.values())
    targets: dict[Any, Buffer] = {**before}
    for row, place in trace.rows.items():
        own = targets[row] = fusion.given(row.shape, row.is_complex, "gradient")
        own.offset, own.strides = place, (row_size,) * len(own.lead) + own.strides[len(own.lead) :]
    fusion.stored |= {x: after[path] for path, x in trace.gradients.items()}
    for number, outputs in enumerate(trace.adjoints):
        nests = fusion.stage([(x, targets[key]) for key, x in outputs.items()])
        regions = ("scene", "source", "row", "after", "before", "gradient")
        module.add(f"adjoint{number}", regions, nests)
    design = [(trace.gradients[path], after[path]) for path in trace.design]
    fusion.stored = {
        x: fusion.given(x.shape, x.is_complex, f"design{n}") for n, (x, _) in enumerate(design)
    }
    arrays = [f"design{n}" for n in range(len(design))]
    module.add("seed", ("scene", "after", *arrays), fusion.stage(design))


def compile_program(
    trace: Trace, recorded: Any, driver: type[Driver], has_user_code: bool, is_batch: bool
) -> Program:
    module, sizes = linked(trace, driver, is_batch, host())
    # With a user's code, other numbers make another program, but often the same machine code.
    code = (object_code if has_user_code else compiled)(module.text())
    return Program(sizes, recorded, *module.literals(), code)


def linked(
    trace: Trace, driver: type[Driver], is_batch: bool, processor: Processor
) -> tuple[Module, Sizes]:
    """Raises `CannotCompile` if a formula has no exact rule.

    `setup` runs once for a problem's numbers, `prepare` once for each channel, and the stages once
    for each candidate and layer.
    """
    paths, like = trace.carried(), trace.problem.frequencies
    module = Module(like.numpy(force=True).dtype, processor)
    results, by_layer = trace.results(paths), {*trace.inputs.values(), *trace.rows}
    by_layer.update(trace.gradients.values())
    fixed = frontier(results, by_layer.union(trace.channel))
    tables = {x: ConstantTable(x.shape, x.is_complex) for x in fixed}
    shared = [x for x in frontier(results, by_layer) if x not in tables]
    inputs = [trace.inputs[path] for path in paths]
    has_idle_lanes = is_batch and len(like) % WIDTH
    lanes = _lanes(results, shared + inputs, module) if has_idle_lanes else 1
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
    row_size = max((place + _size(x) for x, place in trace.rows.items()), default=0)
    if trace.adjoints:
        _add_adjoints(module, fusion, trace, paths, row_size)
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
        row=row_size,
        stages=len(trace.stages),
        adjoints=len(trace.adjoints),
        channel=[_size(x) for x in trace.channel],
        design=[_size(x) for x in nodes],
        operations=[
            *(operations([x[y] for y in paths], {*fixed, *shared}) for x in trace.stages),
            operations(shared, set(fixed)),
        ],
    )
    real = "float" if module.real.itemsize == 4 else "double"
    module.define("drive", *driver(sizes, real).text())
    return module, sizes
