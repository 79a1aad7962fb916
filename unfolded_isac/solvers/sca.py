"""Successive convex approximation: a convex problem in all variables at each iteration."""

from collections.abc import Iterator
from importlib.util import find_spec

import torch

from unfolded_isac.common.building import kind_of
from unfolded_isac.common.classes import behaves_as
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import PAPER_TOLERANCE, Solver, best_of

MAX_SIGNAL_ENTRIES = 50_000
_FRACTIONS = tuple(0.5**power for power in range(10))


class Sca(Solver):
    """Successive convex approximation (SCA), the benchmark of the paper's section III-C.

    It ascends monotonically. It needs CVXPY, from the extra `sca`, and seconds for each channel.

    Args:
        iterations, tolerance: As in `Solver`.
    """

    def __init__(self, iterations: int = 30, tolerance: float = PAPER_TOLERANCE) -> None:
        super().__init__(iterations, tolerance)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.objective.goal != "utility":
            raise InputError(f"sca has no convex model of objective.goal={problem.objective.goal}.")
        if find_spec("cvxpy") is None:
            raise InputError('sca needs CVXPY: install the extra, as in pip install ".[sca]".')
        if not behaves_as(problem.feed, IdealFeed):
            raise InputError(f"sca has no convex model of feed={kind_of(problem.feed)}.")
        if problem.radar.uses_feeds or problem.clutter is not None:
            raise InputError("sca has no convex model of radar.receiver=feeds, or of clutter.")
        if problem.hardware.groups:
            raise InputError("sca has no convex model of hardware.groups.")
        for name in ("subband_size", "user_antennas"):
            if getattr(problem.system, name) > 1:
                raise InputError(f"sca has no convex model of system.{name}.")
        for name in ("max_sidelobe_db", "position_weight", "terms", "user_weights", "min_rate"):
            if getattr(problem.objective, name):
                raise InputError(f"sca has no convex model of objective.{name}.")
        if problem.system.channel_entries > MAX_SIGNAL_ENTRIES:
            raise InputError(
                f"sca takes at most {MAX_SIGNAL_ENTRIES:,} channel entries a realisation, and "
                f"this system has {problem.system.channel_entries:,}."
            )

    def iterate(self, problem: Problem) -> Iterator[Point]:
        return self.resume(Point.start(problem))

    @torch.no_grad()
    def resume(self, point: Point) -> Iterator[Point]:
        from unfolded_isac.solvers.convex import best_change

        problem = point.problem
        while True:
            yield point
            rows = (slice(row, row + 1) for row in range(len(problem)))
            change = Design.cat([best_change(Point.at(problem[x], point.design[x])) for x in rows])
            point = best_of(point, [_moved(point, change, x) for x in _FRACTIONS])


def _moved(point: Point, change: Design, fraction: float) -> Point:
    for block, values in enumerate(change.parameters):
        point = point.moved(block, fraction * values)
    return point.with_precoder(point.precoder + fraction * change.precoder).projected()
