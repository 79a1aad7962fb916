"""Projected gradient ascent that searches for every step."""

from collections.abc import Iterator

import torch

from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver, best_of
from unfolded_isac.solvers.paper.pga import (
    FIRST_PRECODER_STEP,
    PAPER_TOLERANCE,
    element_direction,
    precoder_direction,
    spread_start,
)

_LENGTHS = tuple(2.0**power for power in range(4, -8, -1))


class LineSearch(Solver):
    """Algorithm 1 with the best of twelve step lengths, for each block and each realisation.

    Candidates are judged after the projection (24), and a block stays put if none improves.
    """

    takes_start = True

    def __init__(self, iterations: int = 100, tolerance: float = PAPER_TOLERANCE) -> None:
        super().__init__(iterations, tolerance)

    def iterate(self, problem: Problem) -> Iterator[Point]:
        """A realisation that an iteration did not move stays there, and is not searched again."""
        point = spread_start(problem)
        moving, rows = point, torch.arange(len(problem), device=problem.gains.device)
        while True:
            yield point
            after = _searched(moving)
            point = Point.at(problem, point.design.with_rows(rows, after.design))
            has_moved, moving = after.objective > moving.objective, after
            if has_moved.any() and not has_moved.all():
                rows = rows[has_moved]
                moving = Point.at(problem[rows], after.design[has_moved])


def _searched(point: Point) -> Point:
    for block, step in enumerate(point.problem.hardware.first_steps):
        change = step * element_direction(point, block, normalise=True)
        apertures = (point.aperture.moved(block, x * change) for x in _LENGTHS)
        point = best_of(point, (point.with_aperture(x).projected() for x in apertures))
    change = FIRST_PRECODER_STEP * precoder_direction(point, normalise=True)
    precoders = (point.precoder + x * change for x in _LENGTHS)
    return best_of(point, (point.with_precoder(x).projected() for x in precoders))
