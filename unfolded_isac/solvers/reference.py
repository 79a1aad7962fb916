"""A slow, strong optimiser that stands for the best known design."""

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np
import torch

from unfolded_isac.errors import check_range
from unfolded_isac.problem.point import Aperture, Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solver, best_of
from unfolded_isac.solvers.pga import spread_start
from unfolded_isac.solvers.structured import Structured, best_rows

LAYERS_PER_START = 40
FINALISTS = 3
BEAM_RATE = 0.01
"""Adam's first learning rate for the whitened beams, as a share of the root of the power."""


class Reference(Solver):
    """Many starts, each refined by structured layers; then Adam on all variables of the best three.

    There are `num_starts` random starts and, for the sum of SINRs, as many aimed ones.
    `iterations` counts the Adam steps.
    """

    keeps_best = True

    def __init__(self, iterations: int = 1000, num_starts: int = 16) -> None:
        super().__init__(iterations)
        check_range("num_starts", num_starts, 1, 64)
        self.num_starts = num_starts

    def iterate(self, problem: Problem) -> Iterator[Point]:
        with torch.no_grad():
            finalists = self._finalists(problem)
        for point in self._polish(finalists):
            yield Point.at(problem, point.design[best_rows(point, len(problem), self.qos_first)])

    def _starts(self, problem: Problem, refiner: Structured) -> Iterator[Point]:
        """One start for each realisation at a time, which bounds the memory."""
        first = refiner.start(problem).point
        each = len(first.problem) // len(problem)
        for index in range(each):
            yield Point.at(problem, first.design[index::each])
        stream = np.random.default_rng(problem.spread.argsort().tolist())  # Follows the seed.
        for _ in range(self.num_starts if problem.hardware.names else 0):
            yield spread_start(problem.restarted(stream))

    def _finalists(self, problem: Problem) -> Point:
        refiner = Structured(1, self.num_starts, hardware=problem.hardware)
        steps = [next(refiner.steps(problem))] * LAYERS_PER_START
        designs, objectives = [], []
        for start in self._starts(problem, refiner):
            states = accumulate(steps, refiner.layer, initial=refiner.fit_precoder(start))
            best = best_of(next(states).point, (state.point for state in states))
            designs.append(best.design)
            objectives.append(best.objective)
        order = torch.stack(objectives, 1).argsort(dim=1, descending=True, stable=True)
        rows = torch.arange(len(problem), device=order.device)[:, None]
        chosen = (order[:, :FINALISTS] * len(problem) + rows).flatten()
        return Point.at(problem.repeated(len(chosen) // len(problem)), Design.cat(designs)[chosen])

    def _polish(self, point: Point) -> Iterator[Point]:
        """Adam works entry by entry, so a realisation does not depend on its batch."""
        problem, hardware = point.problem, point.problem.hardware
        parameters = [x.clone().requires_grad_() for x in point.aperture.parameters]
        beams = (point.precoder / point.aperture.whitening[..., None]).requires_grad_()
        rates = [*hardware.first_steps, BEAM_RATE * math.sqrt(problem.power)]
        groups = zip([*parameters, beams], rates, strict=True)
        adam = torch.optim.Adam([{"params": [x], "lr": rate} for x, rate in groups], maximize=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, max(self.iterations, 1))
        while True:
            with torch.enable_grad():
                point = Aperture(problem, tuple(parameters)).fed(beams)
                adam.zero_grad()
                point.objective.sum().backward()
            yield point
            adam.step()
            schedule.step()
            for block, values in enumerate(parameters):
                values.data = hardware.clamp(block, values.data)
