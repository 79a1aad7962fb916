"""python -m benchmarks.best_known [TASK ...]: each task's best known objective, from long runs.

It prints the lines of checkpoints/best_known.yaml, and what each method reaches alone.
"""

import sys
import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

import unfolded_isac as isac
from unfolded_isac.config import packaged
from unfolded_isac.problem.problem import restarted
from unfolded_isac.solvers.base import best_of
from unfolded_isac.structured.reference import refined
from unfolded_isac.structured.search import as_known

SEARCHES, STARTS, LAYERS, ADAM_STEPS = 4, 16, 240, 400


def _designs(problem: isac.Problem) -> Iterator[tuple[str, isac.Design]]:
    yield "structured", isac.solve(problem, isac.load_model("structured", problem)).design
    stream = np.random.default_rng(0)
    long = isac.Structured(LAYERS, STARTS, stops_early=False, finishing_layers=LAYERS // 4)
    for _ in range(SEARCHES):
        yield "long searches", isac.solve(restarted(problem, stream), long).design
    network = isac.load_model("gauss_newton", problem)
    network.iterations = LAYERS // 4
    yield "gauss_newton", isac.solve(problem, isac.MultiStart(network, STARTS)).design
    if not problem.feed.sketch():  # On coupled elements it is too slow.
        yield "reference", isac.solve(problem, isac.Reference()).design
    if not problem.hardware.names:
        yield "wmmse", isac.solve(problem, isac.Wmmse()).design


def line_for(task: str) -> str:
    """Each channel takes the best method by what a solver knows: with pilots, by the estimate."""
    problem = isac.load_task(task)
    known, found = as_known(problem), dict[str, isac.Point]()
    for name, design in _designs(problem):
        point = isac.Point.at(known, design)
        found[name] = best_of(found.get(name, point), [point])
    first, *others = found.values()
    found["their best"] = best_of(first, others)
    steps = refined(known, [found["their best"].design], ADAM_STEPS)
    found["then Adam"] = next(islice(steps, ADAM_STEPS, None))
    means = {x: isac.score(problem, y.design).objective.mean().item() for x, y in found.items()}
    return f"{task}: {max(means.values()):.5g}  # " + ", ".join(
        f"{x} {y:.5g}" for x, y in means.items()
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with torch.no_grad():
        for task in sys.argv[1:] or packaged.options("task"):
            print(line_for(task), flush=True)
