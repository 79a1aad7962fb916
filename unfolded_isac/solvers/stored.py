"""A design that was made elsewhere, in the place of a solver."""

from collections.abc import Iterator

from unfolded_isac.problem.deployment import trimmed
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver


class Stored(Solver):
    """Each realisation gets its own row of the design. A design of one row serves them all."""

    def __init__(self, design: Design) -> None:
        super().__init__(iterations=0)
        self.design = design

    def assumed(self, problem: Problem) -> Problem:
        return problem

    def check(self, problem: Problem) -> None:
        """Any design can be scored for any goal."""

    def iterate(self, problem: Problem) -> Iterator[Point]:
        design = self.design[: len(problem)].like(problem)
        design = design.mapped(lambda x: x.expand(len(problem), *x.shape[1:]))
        point = Point.at(problem, design).scaled()
        yield trimmed(point) if problem.objective.goal == "least_power" else point
