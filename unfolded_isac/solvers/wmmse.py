"""The weighted minimum mean square error (WMMSE) method.

It is that of Christensen, Agarwal, de Carvalho and Cioffi, "Weighted sum-rate maximization using
weighted MMSE for MIMO-BC beamforming design". The radar's rate and the QoS barrier are further
weighted errors.

With several antennas, it is that of Shi, Razaviyayn, Luo and He, "An iteratively weighted MMSE
approach to distributed sum-utility maximization for a MIMO interfering broadcast channel". Before
each update the streams are separated, which makes their matrix of weights diagonal.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import SMALL, rms, solve_positive
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver, best_of

MOMENTUM = 0.7
GROWTH, SHRINKAGE = 1.3, 0.4
"""Of a step that gained, and of one that did not."""
LEAST_STEP = 1e-4
TRIES = 10


class Wmmse(Solver):
    """A baseline: the weighted minimum mean square error (WMMSE) method, run until it settles.

    The radar's rate and the barrier are further weighted errors. Where there are elements, each
    update of the beams follows a gradient step on them. A step that gains nothing is taken back,
    and is shorter the next time. It needs the utility `rate`, and one budget for all feeds.

    Args:
        iterations, tolerance: As in `Solver`.
    """

    designs_on_samples = True

    def __init__(self, iterations: int = 1000, tolerance: float = 1e-5) -> None:
        super().__init__(iterations, tolerance)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.objective.utility != "rate" or problem.objective.goal != "utility":
            raise InputError("WMMSE needs objective.utility=rate, and objective.goal=utility.")
        if problem.budget_name == "per_feed":
            raise InputError("WMMSE needs one budget for all feeds, not system.budget=per_feed.")

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self.resume(Point.start(problem))

    def resume(self, point: Point) -> Iterator[Point]:
        """An iteration that gains nothing is tried again with shorter steps, before it counts."""
        ones = torch.ones_like(point.objective)[:, None]
        steps = [ones, ones, *map(torch.zeros_like, point.aperture.parameters)]
        is_running = ones[:, 0] > 0
        while True:
            yield point
            before, is_stalled = point.objective, is_running
            for _ in range(TRIES):
                found, after = _round(point, steps)
                point = point.with_design(found.design.where(is_stalled, point.design))
                steps = [
                    torch.where(is_stalled[:, None], *x) for x in zip(after, steps, strict=True)
                ]
                if not (
                    is_stalled := is_stalled & (point.objective - before < self.tolerance)
                ).any():
                    break
            is_running = is_running & ~is_stalled


def _round(point: Point, steps: list[Tensor]) -> tuple[Point, list[Tensor]]:
    """`steps` are the share of the beams' update, the elements' step, and their velocities."""
    share, length, *velocities = steps
    if (separated := point._separated()) is not point:
        point = best_of(point, [separated])
    # The barrier is not bounded by its weighted error, so a whole update can overshoot.
    trial = point.with_beams(
        point.beams + share[..., None, None] * (_update(point, point).beams - point.beams)
    )
    share = _adapted(share, trial.objective >= point.objective).clamp_max(1)
    point = best_of(point, [trial])
    if velocities:
        moved, velocities = _stepped(point, velocities, length)
        has_gained = (trial := _update(point, moved)).objective > point.objective
        velocities = [x * has_gained[:, None] for x in velocities]
        point, length = best_of(point, [trial]), _adapted(length, has_gained)
    return point, [share, length, *velocities]


def _adapted(length: Tensor, has_gained: Tensor) -> Tensor:
    return (length * torch.where(has_gained[:, None], GROWTH, SHRINKAGE)).clamp(LEAST_STEP, 10)


def _power_multiplier(point: Point) -> Tensor:
    """μ: what the objective gains from more power in all beams. It replaces a bisection."""
    gain = (point.received_gradient.conj() * point.signal.received).real.sum((1, 2, 3)) / 2
    return gain.clamp_min(SMALL) / point.problem.power


def _update(weighted: Point, point: Point) -> Point:
    """(Hᴴ diag(w|u|²) H + μI)⁻¹ Hᴴ (w u), with the receivers u and weights w of `weighted`."""
    multiplier = _power_multiplier(weighted).view(-1, 1, 1, 1)
    weights, channel = weighted.error_weights[..., None] / multiplier, point.channel
    wanted = weighted.received_gradient / (2 * multiplier) + weights * weighted.signal.received
    gram = point.subband_mean(channel.mH @ (weights * channel))
    ridge = 1 + torch.finfo(multiplier.dtype).eps * gram.diagonal(0, -2, -1).real
    matched = point.subband_mean(channel.mH @ wanted)
    return point.with_beams(solve_positive(gram + torch.diag_embed(ridge), matched))


def _stepped(point: Point, velocities: list[Tensor], length: Tensor) -> tuple[Point, list[Tensor]]:
    """Along the gradient at a constant power, with momentum."""
    multiplier = 2 * _power_multiplier(point).view(-1, 1, 1)
    by_responses = point.response_gradient(multiplier * point.chain_power)
    moved, found = point, []
    for block, step in enumerate(point.problem.hardware.first_steps):
        gradient = point.along(block, by_responses)
        found.append(gradient / rms(gradient) + MOMENTUM * velocities[block])
        moved = moved.moved(block, step * length * found[-1])
    return moved, found
