"""Wall-clock times that leave out compilation and other first-call costs."""

import time
from collections.abc import Callable
from typing import Any

import torch

from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import COMPILED, Solution


def repeated_seconds(action: Callable[[], Any], budget: float, at_least: int = 1) -> list[float]:
    """The time of each call, until `budget` seconds are spent. The caller warms up first."""
    samples: list[float] = []
    spent = 0.0
    while len(samples) < at_least or spent < budget:
        start = time.perf_counter()
        action()
        samples.append(time.perf_counter() - start)
        spent += samples[-1]
    return samples


def timed_solve(
    problem: Problem, run: Callable[[Problem], Solution], budget: float
) -> tuple[Solution, list[float]]:
    """A solution, and the seconds that the batch took each time it was solved."""
    solutions: list[Solution] = []

    def action() -> None:
        solutions[:] = [run(problem)]
        if problem.gains.is_cuda:
            torch.cuda.synchronize(problem.gains.device)

    samples = repeated_seconds(action, budget)
    if budget and len(samples) == 1 and solutions[0].backend == COMPILED:
        samples = repeated_seconds(action, budget)  # A retry may have needed a program of its own.
    return solutions[0], samples
