"""How near the compiled layer comes to one core's arithmetic peak."""

import ctypes
from functools import partial

import numpy as np

from benchmarks.report import problem_of, table
from benchmarks.speed import warm_seconds
from unfolded_isac import Structured, System, solve
from unfolded_isac.common.operations import threads
from unfolded_isac.jit.codegen.machine import compiled, host, loaded

_ROUNDS = 1_000_000
_CHAINS = 10


def layer_operations(system: System) -> int:
    """Real additions and multiplications in one plain layer of `structured`, leading terms only.

    For each element and subcarrier: the response and its power (15), its model (8), and for each
    parameter the derivative, slope and metric (17). A complex multiply-add (8) for each receiver,
    forward and back. Then four products of small matrices, and one elimination.
    """
    receivers = system.num_receivers
    per_element = 57 + 16 * receivers
    matrices = 8 * receivers**2 * (4 * system.num_microstrips + 3 * receivers // 2)
    return system.num_subcarriers * (system.num_elements * per_element + matrices)


def peak_gflops() -> float:
    """From ten independent chains of fused multiply-adds, which keep the pipelines full."""
    width = host().register_bytes // 4
    kind, chains = f"<{width} x float>", range(_CHAINS)
    lines = [
        'define void @peak(ptr %p) "min-legal-vector-width"="512" {',
        f"start:\n%x = load {kind}, ptr %p, align 4",
        *(f"%s{i} = load volatile {kind}, ptr %p, align 4" for i in chains),
        "br label %loop\nloop:\n%i = phi i32 [0, %start], [%next, %loop]",
        *(f"%a{i} = phi {kind} [%s{i}, %start], [%c{i}, %loop]" for i in chains),
        *(f"%b{i} = fmul contract {kind} %a{i}, %x" for i in chains),
        *(f"%c{i} = fadd contract {kind} %b{i}, %x" for i in chains),
        f"%next = add i32 %i, 1\n%more = icmp ult i32 %next, {_ROUNDS}",
        "br i1 %more, label %loop, label %end\nend:",
        *(f"store volatile {kind} %c{i}, ptr %p, align 4" for i in chains),
        "ret void\n}",
    ]
    engine = loaded(compiled("\n".join(lines)))
    peak = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address("peak"))
    seconds = warm_seconds(partial(peak, ctypes.create_string_buffer(64)), 1.0)
    return float(2e-9 * width * _CHAINS * _ROUNDS / np.median(seconds))


def share_of_peak() -> str:
    peak, rows = peak_gflops(), []
    longer = {"elements_per_microstrip": 100}
    cases = {
        "One channel": problem_of(1),
        "One channel, 10 × elements": problem_of(1, **longer),
        "A batch of 1,000": problem_of(1000),
    }
    for name, problem in cases.items():
        action = partial(solve, problem, Structured(1, 1, iterations=200), "compiled")
        with threads(1):
            layer = np.median(warm_seconds(action)) / (200 * len(problem))
        operations = layer_operations(problem.system)
        rate = 1e-9 * operations / layer
        rows.append([name, f"{operations:,}", 1e6 * layer, rate, peak, f"{rate / peak:.0%}"])
    headers = ["Problem", "Operations", "µs", "GFLOP/s", "Measured peak", "Share"]
    return table("One compiled layer of `structured`, in single precision", headers, rows)
