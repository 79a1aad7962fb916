"""Strict QoS and least power, each from a few runs of the layers. See docs/goals.md."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_isac.problem.deployment import deployed, trimmed
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution

Run = Callable[[Problem, Design | None], Solution]
"""All layers once: from the seeds, or from a design."""
CONTINUATIONS = 2
"""How often a design of least power is fitted again to the power that it needs."""


def pursue(problem: Problem, assumed: Problem, start: Design | None, run: Run) -> Solution:
    """The history is that of the first run, and ends at the final objective."""
    runs: list[Solution] = []
    iterations = torch.zeros(len(problem), dtype=torch.long, device=problem.gains.device)

    def counted(part: Problem, start: Design | None, rows: Tensor | slice = slice(None)) -> Design:
        runs.append(run(part, start))
        iterations[rows] += runs[-1].iterations
        return runs[-1].design

    method = _least_power if problem.objective.goal == "least_power" else _strict
    point = deployed(method(assumed, start, counted), problem)
    history = torch.cat([runs[0].history[:, :-1], point.objective[:, None]], 1)
    return Solution(problem, point.design, history, iterations, runs[0].backend)


def _better(first: Point, second: Point, merit: Callable[[Point], Tensor]) -> Point:
    return Point.at(first.problem, second.design.where(merit(second) > merit(first), first.design))


def _strict(problem: Problem, start: Design | None, run: Callable[..., Design]) -> Point:
    """Where the soft design misses a level, the fairest design shows whether all can be met."""

    def improved(point: Point, rows: Tensor | slice = slice(None)) -> Point:
        found = Point.at(point.problem, run(point.problem, point.design, rows))
        return _better(point, found, lambda x: x.preference)

    soft = problem.with_objective(replace(problem.objective, qos="soft"))
    first = Point.at(problem, run(soft, start))
    best, rows = improved(first), (~first.feasible).nonzero()[:, 0]
    if not len(rows):
        return best
    part = problem[rows]
    balance = part.with_objective(problem.objective.for_balance())
    fairest = Point.at(part, run(balance, None if start is None else start[rows], rows))
    own, served = Point.at(part, best.design[rows]), improved(fairest, rows)
    served = _better(own, served, lambda x: x.preference)
    fairest = _better(fairest, own, lambda x: Point.at(balance, x.design).objective)
    design = served.design.where(served.feasible, fairest.design)
    return Point.at(problem, best.design.with_rows(rows, design))


def _least_power(problem: Problem, start: Design | None, run: Callable[..., Design]) -> Point:
    """The fairest design at the least power is that design. So find the power, and design again."""
    best = trimmed(Point.at(problem, run(problem, start)))
    for again in range(start is not None, 1 + CONTINUATIONS):
        # A budget of its own for each realisation is the same as weaker channels.
        scale = (best.spent / problem.power).sqrt().view(-1, 1, 1, 1)
        reflection = problem.reflection / scale.view(-1, *[1] * (problem.reflection.ndim - 1))
        weaker = problem.with_channels(problem.gains * scale, reflection)
        found = Point.at(problem, run(weaker, best.design if again else None))
        best = _better(best, trimmed(found), lambda x: x.objective)
    return best
