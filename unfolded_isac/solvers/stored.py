"""A design that was made elsewhere, in the place of a solver."""

from collections.abc import Iterator

from unfolded_isac.problem.deployment import transferred, trimmed
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solver


class Stored(Solver):
    """Each realisation gets its own row of the design. A design of one row serves them all."""

    takes_any_goal = True

    def __init__(self, design: Design) -> None:
        super().__init__(iterations=0)
        self.design = design

    def assumed(self, problem: Problem) -> Problem:
        return problem

    def from_row(self, first: int) -> Solver:
        return self if len(self.design.precoder) == 1 else Stored(self.design[first:])

    def iterate(self, problem: Problem) -> Iterator[Point]:
        design = self.design[: len(problem)].like(problem)
        point = transferred(design.mapped(lambda x: x.expand(len(problem), *x.shape[1:])), problem)
        yield trimmed(point) if problem.objective.goal == "least_power" else point
