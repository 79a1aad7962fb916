"""When one search is not the best use of the time: a draft first, or more tries afterwards."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from unfolded_isac.hardware.feeds.base import Antenna
from unfolded_isac.problem.deployment import deployed, is_exact
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, restarted
from unfolded_isac.solvers.base import Run, Solution, best_of, padded_history
from unfolded_isac.solvers.search import merit
from unfolded_isac.structured.search import as_known

COSTLY = 2.0
"""A design is tried again if missing QoS costs it this many times its utility."""


@dataclass(frozen=True)
class Drafted:
    """`draft` designs on a cheap sketch of the antenna, and `finish` continues on the antenna.

    The history begins at the draft's design, and is padded to `iterations`.
    """

    sketch: Antenna
    draft: Run
    finish: Run
    iterations: int

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        draft = self.draft(replace(problem, feed=self.sketch), start)
        found = self.finish(problem, draft.design)
        history = padded_history(found.history, self.iterations)
        return replace(found, history=history, iterations=draft.iterations + found.iterations)


@dataclass(frozen=True)
class Retried:
    """Where `first` misses QoS at a high cost, each of `tries` runs from other random numbers.

    With too little power, each user needs a subcarrier of its own. Only many starts find the best.
    """

    first: Run
    tries: tuple[Run, ...]

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        solution = self.first(problem, start)
        history = solution.history
        ends = history if history.shape[0] == 1 else history[:, -1:]  # A slice is slow.
        if all(row[-1] >= 0 for row in ends.tolist()):
            return solution
        return self._improved(solution)

    def _improved(self, solution: Solution) -> Solution:
        problem, known = solution.problem, as_known(solution.problem)
        design = solution.design
        if not is_exact(known, problem):
            design = self.first(known, None).design  # As it was before it was deployed.
        point = Point.at(known, design.mapped(torch.detach))
        is_costly = (point.objective < (1 - COSTLY) * point.utility.abs()) & ~point.feasible
        if not len(rows := is_costly.nonzero()[:, 0]):
            return solution
        best, iterations = Point.at(part := known[rows], point.design[rows]), solution.iterations
        for number, run in enumerate(self.tries):
            stream = np.random.default_rng([number, *problem.spread.argsort().tolist()])
            found = run(restarted(part, stream), None)
            best = best_of(best, [best.with_design(found.design)], merit)
            iterations = iterations.index_add(0, rows, found.iterations)
        best = deployed(best, problem[rows])
        last = solution.history[:, -1].index_copy(0, rows, best.objective)
        history = torch.cat([solution.history[:, :-1], last[:, None]], 1)
        design = solution.design.with_rows(rows, best.design)
        return Solution(problem, design, history, iterations, solution.backend)
