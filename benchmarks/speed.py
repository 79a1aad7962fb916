"""Latency, throughput and the training step, with the back ends side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import cpu_count

from benchmarks.report import problem_of, table
from unfolded_isac import Problem, Solver, Structured, load_model, solve
from unfolded_isac.evaluation.paper.complexity import PATHS, layer_seconds
from unfolded_isac.evaluation.timing import repeated_seconds, threads
from unfolded_isac.scenario import MAX_CHUNK

MODELS = (
    ("unfolded", "sinr"),
    ("classical", "sinr"),
    ("structured", "sinr"),
    ("structured", "rate"),
)
BACKENDS = ("torch", "numba")


def warm_seconds(action: Callable[[], Any], budget: float = 2.0, at_least: int = 3) -> np.ndarray:
    action()
    return np.array(repeated_seconds(action, budget, at_least))


def solve_afresh(problem: Problem, solver: Solver, backend: str, chunk: int = MAX_CHUNK) -> None:
    """From the bare channels to finished designs, in the chunks that evaluation uses."""
    for first in range(0, len(problem), chunk):
        solve(problem[first : first + chunk], solver, backend)


def iteration() -> str:
    rows = []
    with threads(1):
        for count in (1, 100):
            problem = problem_of(count)
            dense, eager, compiled = (
                1e3 * np.median(layer_seconds(problem, x, 2.0)) for x in PATHS
            )
            rows.append([count, dense, eager, compiled, dense / eager, dense / compiled])
    headers = ["Channels", "Dense ms", "PyTorch ms", "Numba ms", "Dense / PyTorch", "Dense / Numba"]
    return table("One iteration, on one core", headers, rows)


def latency() -> str:
    rows = []
    with threads(1):
        for name, utility, single_start in (
            *((*x, False) for x in MODELS),
            ("structured", "sinr", True),
        ):
            problem = problem_of(1, utility)
            model = load_model(name, problem)
            if single_start and isinstance(model, Structured):
                name, model.num_starts = "structured, one start", 1
            samples = (
                warm_seconds(partial(solve_afresh, problem, model, x), 2.0, 100) for x in BACKENDS
            )
            eager, compiled = (1e3 * np.percentile(x, (50, 99)) for x in samples)
            rows.append([f"{name}, {utility}", *eager, *compiled, eager[0] / compiled[0]])
    headers = ["Solver", "PyTorch ms", "99th pct", "Numba ms", "99th pct", "Ratio of medians"]
    return table("Latency of one channel, on one core", headers, rows)


def throughput() -> str:
    """Each back end gets the better of one batch and of chunks."""
    rows = []
    for name, utility in MODELS:
        problem = problem_of(1000, utility)
        model = load_model(name, problem)
        eager, compiled = (
            1000
            / min(
                np.median(warm_seconds(partial(solve_afresh, problem, model, x, n), 1.0))
                for n in (MAX_CHUNK, 1000)
            )
            for x in BACKENDS
        )
        rows.append([f"{name}, {utility}", eager, compiled, compiled / eager])
    headers = ["Solver", "PyTorch designs/s", "Numba designs/s", "Ratio"]
    return table(f"Throughput on 1,000 channels, on {cpu_count()} cores", headers, rows)


def training_step() -> str:
    problem = problem_of(32)

    def step(model: Solver) -> None:
        model(problem[:]).history[:, -1].mean().backward()

    rows = [["unfolded", 1e3 * np.median(warm_seconds(partial(step, load_model("unfolded"))))]]
    return table(
        f"Forward and backward on 32 channels, on {cpu_count()} cores", ["Model", "ms"], rows
    )
