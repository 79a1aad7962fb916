"""Adam on all variables. It is slow, but needs nothing of the objective except a gradient."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.solvers.base import Run, Solution, best_of
from unfolded_isac.solvers.search import ranked
from unfolded_isac.structured.goals import concluded
from unfolded_isac.structured.search import as_known


def polished(
    problem: Problem,
    designs: Sequence[Design],
    steps: int,
    beam_rate: float = 0.01,
    beta: float = 0.999,
) -> Iterator[Point]:
    """The best design so far: of these at first, and then after each step from all of them.

    Adam works entry by entry, so a realisation does not depend on its batch. Elements with a few
    states keep them, and only the beams move. `beam_rate` is their first learning rate, as a share
    of the root of the power, and `beta` is Adam's β₂.
    """
    rows = torch.arange(len(designs) * len(problem)).view(len(designs), -1).T.flatten()
    point = Point.at(problem[rows % len(problem)], Design.cat(designs)[rows].mapped(torch.detach))
    formulation, hardware, best = point.formulation, problem.hardware, None
    parameters = [x.clone().requires_grad_() for x in point.aperture.parameters]
    beams = (point.precoder / point.aperture.whitening[..., None]).requires_grad_()
    rates = (0.0,) if hardware.quantiser else hardware.first_steps
    groups = zip([*parameters, beams], [*rates, beam_rate * math.sqrt(problem.power)], strict=True)
    adam = torch.optim.Adam(
        [{"params": [x], "lr": rate} for x, rate in groups], betas=(0.9, beta), maximize=True
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, max(steps, 1))
    while True:
        with torch.enable_grad():
            point = Point.sending(
                formulation, formulation.tuned(tuple(parameters)), beams
            ).projected()
            adam.zero_grad()
            point.objective.sum().backward()
        design = point.design[ranked(point.objective, len(problem))[:, 0]].mapped(torch.detach)
        best = Point.at(problem, design) if best is None else best
        yield (best := best_of(best, [best.with_design(design)]))
        adam.step()
        schedule.step()
        for block, values in enumerate(parameters):
            values.data = hardware.clamp(block, values.data)


@dataclass(frozen=True)
class Polished:
    """For users' terms, which the layers take to be concave. If one is not, they can go astray.

    So Adam goes on from their design, from one for the objective `without` those terms, and from
    the paper's start.
    """

    solve: Run
    without: Objective
    solve_without: Run
    steps: int

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        known = as_known(problem)
        first = self.solve(known, start)
        plain = self.solve_without(replace(known, objective=self.without), start)
        neutral = Point.nearest(Formulation(known), Point.start(known).design)
        designs = [first.design, plain.design, neutral.design]
        points = polished(known, designs, self.steps, beam_rate=0.02, beta=0.99)
        best = next(islice(points, self.steps, None))
        return concluded(problem, best, first, first.iterations + plain.iterations + self.steps)
