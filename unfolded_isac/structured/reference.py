"""A slow, strong optimiser that stands for the best known design."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from unfolded_isac.common.errors import check_range
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem, restarted
from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.base import Solver, best_of
from unfolded_isac.solvers.search import ranked
from unfolded_isac.structured.polish import Adam, side_by_side
from unfolded_isac.structured.search import as_known
from unfolded_isac.structured.solver import Structured

DEPTHS = (50, 120, 280)
"""One run of each depth. A deeper one also keeps its barrier soft for longer."""
BATCH_ENTRIES = 2**21


def refined(problem: Problem, designs: Sequence[Design], steps: int) -> Iterator[Point]:
    """The best design so far: of these at first, and then after each step of Adam from them all."""
    adam = Adam.of(problem, beam_rate=0.01, beta=0.999)
    batch, starts = side_by_side(problem, designs)
    formulation, best = Formulation(batch), None
    memory = adam.begin(formulation, starts)[1]
    for factors in adam.schedule(steps + 1):
        point, memory = adam.step(formulation, memory, factors)
        design = point.design[ranked(point.objective, len(problem))[:, 0]].mapped(torch.detach)
        best = Point.at(problem, design) if best is None else best
        yield (best := best_of(best, [best.with_design(design)]))


class Reference(Solver):
    """The best known design, for comparisons. It is slow.

    It makes three long runs of `Structured`, and Adam then moves all variables of their winners.
    Elements with a few states keep those of the run, and Adam moves only the beams.

    Args:
        iterations: The number of steps of Adam.
        num_starts: The number of starts of each run.
    """

    def __init__(self, iterations: int = 1000, num_starts: int = 16) -> None:
        super().__init__(iterations)
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        self.num_starts = num_starts

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return refined(problem, self._winners(problem), self.iterations)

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
