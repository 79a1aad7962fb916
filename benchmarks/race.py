"""Every solver's objective against wall-clock time."""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import problem_of, table
from benchmarks.speed import solve_afresh
from unfolded_isac import LineSearch, Problem, Reference, Sca, Solver, load_model, solve
from unfolded_isac.backend import obstacle, shortened
from unfolded_isac.common.operations import threads
from unfolded_isac.evaluation.plots.style import drawing, look, plain_log_axis
from unfolded_isac.evaluation.timing import repeated_seconds

CHANNELS = 32
"""Few, because `sca` runs on them too."""
TOOLS = {"torch": "PyTorch", "compiled": "compiled"}
COHERENCE_MS = {"in a car": 0.4, "on foot": 4.0}


def _milliseconds(problem: Problem, solver: Solver, backend: str, iterations: int) -> float:
    cut = copy.copy(solver)
    cut.iterations, cut.tolerance = iterations, 0.0
    solve(problem[:1], shortened(cut), backend)
    return 1e3 * float(
        np.median(repeated_seconds(partial(solve_afresh, problem, cut, backend), 1.0))
    )


def race(path: Path) -> str:
    """The start and the end of each curve are timed; the iterations between share the rest."""
    problem = problem_of(CHANNELS)
    names = ("structured", "gauss_newton", "unfolded", "classical", "mrt", "zf")
    learned = {x: load_model(x) for x in names}
    solvers = {**learned, "line_search": LineSearch(), "sca": Sca(20), "reference": Reference()}
    rows = []
    with drawing(6.4, 3.5, path) as figure:
        axis: Any = figure.subplots()
        for name, solver in solvers.items():
            for backend in ("torch",) if obstacle(problem, solver) else ("torch", "compiled"):
                solution = solve(problem, solver, backend)
                history = solution.history.mean(0).numpy()
                if name == "structured":  # Most channels stop after its first race.
                    history = history[: int(solution.iterations.median()) + 1]
                with threads(1):
                    ends = [
                        _milliseconds(problem[:1], solver, backend, x)
                        for x in (0, len(history) - 1)
                    ]
                is_compiled = backend == "compiled"
                axis.plot(
                    np.linspace(ends[0], ends[1], len(history)),
                    history,
                    linestyle="-" if is_compiled else "--",
                    fillstyle="full" if is_compiled else "none",
                    markersize=6,
                    markevery=[-1],
                    label=f"{name}, {'CVXPY' if name == 'sca' else TOOLS[backend]}",
                    **look(name),
                )
                rows.append([name, backend, float(history[-1]), ends[1]])
        axis.axhline(
            solution.ceiling.mean().item(), color="grey", linestyle=":", label="digital ceiling"
        )
        for label, time in COHERENCE_MS.items():
            axis.axvline(time, color="grey", linewidth=0.6)
            place = {"xycoords": axis.get_xaxis_transform(), "textcoords": "offset points"}
            axis.annotate(
                f"coherence\n{label}", (time, 0.56), (3, 0), color="grey", fontsize=7, **place
            )
        axis.set(xscale="log", xlabel="Time for one channel on one core (ms)")
        axis.set_ylabel(f"Objective, mean of {CHANNELS} channels")
        plain_log_axis(axis.xaxis)
        figure.legend(loc="outside right upper")
    return table(
        f"The ends of the curves, on {CHANNELS} channels",
        ["Solver", "Back end", "Objective", "ms"],
        rows,
    )
