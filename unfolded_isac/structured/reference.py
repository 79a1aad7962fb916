"""A slow, strong optimiser that stands for the best known design."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, restarted
from unfolded_isac.settings.errors import check_range
from unfolded_isac.solvers.base import Solver, best_of
from unfolded_isac.structured.schedule import MAX_STARTS
from unfolded_isac.structured.search import as_known, ranked
from unfolded_isac.structured.solver import Structured

DEPTHS = (50, 120, 280)
"""One run of each depth. A deeper one also keeps its barrier soft for longer."""
BATCH_ENTRIES = 2**21
BEAM_RATE = 0.01
"""Adam's first learning rate for the whitened beams, as a share of the root of the power."""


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
        """The best design so far."""
        best = None
        for point in self._polish(self._winners(problem)):
            rows = ranked(point.objective, len(problem))[:, 0]
            design = point.design[rows].mapped(torch.detach)
            best = Point.at(problem, design) if best is None else best
            yield (best := best_of(best, [best.with_design(design)]))

    @torch.no_grad()
    def _winners(self, problem: Problem) -> Point:
        stream = np.random.default_rng(problem.spread.argsort().tolist())  # Follows the seed.
        size = max(1, BATCH_ENTRIES // (self.num_starts * problem.system.channel_entries))
        designs = []
        for depth in DEPTHS:
            race = Structured(depth, self.num_starts, stops_early=False)
            other = restarted(problem, stream)
            batches = (other[first : first + size] for first in range(0, len(problem), size))
            designs += [race(batch).design for batch in batches]
        rows = torch.arange(len(DEPTHS) * len(problem)).view(len(DEPTHS), -1).T.flatten()
        return Point.at(problem[rows % len(problem)], Design.cat(designs)[rows])

    def _polish(self, point: Point) -> Iterator[Point]:
        """Adam works entry by entry, so a realisation does not depend on its batch."""
        formulation, problem, hardware = point.formulation, point.problem, point.problem.hardware
        parameters = [x.clone().requires_grad_() for x in point.aperture.parameters]
        beams = (point.precoder / point.aperture.whitening[..., None]).requires_grad_()
        steps = (0.0,) if hardware.quantiser else hardware.first_steps
        rates = [*steps, BEAM_RATE * math.sqrt(problem.power)]
        groups = zip([*parameters, beams], rates, strict=True)
        adam = torch.optim.Adam([{"params": [x], "lr": rate} for x, rate in groups], maximize=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, max(self.iterations, 1))
        while True:
            with torch.enable_grad():
                point = Point.sending(
                    formulation, formulation.tuned(tuple(parameters)), beams
                ).projected()
                adam.zero_grad()
                point.objective.sum().backward()
            yield point
            adam.step()
            schedule.step()
            for block, values in enumerate(parameters):
                values.data = hardware.clamp(block, values.data)
