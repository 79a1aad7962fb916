"""Strict QoS and least power, each from a few searches. See docs/goals.md."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_isac.problem.deployment import deployed, trimmed
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, amplified
from unfolded_isac.solvers.base import Run, Solution, best_of
from unfolded_isac.solvers.search import merit
from unfolded_isac.structured.search import as_known

CONTINUATIONS = 2
"""How often a design of least power is fitted again to the power that it needs."""


def concluded(problem: Problem, best: Point, first: Solution, iterations: Tensor) -> Solution:
    """The history is that of the first search, and ends at the final objective."""
    point = deployed(best, problem)
    history = torch.cat([first.history[:, :-1], point.objective[:, None]], 1)
    return Solution(problem, point.design, history, iterations, first.backend)


@dataclass(frozen=True)
class StrictQos:
    """It begins with the very design that soft QoS gives, and `improve` continues from that.

    Where the soft design misses a level, the fairest design shows whether all can be met.
    """

    soft: Objective
    solve_soft: Run
    balance: Objective
    solve_balance: Run
    improve: Run

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        known = as_known(problem)
        soft = self.solve_soft(replace(known, objective=self.soft), start)
        first = Point.at(known, soft.design)
        best, iterations = self._improved(first)
        iterations = iterations + soft.iterations
        if len(rows := (~first.feasible).nonzero()[:, 0]):
            own = Point.at(known[rows], best.design[rows])
            balance = replace(own.problem, objective=self.balance)
            fair = self.solve_balance(balance, None if start is None else start[rows])
            served, more = self._improved(own.with_design(fair.design))
            served = best_of(own, [served], merit)
            fairest = best_of(Point.at(balance, fair.design), [Point.at(balance, own.design)])
            design = served.design.where(served.feasible, fairest.design)
            best = best.with_design(best.design.with_rows(rows, design))
            iterations = iterations.index_add(0, rows, fair.iterations + more)
        return concluded(problem, best, soft, iterations)

    def _improved(self, point: Point) -> tuple[Point, Tensor]:
        found = self.improve(point.problem, point.design)
        return best_of(point, [point.with_design(found.design)], merit), found.iterations


@dataclass(frozen=True)
class LeastPower:
    """The design of least power is the fairest one at that power. So find it, and design again."""

    solve: Run
    improve: Run

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        known = as_known(problem)
        first = self.solve(known, start)
        best, iterations = trimmed(Point.at(known, first.design)), first.iterations
        for again in range(start is not None, 1 + CONTINUATIONS):
            # A budget of its own for each realisation is the same as weaker channels.
            weaker = amplified(known, (best.spent / known.power).sqrt())
            found = self.improve(weaker, best.design) if again else self.solve(weaker, None)
            best = best_of(best, [trimmed(best.with_design(found.design))])
            iterations = iterations + found.iterations
        return concluded(problem, best, first, iterations)
