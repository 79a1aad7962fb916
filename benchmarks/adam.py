"""Long runs of Adam: a yardstick that shares nothing with `structured`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_isac import Design, Point, Problem
from unfolded_isac.problem.problem import restarted
from unfolded_isac.problem.terms.constraint import Constraint

Goal = Callable[[Point, float], tuple[Tensor, Tensor]]
"""What to climb and what to report, at a point and a share of the run."""
POLISHING = 0.2
"""The share of the learning rates for a run that starts at a good design."""


def objective_goal(point: Point, progress: float) -> tuple[Tensor, Tensor]:
    """The barrier is soft at first."""
    objective = point.problem.objective
    soft = replace(objective, barrier_floor=objective.barrier_floor ** min(2 * progress, 1))
    limits = point.formulation.terms.constraints
    margin = torch.cat([x.margin(point.signal) for x in limits if isinstance(x, Constraint)], 1)
    softening = soft.barrier(margin) - objective.barrier(margin)
    return point.objective + softening.sum(1), point.objective


def adam_objective(
    problem: Problem,
    steps: int = 1500,
    starts: int = 2,
    answer: Design | None = None,
    goal: Goal = objective_goal,
) -> Tensor:
    """The best that each realisation reaches, from random starts and from another's answer."""
    stream = np.random.default_rng(0)
    runs = [_run(Point.start(restarted(problem, stream)), steps, goal, 0) for _ in range(starts)]
    if answer is not None:
        runs.append(_run(Point.at(problem, answer).scaled(), steps, goal, 0.5))
    return torch.stack(runs).amax(0)


def _run(first: Point, steps: int, goal: Goal, begun: float) -> Tensor:
    formulation, problem, hardware = first.formulation, first.problem, first.problem.hardware
    parameters = [x.clone().requires_grad_() for x in first.aperture.parameters]
    beams = (first.precoder / first.aperture.whitening[..., None]).requires_grad_()
    rates = [*hardware.first_steps, 0.02 * problem.power**0.5]
    groups = [
        {"params": [x], "lr": rate * (POLISHING if begun else 1)}
        for x, rate in zip([*parameters, beams], rates, strict=True)
    ]
    adam = torch.optim.Adam(groups, maximize=True, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    best = goal(first, 1)[1]
    for step in range(steps):
        point = Point.sending(formulation, formulation.tuned(tuple(parameters)), beams).projected()
        climbed, reported = goal(point, begun + (1 - begun) * step / steps)
        adam.zero_grad()
        climbed.sum().backward()
        best = best.fmax(reported.detach())
        adam.step()
        schedule.step()
        for block, values in enumerate(parameters):
            values.data = hardware.clamp(block, values.data)
    return best
