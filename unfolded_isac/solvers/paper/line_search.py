"""Projected gradient ascent that searches for every step."""

from collections.abc import Iterator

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
        point = spread_start(problem)
        while True:
            yield point
            for block, step in enumerate(problem.hardware.first_steps):
                change = step * element_direction(point, block, normalise=True)
                apertures = (point.aperture.moved(block, x * change) for x in _LENGTHS)
                point = best_of(
                    point, (Point(aperture, point.precoder).projected() for aperture in apertures)
                )
            change = FIRST_PRECODER_STEP * precoder_direction(point, normalise=True)
            point = best_of(
                point,
                (Point(point.aperture, point.precoder + x * change).projected() for x in _LENGTHS),
            )
