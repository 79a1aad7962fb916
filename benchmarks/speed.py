"""Latency, throughput and the training step, with the back ends side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import cpu_count

from benchmarks.report import ROOT, problem_of, table
from unfolded_isac import (
    CoupledFeed,
    Errors,
    Flat,
    LoadedFeed,
    Objective,
    Problem,
    Radar,
    Solver,
    Table,
    Varactor,
    load_model,
    solve,
)
from unfolded_isac.common.operations import threads
from unfolded_isac.config.scenario import MAX_CHUNK
from unfolded_isac.evaluation.timing import repeated_seconds
from unfolded_isac.paper.complexity import PATHS, layer_seconds

MODELS = (
    ("unfolded", "sinr"),
    ("classical", "sinr"),
    ("structured", "sinr"),
    ("structured", "rate"),
)
BACKENDS = ("torch", "compiled")
FEATURES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Default": ({}, {}),
    "Power 0 dB": ({}, {"power_db": 0}),
    "Power -10 dB": ({}, {"power_db": -10}),
    "Flat": ({}, {"hardware": Flat()}),
    "Varactor": ({}, {"hardware": Varactor()}),
    "Varactor, 4 bits": ({}, {"hardware": Varactor(bits=4)}),
    "Table": ({}, {"hardware": Table(str(ROOT / "examples/cell"))}),
    "Loaded line": ({}, {"hardware": Varactor(), "feed": LoadedFeed()}),
    "Coupled": ({}, {"hardware": Varactor(), "feed": CoupledFeed()}),
    "Fed budget": ({}, {"budget": "fed", "power_db": -25}),
    "Budget for each feed": ({}, {"budget": "per_feed", "power_db": -25}),
    "Three targets": ({"min_radar_snr_db": 0.0}, {"num_targets": 3}),
    "Position weight": ({"position_weight": 20.0}, {}),
    "Errors": ({}, {"errors": Errors(-20.0, 0.003)}),
    "Real radar": ({"max_sidelobe_db": -20.0}, {"radar": Radar("feeds", num_clutter=4)}),
    "30 users": ({}, {"num_users": 30}),
}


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
    headers = [
        "Channels",
        "Dense ms",
        "PyTorch ms",
        "Compiled ms",
        "Dense / PyTorch",
        "Dense / compiled",
    ]
    return table("One iteration, on one core", headers, rows)


def latency() -> str:
    rows = []
    with threads(1):
        for name, utility in MODELS:
            problem = problem_of(1, utility)
            model = load_model(name, problem)
            eager, compiled = (
                1e3 * np.median(warm_seconds(partial(solve_afresh, problem, model, x), 1.0))
                for x in BACKENDS
            )
            rows.append([f"{name}, {utility}", eager, compiled, eager / compiled])
    headers = ["Solver", "PyTorch ms", "Compiled ms", "Ratio"]
    return table("Latency of one channel, on one core", headers, rows)


def typical_ms(problem: Problem, solver: Solver, backend: str = "compiled") -> float:
    """The median over the problem's channels, each solved alone on one core."""
    calls = (partial(solve, problem[x : x + 1], solver, backend) for x in range(len(problem)))
    with threads(1):
        return 1e3 * float(np.median([np.median(warm_seconds(x, 0.03)) for x in calls]))


def compiled_paths() -> str:
    rows: list[list[Any]] = []
    for name, (objective, parts) in FEATURES.items():
        rows.append([name])
        for utility in ("sinr", "rate"):
            problem = problem_of(21, Objective(utility=utility, **objective), **parts)
            time = typical_ms(problem, load_model("structured", problem))
            usual = rows[0][len(rows[-1])] if len(rows) > 1 else time
            rows[-1] += [time, f"{time / usual:.1f}×"]
    headers = ["Problem", "sinr, ms", "Of the default", "rate, ms", "Of the default"]
    return table("Compiled `structured`, the median of 21 channels on one core", headers, rows)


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
    headers = ["Solver", "PyTorch designs/s", "Compiled designs/s", "Ratio"]
    return table(f"Throughput on 1,000 channels, on {cpu_count()} cores", headers, rows)
