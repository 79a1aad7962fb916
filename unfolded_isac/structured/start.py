"""What a search begins with: new starts, or an earlier design."""

from dataclasses import dataclass
from itertools import cycle, islice

import torch
from torch import Tensor

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.problem.starts import Seed, grown, seed_at, seeds_of
from unfolded_isac.solvers.search import Candidate, stacked
from unfolded_isac.solvers.surrogate import first_fit
from unfolded_isac.structured.steps import FOLLOWING

WARM_REFITS = 3
"""Precoder steps with which a design that continues from another begins."""


@dataclass(frozen=True)
class Fresh:
    """One new start of each of `kinds`. See `Search` for the two methods."""

    kinds: tuple[str, ...]

    @classmethod
    def of(cls, count: int, kinds: tuple[str, ...]) -> "Fresh":
        return cls(tuple(islice(cycle(kinds), count)))

    @torch.no_grad()
    def seeds(self, formulation: Formulation, start: Design | None) -> Seed:
        return seeds_of(formulation, self.kinds, formulation.problem.spread)

    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        return first_fit(_point_of(formulation, Seed(*seed)))


@dataclass(frozen=True)
class Continued:
    """An earlier design, and perhaps a new start beside it. The seeds are whole designs."""

    new_start: Fresh | None

    def seeds(self, formulation: Formulation, start: Design | None) -> tuple[Tensor, ...]:
        assert start is not None
        designs = [start]
        if self.new_start:
            seed = seed_at(self.new_start.seeds(formulation, None), 0)
            designs.append(_point_of(formulation, seed).design)
        return stacked(designs)

    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        point = Point.nearest(formulation, Design(seed[:-1], seed[-1])).scaled()
        return first_fit(point, FOLLOWING.power_steps, WARM_REFITS)


@torch.no_grad()
def _point_of(formulation: Formulation, seed: Seed) -> Point:
    return Point.sending(formulation, *grown(formulation, seed))
