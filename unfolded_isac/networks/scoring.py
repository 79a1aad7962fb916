"""The objective of a given design, as a network, so that the compiled back end can compute it."""

from typing import Any

from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem


class Scoring(Unrolled):
    """It scales the design that is given as `start` to the budget, and takes no layer."""

    _gives_legal_points = True

    def __init__(self) -> None:
        super().__init__(num_layers=1, iterations=0)

    def assumed(self, problem: Problem) -> Problem:
        return problem

    def _at_budget(self, point: Point) -> Point:
        """A feed that sends less than its share is left so."""
        return point.scaled()

    def layer(self, index: int, point: Point, memory: Any) -> tuple[Point, Any]:
        return point, memory
