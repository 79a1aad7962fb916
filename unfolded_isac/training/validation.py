"""Judging a model on the validation channels."""

import math
from dataclasses import dataclass

import torch

from unfolded_isac.problem.point import Point
from unfolded_isac.scenario import GENERATED, Scenario
from unfolded_isac.solvers.base import Solver, padded_history
from unfolded_isac.solvers.dispatch import solve


@dataclass(frozen=True)
class Figures:
    """Means over a batch. SINR and SNR are summed over subcarriers and users."""

    objective: float
    user_sinr_db: float
    radar_snr_db: float
    qos_share: float

    @classmethod
    @torch.no_grad()
    def of(cls, points: list[Point]) -> "Figures":
        def mean(values: list[torch.Tensor]) -> float:
            return torch.cat(values).double().mean().item()

        def decibels(values: list[torch.Tensor]) -> float:
            return 10 * math.log10(max(mean(values), 1e-30))

        return cls(
            mean([point.objective for point in points]),
            decibels([point.sinr.sum((1, 2)) for point in points]),
            decibels([point.radar_snr.sum(1) for point in points]),
            mean([point.feasible for point in points]),
        )


class Validation:
    def __init__(self, scenario: Scenario, count: int = GENERATED["validation"]) -> None:
        chunks = scenario.chunks(scenario.rows("validation")[:count])
        self.problems = [scenario.problem(scenario.channels("validation", x)) for x in chunks]

    def __call__(self, model: Solver, backend: str) -> tuple[Figures, list[float]]:
        """The figures of the final designs, and the mean objective after each layer."""
        solutions = [solve(problem[:], model, backend) for problem in self.problems]
        history = torch.cat([padded_history(x.history, model.iterations) for x in solutions])
        points = [Point.at(solution.problem, solution.design) for solution in solutions]
        return Figures.of(points), history.mean(0).tolist()
