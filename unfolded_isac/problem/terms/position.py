"""The reward for locating the targets."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfolded_isac.problem.signal import Allocation, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Marginal, Term

if TYPE_CHECKING:
    from unfolded_isac.problem.problem import Problem


@dataclass(frozen=True)
class Position(Term):
    """-weight · Σ log₂(position bound in metres). Its receivers are the targets' derivatives."""

    weight: float

    def channels(self, problem: "Problem") -> Tensor:
        return problem.derivatives[0]

    def rows(self, problem: "Problem") -> slice:
        return slice(problem.num_users, problem.rows_of(self).stop)

    def value(self, signal: Signal) -> ByRealisation:
        return -self.weight / 2 * signal.fisher.variance.log2().sum(1)

    def slope(self, signal: Signal) -> Received:
        return self.weight / 2 * signal.fisher.gradient()

    def curvature(self, signal: Signal) -> Tensor:
        return torch.zeros_like(signal.fisher.heard[..., 0].real)

    def power_slope(self, signal: Signal) -> ByRealisation:
        """A bound falls as the root of the power."""
        targets = torch.full_like(signal.fisher.variance[:, 0], signal.problem.system.num_targets)
        return targets * self.weight / (2 * math.log(2))

    def marginal(self, allocation: Allocation) -> Marginal:
        before, unit = allocation.gains.before, allocation.gains.unit
        gain = self.weight * before.fisher.worth(unit.received[:, :, self.rows(unit.problem)])
        return Marginal(gain, None, self.power_slope(before))
