"""Judging a model on the validation channels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.dispatch import solve
from unfolded_isac.physics.channels import GENERATED
from unfolded_isac.physics.operations import TINY
from unfolded_isac.problem.ceiling import ceiling_of
from unfolded_isac.problem.deployment import has_truth, realised
from unfolded_isac.problem.point import Point
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.scenarios.variation import varied_problem
from unfolded_isac.solvers.base import Solution, Solver, padded_history

VARIED_SCENARIOS = 16
DRAWS = 4
"""Of the errors, for each realisation in training and in validation."""
Scored = tuple[Point, Tensor | None]
"""A design, and its ceiling if the scenarios vary. Its objective then counts in its `unit_of`."""


def scored(solution: Solution, stream: np.random.Generator) -> list[Point]:
    """The design on some draws of the truth. Without errors, that is the problem itself."""
    if has_truth(solution.problem):
        return list(realised(solution.problem, solution.design, stream, DRAWS))
    return [Point.at(solution.problem, solution.design)]


@dataclass(frozen=True)
class Figures:
    """Means over a batch. SINR and SNR are summed over subcarriers and users."""

    objective: float
    user_sinr_db: float
    radar_snr_db: float
    qos_share: float

    @classmethod
    @torch.no_grad()
    def of(cls, designs: list[Scored]) -> "Figures":
        points = [point for point, _ in designs]

        def mean(values: list[torch.Tensor]) -> float:
            return torch.cat(values).cpu().double().mean().item()

        def decibels(values: list[torch.Tensor]) -> float:
            return 10 * math.log10(max(mean(values), 1e-30))

        return cls(
            mean([x.objective / unit_of(ceiling, x.objective) for x, ceiling in designs]),
            decibels([point.sinr.sum((1, 2)) for point in points]),
            decibels([point.radar_snr.sum(1) for point in points]),
            mean([point.feasible for point in points]),
        )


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
        self, scenario: Scenario, count: int = GENERATED["validation"], is_varied: bool = False
    ) -> None:
        rows = scenario.rows("validation")[:count]
        if is_varied:
            stream = np.random.default_rng([scenario.seed, 4])
            chunks = [rows[first::VARIED_SCENARIOS] for first in range(VARIED_SCENARIOS)]
            self.problems = [varied_problem(scenario, stream, "validation", x) for x in chunks]
        else:
            chunks = scenario.chunks(rows)
            self.problems = [scenario.problem(scenario.channels("validation", x)) for x in chunks]
        self.ceilings = [ceiling_of(x) if is_varied else None for x in self.problems]

    def __call__(self, model: Solver, backend: str) -> tuple[Figures, list[float]]:
        """The figures of the final designs, and the mean objective after each layer."""
        histories, designs, stream = [], [], np.random.default_rng(0)
        for problem, ceiling in zip(self.problems, self.ceilings, strict=True):
            solution = solve(problem, model, backend)
            history = padded_history(solution.history, model.iterations)
            histories.append(history / unit_of(ceiling, history[:, -1]))
            designs += [(point, ceiling) for point in scored(solution, stream)]
        return Figures.of(designs), torch.cat(histories).mean(0).tolist()
