"""A slow, strong optimiser that stands for the best known design."""

from collections.abc import Iterator

import numpy as np
import torch

from unfolded_isac.common.errors import check_range
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, restarted
from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.base import Solver
from unfolded_isac.structured.polish import polished
from unfolded_isac.structured.search import as_known
from unfolded_isac.structured.solver import Structured

DEPTHS = (50, 120, 280)
"""One run of each depth. A deeper one also keeps its barrier soft for longer."""
BATCH_ENTRIES = 2**21


class Reference(Solver):
    """Three long runs of the structured solver, then Adam on all variables of their winners.

    Each run has `num_starts` starts, with random numbers of its own. `iterations` counts the
    Adam steps. Elements with a few states keep those of the run, and Adam moves only the beams.
    """

    def __init__(self, iterations: int = 1000, num_starts: int = 16) -> None:
        super().__init__(iterations)
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        self.num_starts = num_starts

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return polished(problem, self._winners(problem), self.iterations)

    @torch.no_grad()
    def _winners(self, problem: Problem) -> list[Design]:
        stream = np.random.default_rng(problem.spread.argsort().tolist())  # Follows the seed.
        size = max(1, BATCH_ENTRIES // (self.num_starts * problem.system.channel_entries))
        designs = []
        for depth in DEPTHS:
            race = Structured(depth, self.num_starts, stops_early=False)
            race.polishing_steps = 0
            other = restarted(problem, stream)
            batches = (other[first : first + size] for first in range(0, len(problem), size))
            designs.append(Design.cat([race(batch).design for batch in batches]))
        return designs
