"""Levels as true constraints, and fairness between them. See docs/goals.md."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY
from unfolded_isac.problem.signal import Allocation, Layout, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Marginal, Term
from unfolded_isac.problem.terms.constraint import ByReceiver, Constraint, Forecast

DB = 10 / math.log(10)
"""Decibels for each unit of the natural logarithm."""
AIM = 1.005
"""The multipliers aim at this many times a level, since a step only comes near its forecast."""
MULTIPLIER_LIMIT = 1e3
"""Where the levels cannot be met, their cost stops at this many times the reward."""
MISS_PENALTY = 1e4
"""For each decibel by which a level is missed, when designs are compared."""
LEAST_SHARE = 1e-3
"""No user's multiplier falls below this share of what it needs alone, so its beam can recover."""


@dataclass(frozen=True)
class Strict(Constraint):
    """A level that must be met. Its value is the shortfall in decibels, which is 0 once it is."""

    def demanded(self, signal: Signal) -> Tensor:
        return self.required(signal)

    def _shortfall_db(self, signal: Signal) -> ByReceiver:
        return -DB * (self.totals(signal) / self.demanded(signal) + TINY).clamp_max(1).log()

    def value(self, signal: Signal) -> ByRealisation:
        return -self._shortfall_db(signal).sum(1)

    def multipliers(self, signal: Signal) -> ByReceiver:
        return torch.where(self._shortfall_db(signal) > 0, DB / (self.totals(signal) + TINY), 0)

    def next_multipliers(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """Eq. (13) of docs/structured.md: the least multiplier at which the level is met."""
        levels = self.demanded(before)
        multipliers = ((AIM * levels - forecast.base) / forecast.growth).clamp_min(0)
        cost = (multipliers * levels).sum(1, keepdim=True)
        return multipliers / (cost / (MULTIPLIER_LIMIT * (forecast.reward_slope + DB))).clamp_min(1)

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """Any design that meets the levels is better than any that does not."""
        shortfall = self._shortfall_db(signal).amax(1)
        return -torch.where(shortfall > 0, utility.abs() + MISS_PENALTY * (0.1 + shortfall), 0)


@dataclass(frozen=True)
class MaxMin(Constraint):
    """The least total over its level, in decibels."""

    def value(self, signal: Signal) -> ByRealisation:
        return DB * (self.worst(signal) + TINY).log()

    def multipliers(self, signal: Signal) -> ByReceiver:
        totals = self.totals(signal)
        is_worst = totals / self.required(signal) <= self.worst(signal)[:, None]
        return torch.where(is_worst, DB / (totals + TINY), 0)

    def first_multipliers(self, signal: Signal) -> ByReceiver:
        return DB / len(self.levels) / (self.totals(signal) + SMALL)

    def next_multipliers(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """Eq. (14) of docs/structured.md: every total goes half way to one multiple of its level.

        With whole steps, two users who disturb each other would swap places for ever.
        """
        levels = (self.required(before) * (forecast.totals + SMALL)).sqrt()
        base, growth = forecast[:2]
        square, linear = ((levels * x / growth).sum(1, keepdim=True) for x in (levels, base))
        middle = linear / (2 * square)
        aim = (middle + (middle**2 + DB / square).sqrt()) * levels
        return (aim - base).maximum(LEAST_SHARE * aim) / growth


@dataclass(frozen=True)
class Proportional(Strict):
    """Floors that rise and fall with the worst of `leaders`, so that one scale meets them all."""

    leaders: MaxMin

    def demanded(self, signal: Signal) -> Tensor:
        return self.required(signal) * (self.leaders.worst(signal)[:, None] + SMALL)

    def value(self, signal: Signal) -> ByRealisation:
        return -self._shortfall_db(signal).amax(1)

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        return torch.zeros_like(utility)


@dataclass(frozen=True)
class Saving(Term):
    """The decibels of the budget that a design leaves unused. The layers use all of it."""

    def rows(self, layout: Layout) -> slice:
        return layout.users

    def value(self, signal: Signal) -> ByRealisation:
        assert signal.power_share is not None
        return -DB * (signal.power_share + TINY).log()

    def slope(self, signal: Signal) -> Received:
        return torch.zeros_like(signal.received[:, :, signal.layout.users])

    def ear_slope(self, signal: Signal) -> None:
        return None

    def marginal(self, allocation: Allocation) -> Marginal:
        nothing = torch.zeros_like(allocation.power)
        return Marginal(nothing, None, nothing[:, 0, 0])
