"""QoS as the paper has it in eq. (14): a logarithmic barrier."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.physics.operations import TINY
from unfolded_isac.problem.signal import Signal
from unfolded_isac.problem.terms.base import ByRealisation
from unfolded_isac.problem.terms.constraint import ByReceiver, Constraint, Forecast

SACRIFICE = 0.05
"""A level is met even at a loss, if that costs less than this share of the power or the utility."""
HOPELESS = 0.25
"""A receiver below this share of its level will not reach it."""


def barrier(margin: Tensor, weight: float, floor: float) -> Tensor:
    """weight · ln(margin). Below the floor it continues along its tangent."""
    return weight * (margin.clamp_min(floor).log() + (margin - floor).clamp_max(0) / floor)


@dataclass(frozen=True)
class Barrier(Constraint):
    weight: float
    floor: float

    def value(self, signal: Signal) -> ByRealisation:
        return barrier(self.margin(signal), self.weight, self.floor).sum(1)

    def prices(self, signal: Signal) -> ByReceiver:
        return self.weight / self.margin(signal).clamp_min(self.floor)

    def next_prices(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """Eq. (11) of docs/structured.md: price · margin = weight, within a limit.

        At a softness of 1 the level is 0, and the weight of a receiver in need is high. All are
        then heard before the elements settle.
        """
        heavier = (steps.soft_weight * self.levels.sqrt()).clamp_min(1) ** steps.softness - 1
        weight = self.weight * (1 + heavier * self.levels / (self.levels + forecast.totals))
        base, growth = forecast.base - self.required(before) * (1 - steps.softness), forecast.growth
        size = base.abs() + (base * base + 4 * growth * weight + TINY).sqrt()
        root = torch.where(base > 0, 2 * weight / size, size / (2 * growth))
        highest = torch.maximum(weight / self.floor, SACRIFICE * forecast.power_slope / self.levels)
        return root.maximum((self.floor - base) / growth).minimum(highest)

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """Of two designs that are nearly equal, the one that serves more receivers is better.

        A hopeless one earns the barrier's slope, so that counts in what "nearly" means.
        """
        totals = self.totals(signal)
        in_vain = torch.where(totals < HOPELESS * self.levels, totals, 0).sum(1)
        worth = utility.abs() + in_vain * (self.weight / self.floor)
        return -SACRIFICE * torch.where(self.margin(signal) < 0, worth[:, None], 0).sum(1)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """The levels at their prices, and more if one of them is missed."""
        share = (self.prices(signal) * self.levels).sum(1) / (utility.abs() + TINY)
        return torch.where(self.margin(signal).amin(1) >= 0, share, share + 2 * SACRIFICE)
