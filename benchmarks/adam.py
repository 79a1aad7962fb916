"""A long run of Adam from random starts: a yardstick that shares nothing with `structured`."""

from dataclasses import replace

import numpy as np
import torch

from unfolded_isac import Point, Problem
from unfolded_isac.solvers.paper.pga import spread_start


def adam_objective(problem: Problem, steps: int = 1500, starts: int = 2) -> torch.Tensor:
    """The best objective that each realisation reaches. The barrier is soft at first."""
    stream = np.random.default_rng(0)
    return torch.stack([_run(problem.restarted(stream), steps) for _ in range(starts)]).amax(0)


def _run(problem: Problem, steps: int) -> torch.Tensor:
    hardware, objective, first = problem.hardware, problem.objective, spread_start(problem)
    parameters = [x.clone().requires_grad_() for x in first.aperture.parameters]
    beams = (first.precoder / first.aperture.whitening[..., None]).requires_grad_()
    rates = [*hardware.first_steps, 0.02 * problem.power**0.5]
    groups = [
        {"params": [x], "lr": rate} for x, rate in zip([*parameters, beams], rates, strict=True)
    ]
    adam = torch.optim.Adam(groups, maximize=True, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    best = first.objective
    for step in range(steps):
        point = Point.sending(problem, problem.tuned(tuple(parameters)), beams).projected()
        soft = replace(objective, barrier_floor=objective.barrier_floor ** min(2 * step / steps, 1))
        softening = soft.barrier(point.margin) - objective.barrier(point.margin)
        adam.zero_grad()
        (point.objective.sum() + softening.sum()).backward()
        best = best.fmax(point.objective.detach())
        adam.step()
        schedule.step()
        for block, values in enumerate(parameters):
            values.data = hardware.clamp(block, values.data)
    return best
