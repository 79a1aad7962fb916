"""Adam on all variables. It takes many steps, but needs only the objective's gradient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.solvers.base import Run, Solution
from unfolded_isac.solvers.search import BEGIN, LAYER, Candidate, Round, Search, completed, ranked
from unfolded_isac.structured.goals import concluded
from unfolded_isac.structured.search import as_known

FIRST_BETA, EPSILON = 0.9, 1e-8


@dataclass(frozen=True)
class Adam:
    """Its variables are the elements' parameters and the whitened beams.

    It works entry by entry, so a realisation does not depend on its batch. The memory has each
    variable with its two moments. `rates` are the first learning rates, and `beta` is β₂.
    """

    rates: tuple[float, ...]
    beta: float

    @classmethod
    def of(cls, problem: Problem, beam_rate: float, beta: float) -> "Adam":
        """`beam_rate` is a share of the root of the power. Elements with a few states keep them."""
        rates = (0.0,) if problem.hardware.quantiser else problem.hardware.first_steps
        return cls((*rates, beam_rate * math.sqrt(problem.power)), beta)

    def schedule(self, steps: int) -> Float[Tensor, "step 2"]:
        """The factors on the two moments: a cosine decay, and Adam's corrections of their bias."""
        done = torch.arange(steps, dtype=torch.double)
        decay = (1 + torch.cos(math.pi * done / max(steps, 1))) / 2
        first, second = (1 - x ** (done + 1) for x in (FIRST_BETA, self.beta))
        return torch.stack([decay / first, 1 / second], 1)

    def begin(self, formulation: Formulation, design: Design) -> Candidate:
        point = Point.on(formulation, design)
        variables = (*point.aperture.parameters, point.beams.real, point.beams.imag)
        memory = tuple((x, torch.zeros_like(x), torch.zeros_like(x)) for x in variables)
        return _point_at(formulation, variables), memory

    def step(self, formulation: Formulation, memory: Any, factors: Tensor) -> Candidate:
        """The point at the memory's variables, and the memory after a step from there."""
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x, _, _ in memory]
            point = _point_at(formulation, leaves)
            gradients = torch.autograd.grad(point.objective.sum(), leaves, materialize_grads=True)
        after, rates = [], (*self.rates, self.rates[-1])
        for block, (values, mean, square) in enumerate(memory):
            mean = FIRST_BETA * mean + (1 - FIRST_BETA) * gradients[block]
            square = self.beta * square + (1 - self.beta) * gradients[block] ** 2
            direction = mean / ((factors[1] * square).sqrt() + EPSILON)
            values = values + rates[block] * factors[0] * direction
            if block < len(point.aperture.parameters):
                values = formulation.element.clamp(block, values)
            after.append((values, mean, square))
        return point, tuple(after)


def _point_at(formulation: Formulation, variables: Sequence[Tensor]) -> Point:
    *parameters, real, imag = variables
    aperture = formulation.tuned(tuple(parameters))
    return Point.sending(formulation, aperture, torch.complex(real, imag)).projected()


@dataclass(frozen=True)
class AdamSearch(Search):
    """So many steps from one design, as a search, which both back ends can run."""

    adam: Adam
    steps: int

    @property
    def iterations(self) -> int:
        return self.steps

    @cached_property
    def rounds(self) -> tuple[Round, ...]:
        later = (Round(LAYER, 1, column + 1) for column in range(self.steps))
        return completed([Round(BEGIN, 1, 0), *later])

    @cached_property
    def factors(self) -> Float[Tensor, "step 2"]:
        return self.adam.schedule(self.steps)

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def seeds(self, formulation: Formulation, start: Design | None) -> Sequence[Tensor]:
        assert start is not None
        return [x[:, None] for x in (*start.parameters, start.precoder)]

    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        return self.adam.begin(formulation, Design(seed[:-1], seed[-1]))

    def advance(self, number: int, point: Point, memory: Any) -> Candidate:
        return self.adam.step(point.formulation, memory, self.factors[number - 1])


def side_by_side(problem: Problem, designs: Sequence[Design]) -> tuple[Problem, Design]:
    """One batch, in which each realisation has a row for each design, one after the other."""
    rows = torch.arange(len(designs) * len(problem)).view(len(designs), -1).T.flatten()
    return problem[rows % len(problem)], Design.cat(designs)[rows].mapped(torch.detach)


@dataclass(frozen=True)
class Polished:
    """For users' terms, which the layers take to be concave. If one is not, they can go astray.

    So Adam goes on from their design, from one for the objective `without` those terms, and from
    the paper's start.
    """

    solve: Run
    without: Objective
    solve_without: Run
    polish: Run

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        known = as_known(problem)
        first = self.solve(known, start)
        plain = self.solve_without(replace(known, objective=self.without), start)
        neutral = Point.start(known)
        neutral = Point.nearest(neutral.formulation, neutral.design)
        found = self.polish(*side_by_side(known, [first.design, plain.design, neutral.design]))
        rows = ranked(found.history[:, -1], len(problem))[:, 0]
        iterations = first.iterations + plain.iterations + found.iterations[rows]
        return concluded(problem, Point.at(known, found.design[rows]), first, iterations)
