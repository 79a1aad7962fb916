"""Time and peak memory as the system and the number of channels grow."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import profiler

from benchmarks.report import problem_of, table
from benchmarks.speed import BACKENDS, solve_afresh, warm_seconds
from unfolded_isac import load_model
from unfolded_isac.evaluation.timing import threads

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
    """The most that one solve allocates at a time. Python sees Numba's memory but not PyTorch's."""
    if backend == "numba":
        tracemalloc.start()
        action()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak
    with profiler.profile(profile_memory=True) as profile:
        action()
    recorded: Any = profile.profiler
    events = [x for x in recorded.kineto_results.events() if x.name() == "[memory]"]
    return int(np.cumsum([x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())]).max())


def _cost(name: str, backend: str, system: dict[str, int]) -> np.ndarray:
    action = partial(solve_afresh, problem_of(1, **system), load_model(name), backend)
    return np.array(
        [1e3 * np.median(warm_seconds(action, 0.7)), peak_bytes(action, backend) / 2**20]
    )


def system_size() -> str:
    rows = []
    with threads(1):
        for name in ("unfolded", "structured"):
            for backend in BACKENDS:
                base = _cost(name, backend, {})
                grown = [_cost(name, backend, system) / base for system in GROWN.values()]
                large = _cost(name, backend, LARGE)
                ratios = [f"{t:.1f}×, {memory:.1f}×" for t, memory in grown]
                ends = [f"{t:,.2f} ms, {memory:,.2f} MiB" for t, memory in (base, large)]
                rows.append([f"{name}, {backend}", ends[0], *ratios, ends[1]])
    headers = ["Solver", "Default", *GROWN, "32 × 128, M = 64, K = 8"]
    return table("Time and peak memory of one channel, on one core", headers, rows)


def whole_commands() -> str:
    evaluate = "evaluate.py solvers=[structured,unfolded] channels.count="
    rows = []
    for command in (f"{evaluate}1000", f"{evaluate}10000", "train.py"):
        with TemporaryDirectory() as folder:
            start = time.perf_counter()
            arguments = [sys.executable, *command.split(), f"output_dir={folder}"]
            metered = [sys.executable, "-c", _METER, *arguments]
            peak = subprocess.check_output(metered, cwd=Path(__file__).parents[1])
        mebibytes = int(peak) / (2**20 if sys.platform == "darwin" else 2**10)
        rows.append([f"`{command}`", time.perf_counter() - start, mebibytes])
    return table(
        "Whole commands, with compiled code cached", ["Command", "Seconds", "Peak MiB"], rows
    )
