"""Projected gradient ascent that searches for every step."""

from collections.abc import Iterator

import torch

from unfolded_isac.common.operations import rms
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import PAPER_TOLERANCE, Solver, best_of

_LENGTHS = tuple(2.0**power for power in range(4, -8, -1))
_PRECODER_STEP = 0.2


class LineSearch(Solver):
    """The paper's Algorithm 1, with the best of twelve step lengths for each block and realisation.

    Candidates are judged after the projection (24), and a block stays where it is if none improves.

    Args:
        iterations, tolerance: As in `Solver`.
    """

    designs_on_samples = True

    def __init__(self, iterations: int = 100, tolerance: float = PAPER_TOLERANCE) -> None:
        super().__init__(iterations, tolerance)

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self.resume(Point.start(problem))

    def resume(self, point: Point) -> Iterator[Point]:
        """A realisation that an iteration did not move stays there, and is not searched again."""
        problem = point.problem
        moving, rows = point, torch.arange(len(problem), device=problem.gains.device)
        while True:
            yield point
            after = _searched(moving)
            point = point.with_design(point.design.with_rows(rows, after.design))
            has_moved, moving = after.objective > moving.objective, after
            if has_moved.any() and not has_moved.all():
                rows = rows[has_moved]
                moving = Point.at(problem[rows], after.design[has_moved])


def _searched(point: Point) -> Point:
    for block, step in enumerate(point.problem.hardware.first_steps):
        gradient = point.element_gradient(block)
        change = gradient * (step / rms(gradient))
        point = best_of(point, (point.moved(block, x * change).projected() for x in _LENGTHS))
    gradient = point.precoder_gradient()
    change = gradient * (_PRECODER_STEP * rms(point.precoder) / rms(gradient))
    precoders = (point.precoder + x * change for x in _LENGTHS)
    return best_of(point, (point.with_precoder(x).projected() for x in precoders))
