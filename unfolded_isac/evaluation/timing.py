"""What a design costs: its operations, and its time without compilation or a first call."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import COMPILED, WORK, Solution


class Counted:
    """A run that notes the programs of its last call."""

    def __init__(self, run: Callable[[Problem], Solution]) -> None:
        self._run, self._work = run, list[tuple[Any, torch.Tensor]]()

    def __call__(self, problem: Problem) -> Solution:
        self._work = []
        token = WORK.set(self._work)
        try:
            return self._run(problem)
        finally:
            WORK.reset(token)

    @property
    def operations(self) -> float:
        """For all realisations together. It is NaN if nothing was compiled."""
        totals = [by_column[columns.numpy()].sum() for by_column, columns in self._work]
        return float(sum(totals)) if totals else math.nan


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
