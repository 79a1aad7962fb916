"""Judging a model on the validation channels."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.backend import solve
from unfolded_isac.common.operations import TINY
from unfolded_isac.problem.deployment import realised
from unfolded_isac.problem.metrics import METRICS
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, has_truth
from unfolded_isac.solvers.base import Diverged, Solution, Solver, joined_histories
from unfolded_isac.training.losses import Loss

DRAWS = 4
"""Of the errors, for each realisation in training and in validation."""
Measured = dict[str, Tensor]
"""A few numbers for each realisation. A whole design of a large grid would fill the memory."""
Figures = dict[str, float]
"""Means over a batch, under the names of their curves."""


def scored(solution: Solution, stream: np.random.Generator) -> list[Point]:
    """The design on some draws of the truth. Without errors, that is the problem itself."""
    if has_truth(solution.problem):
        return list(realised(solution.problem, solution.design, stream, DRAWS))
    return [Point.at(solution.problem, solution.design)]


def mean_objective(draws: list[Point]) -> Tensor:
    return torch.stack([point.objective for point in draws]).mean(0)


@torch.no_grad()
def measured(point: Point, ceiling: Tensor | None) -> Measured:
    """With a ceiling, the objective counts in its `unit_of`. See `Data.is_relative`."""
    names = ("sum_rate", "user_sinr", "radar_snr", "feasible_share")
    objective = point.objective / unit_of(ceiling, point.objective)
    return {"objective": objective, **{x: METRICS[x].of(point).detach() for x in names}}


def figures_of(designs: list[Measured]) -> Figures:
    """SINR and SNR are summed over subcarriers and users."""

    def metric(name: str) -> float:
        return torch.cat([x[name] for x in designs]).cpu().double().mean().item()

    objective = metric("objective")
    return {
        "loss": -objective,
        "objective": objective,
        "sum_rate": metric("sum_rate"),
        **{f"{x}_db": 10 * math.log10(max(metric(x), 1e-30)) for x in ("user_sinr", "radar_snr")},
        "qos_share": metric("feasible_share"),
    }


def scale_of(ceiling: Tensor, objective: Tensor) -> Tensor:
    """One per cent of the mean ceiling, or of the objective's size if that is larger."""
    return (
        torch.maximum(ceiling.mean().nan_to_num(posinf=0), objective.detach().abs().mean()) / 100
        + TINY
    )


def unit_of(ceiling: Tensor | None, objective: Tensor) -> Tensor | float:
    """For comparing models: past the ceiling, the objective counts with its logarithm.

    In units of `scale_of`, all such objectives would be 100.
    """
    if ceiling is None:
        return 1.0
    scale, of_ceiling = scale_of(ceiling, objective), scale_of(ceiling, 0 * objective)
    return scale / (1 + (scale / of_ceiling).log())


class Validation:
    def __init__(
        self, problems: list[Problem], is_relative: bool = False, loss: Loss | None = None
    ) -> None:
        self.problems, self.loss = problems, loss or Loss()
        self.ceilings = [x.ceiling if is_relative else None for x in self.problems]

    @torch.no_grad()
    def __call__(self, model: Solver, backend: str) -> tuple[Figures, list[float]]:
        """The figures of the final designs, and the mean objective after each layer."""
        histories, designs, loss, stream = [], [], 0.0, np.random.default_rng(0)
        for problem, ceiling in zip(self.problems, self.ceilings, strict=True):
            with warnings.catch_warnings(action="ignore", category=Diverged):  # A bad candidate.
                solution = solve(problem, model, backend)
            histories.append(solution.history / unit_of(ceiling, solution.history[:, -1]))
            objective = mean_objective(draws := scored(solution, stream))
            designs += [measured(point, ceiling) for point in draws]
            loss += len(problem) * float(
                self.loss(solution, objective, unit_of(ceiling, objective))
            )
        history = joined_histories(histories)
        return {**figures_of(designs), "loss": loss / len(history)}, history.mean(0).tolist()
