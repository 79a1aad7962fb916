"""Design for one thing, score on another: other elements, other channels, or a draw of errors."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.physics.operations import abs2
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.problem.signal import Signal
from unfolded_isac.problem.utility import Rate

BISECTIONS = 22
LEAST_SHARE_DB = -150.0
SURPLUS = 1.0002
"""A trimmed design exceeds its levels by this factor, so that rounding misses none."""


def transferred(design: Design, problem: Problem, power: Tensor | None = None) -> Point:
    """The design on a problem that it was not made for, scaled to this power or to the budget."""
    point = Point.at(problem, design).scaled()
    return point if power is None else _at_share(point, power / problem.power)


def _at_share(point: Point, share: Tensor) -> Point:
    return point.with_precoder(point.precoder * share.sqrt().view(-1, 1, 1, 1))


def trimmed(point: Point) -> Point:
    """The same beams at the least power that meets every level, or else at the whole budget."""
    point = point.scaled()
    problem, full = point.problem, point.signal
    enough_db = torch.zeros_like(point.spent)
    for halvings in range(1, BISECTIONS + 1):
        tried_db = enough_db + LEAST_SHARE_DB / 2**halvings
        share = (10 ** (tried_db / 10)).view(-1, 1, 1, 1)
        signal = Signal(problem, full.received * share.sqrt(), full.error_power * share)
        worst = torch.stack([x.worst(signal) for x in problem.terms.constraints]).amin(0)
        enough_db = torch.where(worst >= SURPLUS, tried_db, enough_db)
    return _at_share(point, 10 ** (enough_db / 10))


def deployed(point: Point, problem: Problem) -> Point:
    """A point of the problem as its designer assumed it, on the real hardware at the same power."""
    if point.problem.hardware is problem.hardware and point.problem.feed is problem.feed:
        return point
    parameters = problem.hardware.deploy(point.aperture.parameters)
    return transferred(Design(parameters, point.precoder), problem, _power_meant(point))


def _power_meant(point: Point) -> Tensor | None:
    return point.spent if point.problem.objective.goal == "least_power" else None


def has_truth(problem: Problem) -> bool:
    """Whether the problem is only an estimate."""
    return problem.errors.are_set or problem.true_gains is not None


def realised(
    problem: Problem, design: Design, stream: np.random.Generator, draws: int | None = None
) -> Iterator[Point]:
    """The design on one draw of the truth after another. Gradients flow to the design.

    A user's own true channels take the place of drawn ones.
    """
    errors, known = problem.errors, problem.true_gains
    is_random = errors.resonance or (errors.channel and known is None)
    generator = torch.Generator().manual_seed(int(stream.integers(2**62)))

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

    size = (errors.channel * abs2(problem.gains).mean((1, 3), keepdim=True)).sqrt()
    power = _power_meant(Point.at(problem, design))
    for _ in range((draws or errors.draws) if is_random else 1):
        gains = problem.gains if known is None else known
        if errors.channel and known is None:
            gains = math.sqrt(1 - errors.channel) * gains + size * noise(gains)
        parameters = list(design.parameters)
        if errors.resonance:
            block = problem.hardware.names.index("resonance")
            parameters[block] = parameters[block] * (
                1 + errors.resonance * noise(parameters[block])
            )
        truth = problem.with_channels(gains, problem.reflection)
        yield transferred(Design(tuple(parameters), design.precoder), truth, power)


def score_under_errors(
    problem: Problem, design: Design, seed: int | Sequence[int] = 0, draws: int | None = None
) -> dict[str, Tensor]:
    """For each realisation, means over seeded draws of the truth, under the names of results.json.

    `draws` is that of the problem's errors by default. Memory does not grow with it.
    """
    sums: dict[str, Tensor] = {}
    count = 0
    for point in realised(problem, design, np.random.default_rng(seed), draws):
        figures = {
            "objective": point.objective,
            "utility": point.utility,
            "user_sinr": point.sinr.sum((1, 2)),
            "radar_snr": point.radar_snr.sum(1),
            "sum_rate": Rate().value(point.sinr).sum((1, 2)),
            "feasible_share": point.feasible,
        }
        sums, count = {x: sums.get(x, 0) + y.cpu().double() for x, y in figures.items()}, count + 1
    return {name: total / count for name, total in sums.items()}
