"""A design that was made elsewhere, in the place of a solver."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch

from unfolded_isac.common.building import kind_of
from unfolded_isac.common.errors import InputError
from unfolded_isac.problem.deployment import trimmed
from unfolded_isac.problem.design import Design, warn_if_not_shared
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, without_truth
from unfolded_isac.solvers.base import Solver


class Stored(Solver):
    """Each realisation gets its own row of the design. A design of one row serves them all."""

    def __init__(self, design: Design) -> None:
        super().__init__(iterations=0)
        self.design = design

    def assumed(self, problem: Problem) -> Problem:
        return without_truth(problem)

    def check(self, problem: Problem) -> None:
        """Any design can be scored for any goal."""

    def from_row(self, first: int) -> "Stored":
        """For a batch that begins at this realisation."""
        later = copy.copy(self)
        later.design = self.design[first:] if len(self.design.precoder) > 1 else self.design
        return later

    def _rows_for(self, problem: Problem) -> Design:
        design = self.design[: len(problem)].like(problem)
        return design.mapped(lambda x: x.expand(len(problem), *x.shape[1:]))

    def iterate(self, problem: Problem) -> Iterator[Point]:
        warn_if_not_shared(design := self._rows_for(problem), problem)
        point = Point.at(problem, design).scaled()
        yield trimmed(point) if problem.objective.goal == "least_power" else point


class Refitted(Stored):
    """Only the elements' settings are stored. `designer` finds the precoder for them."""

    def __init__(self, design: Design, designer: Solver) -> None:
        super().__init__(design)
        vars(self)["designer"] = designer  # Its weights are not this solver's.

    def check(self, problem: Problem) -> None:
        if problem.hardware.assumed.names != problem.hardware.names:
            raise InputError(
                f"a design for hardware={kind_of(problem.hardware)} needs its precoder."
            )

    def iterate(self, problem: Problem) -> Iterator[Point]:
        held = torch.stack(self._rows_for(problem).parameters, 1)
        yield Point.at(problem, vars(self)["designer"](replace(problem, held=held)).design)
