"""Design for one thing, score on another: other elements, other channels, or a draw of errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.operations import abs2
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.feeds.base import Antenna
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.metrics import Metric, reported
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem, as_scored

BISECTIONS = 22
LEAST_SHARE_DB = -150.0
SURPLUS = 1.0002
"""A trimmed design exceeds its levels by this factor, so that rounding misses none."""


def _transferred(point: Point, design: Design, other: Formulation) -> Point:
    """The point's design as it turns out on another problem, at the power that was meant."""
    found, problem = Point.on(other, design).scaled(), point.problem
    is_saving = problem.objective.goal == "least_power"
    return _at_share(found, point.spent / problem.power) if is_saving else found


def _at_share(point: Point, share: Tensor) -> Point:
    return point.with_precoder(point.precoder * share.sqrt().view(-1, 1, 1, 1))


def trimmed(point: Point) -> Point:
    """The same beams at the least power that meets every level, or else at the whole budget."""
    point = point.scaled()
    constraints = point.formulation.terms.constraints
    enough_db = torch.zeros_like(point.spent)
    for halvings in range(1, BISECTIONS + 1):
        tried_db = enough_db + LEAST_SHARE_DB / 2**halvings
        signal = point._amplified((10 ** (tried_db / 10)).sqrt().view(-1, 1, 1, 1)).signal
        worst = torch.stack([x.worst(signal) for x in constraints]).amin(0)
        enough_db = torch.where(worst >= SURPLUS, tried_db, enough_db)
    return _at_share(point, 10 ** (enough_db / 10))


def with_parts(problem: Problem, hardware: ElementModel, feed: Antenna) -> Problem:
    """The problem itself, if these are its own."""
    is_same = hardware is problem.hardware and feed is problem.feed
    return problem if is_same else replace(problem, hardware=hardware, feed=feed)


def is_exact(assumed: Problem, real: Problem) -> bool:
    """Whether a designer who assumes one problem knows the other's hardware."""
    return assumed.hardware is real.hardware and assumed.feed is real.feed


def deployed(point: Point, real: Problem) -> Point:
    """A point of the problem as its designer assumed it, on the real hardware at the same power."""
    if is_exact(point.problem, real):
        return point
    design = Design(real.hardware.deploy(point.aperture.parameters), point.precoder)
    return _transferred(point, design, Formulation(real))


def realised(
    problem: Problem, design: Design, stream: np.random.Generator, draws: int | None = None
) -> Iterator[Point]:
    """The design on one draw of the truth after another. Gradients flow to the design.

    A user's own true channels take the place of drawn ones.
    """
    problem = as_scored(problem)
    errors, known = problem.errors, problem.true_gains
    is_random = errors.resonance or (errors.channel and known is None)
    generator = torch.Generator().manual_seed(int(stream.integers(2**62)))

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

    size = (errors.channel * abs2(problem.gains).mean((1, 3), keepdim=True)).sqrt()
    meant = Point.at(problem, design)
    design, free = meant.design, problem.hardware
    if free.groups:  # Elements on one bias line still have errors of their own.
        free = with_attributes(free, groups=None)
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
        truth = Formulation(replace(problem, gains=gains, hardware=free))
        yield _transferred(meant, Design(tuple(parameters), design.precoder), truth)


def score_under_errors(
    problem: Problem, design: Design, seed: int | Sequence[int] = 0, draws: int | None = None
) -> dict[str, Tensor]:
    """Score a design on draws of the true channel and the true elements.

    Args:
        problem: A problem with `Errors`.
        design: The design, which was made on the estimate.
        seed: It fixes the draws.
        draws: Their number. By default it is that of the problem's errors.

    Returns:
        The means over the draws, each a tensor [realisation], under the names of results.json.
    """
    return means_under_errors(problem, design, seed, draws, reported())


def means_under_errors(
    problem: Problem,
    design: Design,
    seed: int | Sequence[int],
    draws: int | None,
    metrics: Sequence[Metric],
) -> dict[str, Tensor]:
    sums: dict[str, Tensor] = {}
    count = 0
    for point in realised(problem, design, np.random.default_rng(seed), draws):
        figures = {x.name: x.of(point) for x in metrics if x.under_errors}
        figures = {name: values for name, values in figures.items() if values is not None}
        sums, count = {x: sums.get(x, 0) + y.cpu().double() for x, y in figures.items()}, count + 1
    return {name: total / count for name, total in sums.items()}
