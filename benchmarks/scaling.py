"""Time and peak memory as the system and the number of channels grow."""

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import profiler

from benchmarks.report import ROOT, problem_of, table
from benchmarks.speed import BACKENDS, solve_afresh, typical_ms
from unfolded_isac import load_model

GROWN = {
    "10 × elements": {"elements_per_microstrip": 100},
    "10 × subcarriers": {"num_subcarriers": 110},
    "10 × users": {"num_users": 30},
}
LARGE = {
    "num_microstrips": 32,
    "elements_per_microstrip": 128,
    "num_subcarriers": 64,
    "num_users": 8,
}
# A child inherits its parent's peak, so a small process stands between this one and the command.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_bytes(action: Callable[[], Any], backend: str) -> int:
    """The peak that one solve allocates. Python sees compiled code's memory but not PyTorch's."""
    if backend == "compiled":
        tracemalloc.start()
        with ThreadPoolExecutor(1) as pool:  # A new thread has no workspace yet.
            pool.submit(action).result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak
    with profiler.profile(profile_memory=True) as profile:
        action()
    recorded: Any = profile.profiler
    events = [x for x in recorded.kineto_results.events() if x.name() == "[memory]"]
    return int(np.cumsum([x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())]).max())


def _cost(name: str, backend: str, system: dict[str, int]) -> np.ndarray:
    """Time and memory."""
    problem = problem_of(1 if system is LARGE or backend == "torch" else 9, **system)
    model = load_model(name)
    time = typical_ms(problem, model, backend)
    memory = peak_bytes(partial(solve_afresh, problem[:1], model, backend), backend) / 2**20
    return np.array([time, memory])


def system_size() -> str:
    rows = []
    for name in ("structured", "unfolded"):
        for backend in BACKENDS:
            base, *grown, large = (_cost(name, backend, x) for x in ({}, *GROWN.values(), LARGE))
            ratios = [f"{x[0] / base[0]:.1f}×, {x[1] / base[1]:.1f}×" for x in grown]
            ends = [f"{x[0]:,.2f} ms, {x[1]:,.2f} MiB" for x in (base, large)]
            rows.append([f"{name}, {backend}", ends[0], *ratios, ends[1]])
    headers = ["Solver", "Default", *GROWN, "32 × 128, M = 64, K = 8"]
    return table("Time and peak memory of one channel, on one core", headers, rows)


def run_command(command: str, **environment: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in MiB. What it writes is thrown away."""
    with TemporaryDirectory() as folder:
        arguments = [sys.executable, *command.split(), f"output_dir={folder}/run"]
        metered = [sys.executable, "-c", _METER, *arguments]
        start = time.perf_counter()
        peak = subprocess.check_output(metered, cwd=ROOT, env={**os.environ, **environment})
        seconds = time.perf_counter() - start
    return seconds, int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def whole_commands() -> str:
    """The first command finds no compiled code."""
    evaluate = "evaluate.py solvers=[structured,unfolded] channels.count="
    commands = [
        "evaluate.py channels.count=10",
        "evaluate.py",
        f"{evaluate}1000",
        f"{evaluate}10000",
    ]
    with TemporaryDirectory() as cache:
        rows = [[f"`{x}`", *run_command(x, NUMBA_CACHE_DIR=cache)] for x in commands]
    return table("Whole commands, from an empty cache", ["Command", "Seconds", "Peak MiB"], rows)
