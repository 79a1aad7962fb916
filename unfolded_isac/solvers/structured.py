"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.physics.elements import ElementModel
from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.utility import Sinr
from unfolded_isac.solvers.aimed_start import aimed_starts
from unfolded_isac.solvers.base import SteppedSolver
from unfolded_isac.solvers.closed_form import Priced, closed_form_precoder
from unfolded_isac.solvers.pga import spread_start
from unfolded_isac.solvers.wmmse import priced, wmmse_step

FIRST_STEP = 0.7
FIRST_COHERENCE = 0.5
RACE_LAYERS = 2
"""All starts take this many layers. Only the best goes on."""
METRIC_DAMPING = 1e-2
"""Added to the metric, as a share of its mean, so that an idle element does not leap."""


def is_narrowband(problem: Problem) -> bool:
    """Whether the utility is the sum of SINRs, whose best design is in closed form."""
    return isinstance(problem.objective.function, Sinr)


def best_rows(point: Point, count: int, qos_first: bool) -> Tensor:
    """The row of the best of each realisation's candidates, in a repeated problem."""
    objective = point.objective.nan_to_num(-torch.inf).view(count, -1)
    if qos_first:
        feasible = point.feasible.view(count, -1)
        objective = objective.masked_fill(~feasible & feasible.any(1, keepdim=True), -torch.inf)
    return objective.argmax(1) + objective.shape[1] * torch.arange(count, device=objective.device)


class Structured(SteppedSolver):
    """Power-aware, preconditioned element steps of learned size, and a closed-form precoder.

    For the sum of SINRs, `num_starts` aimed starts race and the precoder is the interference-free
    optimum. For any other utility, the start spans the band and the precoder takes WMMSE steps.
    """

    keeps_best = True
    qos_first = True

    def __init__(
        self,
        num_layers: int = 10,
        num_starts: int = 4,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        check_range("num_starts", num_starts, 1, 64)
        hardware = hardware or Lorentzian()
        first = (FIRST_STEP,) * len(hardware.assumed.names)
        super().__init__(hardware, first, {"coherence": FIRST_COHERENCE}, num_layers, iterations)
        self.num_starts = num_starts

    def starts_for(self, problem: Problem) -> int:
        return min(self.num_starts, problem.system.num_subcarriers * problem.num_users)

    def iterate(self, problem: Problem) -> Iterator[Point]:
        state = self.start(problem)
        for layer, steps in enumerate(self.steps(problem)):
            point = state.point
            if len(point.problem) > len(problem):
                point = Point.at(
                    problem, point.design[best_rows(point, len(problem), self.qos_first)]
                )
                if layer == RACE_LAYERS:
                    state = self.fit_precoder(point)
            yield point
            state = self.layer(state, steps)

    def start(self, problem: Problem) -> Priced:
        """One or more candidates for each realisation."""
        aimed = aimed_starts(problem, self.starts_for(problem)) if is_narrowband(problem) else None
        if aimed is None:
            return self.fit_precoder(spread_start(problem))
        return closed_form_precoder(aimed)

    def layer(self, state: Priced, steps: Tensor) -> Priced:
        aperture = state.point.aperture
        for block, direction in enumerate(self.directions(state, steps[-1])):
            aperture = aperture.moved(block, steps[block] * self.damped(direction))
        return self.fit_precoder(Point(aperture, state.point.precoder))

    def fit_precoder(self, point: Point) -> Priced:
        if is_narrowband(point.problem):
            return closed_form_precoder(point.aperture)
        return priced(wmmse_step(priced(point.projected())))

    def directions(self, state: Priced, coherence: Tensor) -> list[Tensor]:
        """For each parameter, the Lagrangian's gradient over its diagonal Gauss-Newton metric.

        The power term makes it the gradient after the projection (24). The elements of a
        microstrip move together in what a receiver hears, which a diagonal misses, so that
        part of the metric is multiplied by their number and by the learned `coherence`.
        """
        point, aperture, problem = state.point, state.point.aperture, state.point.problem
        fed = point.chain_power[..., None]
        power_cost = (
            state.power_price[:, None, None, None] * problem.waveguide_gain * fed
        ).flatten(-2)
        heard = (state.received_price[..., None, None] * problem.coupling_gain).sum(2) * fed
        curvature = power_cost + (coherence * heard.shape[-1]) * heard.flatten(-2)
        gradient = (
            point.weight_gradient(state.received_gradient) / 2 - power_cost * aperture.weights
        )
        directions = []
        for block in range(len(aperture.parameters)):
            derivative = aperture.derivative(block)
            metric = (curvature * abs2(derivative)).sum(1)
            metric = metric + METRIC_DAMPING * metric.mean(1, keepdim=True) + TINY
            directions.append((gradient.conj() * derivative).real.sum(1) / metric)
        return directions
