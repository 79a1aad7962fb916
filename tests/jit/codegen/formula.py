"""One formula, compiled and run by itself: to check the machine code against PyTorch."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_isac.jit.codegen.fusion import Fusion
from unfolded_isac.jit.codegen.loops import Buffer
from unfolded_isac.jit.codegen.machine import aligned, host, loaded, object_code
from unfolded_isac.jit.codegen.module import Module
from unfolded_isac.jit.codegen.recorder import Recorder

Formulas = Callable[[Callable[[Tensor], Tensor]], list[Tensor]]
"""It calls its argument on each of its inputs, and computes with what that returns."""


def compiled_results(
    formulas: Formulas, lane_size: int, real: torch.dtype, differentiates: bool = False
) -> list[Tensor]:
    """Truth values and integers come back as real numbers."""
    recorder, inputs = Recorder(differentiates), []

    def follow(values: Tensor) -> Tensor:
        inputs.append((followed := recorder.input(values, is_variable=True), values))
        return followed

    def storage(values: Tensor) -> Tensor:
        kind = real.to_complex() if values.is_complex() else real
        return torch.empty(values.shape, dtype=kind).copy_(values)

    with recorder.recording():
        results = formulas(follow)
        nodes = recorder.node([*(followed for followed, _ in inputs), *results])
    arrays = [
        storage(x) for x in (*(values for _, values in inputs), *map(torch.zeros_like, results))
    ]
    buffers = [Buffer.dense(x.shape, x.is_complex(), f"a{n}") for n, x in enumerate(arrays)]
    pairs = list(zip(nodes, buffers, strict=True))
    fusion, module = (
        Fusion(lane_size, real),
        Module(torch.empty(0, dtype=real).numpy().dtype, host()),
    )
    fusion.stored = dict(pairs[: len(inputs)])
    module.add("run", [x.region for x in buffers], fusion.stage(pairs[len(inputs) :]))

    memory = [aligned(size, module.real) for size in (module.constants_size, module.scratch_size)]
    places, literals = module.literals()
    memory[0][places] = literals
    addresses = [*(x.ctypes.data for x in memory), *(x.data_ptr() for x in arrays)]
    engine, kind = loaded(object_code(module.text())), [ctypes.c_void_p] * len(addresses)
    ctypes.CFUNCTYPE(None, *kind)(engine.get_function_address("run"))(*addresses)
    return arrays[len(inputs) :]
