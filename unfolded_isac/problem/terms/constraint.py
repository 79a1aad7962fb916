"""Minimum levels for the users or the targets, and the paper's logarithmic barrier for them.

Each kind of limit has a rule for its Lagrange multipliers: what one more unit of a receiver's total
is worth.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, soft_ratio
from unfolded_isac.problem.signal import Allocation, ByColumn, Layout, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Term
from unfolded_isac.problem.terms.service import Service, Users
from unfolded_isac.problem.uncertainty import Margin
from unfolded_isac.problem.utility import Utility

ByReceiver = Float[Tensor, "realisation receiver"]
SACRIFICE = 0.05
"""A level is met even at a loss, if that costs less than this share of the power or the utility."""
HOPELESS = 0.25
"""A receiver below this share of its level will not reach it."""


class Forecast(NamedTuple):
    """After a power step, each total will be base + growth · its multiplier. Now it is `totals`."""

    base: ByReceiver
    growth: ByReceiver
    totals: ByReceiver
    power_slope: Float[Tensor, "realisation 1"]
    """What the whole objective gains from a share more power."""
    reward_slope: Float[Tensor, "realisation 1"]
    """The same, without the constraints."""


class PowerStep(NamedTuple):
    """The new powers are `step` times what each beam gains. Without this limit, that is `gain`."""

    allocation: Allocation
    step: ByColumn
    gain: ByColumn
    power_slope: Float[Tensor, "realisation 1"]
    reward_slope: Float[Tensor, "realisation 1"]


class Limit(Term):
    """Something that a design must meet, and that counts in "QoS met"."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For the list of those that miss it."""

    @abstractmethod
    def margin(self, signal: Signal) -> ByReceiver:
        """It is met where this is not negative."""

    @abstractmethod
    def first_multipliers(self, signal: Signal) -> Tensor: ...

    @abstractmethod
    def at_multipliers(self, multipliers: Tensor) -> Service:
        """The term in the Lagrangian."""

    @abstractmethod
    def stepped_multipliers(
        self, power: PowerStep, multipliers: Tensor, steps: Any
    ) -> tuple[Tensor, ByColumn]:
        """The multipliers that hold after a power step, and what each beam gains by them."""

    def damped(self, old: Tensor, new: Tensor, strength: Tensor | float) -> Tensor:
        """The multipliers that the next layer gets."""
        return new * soft_ratio(old, new, strength)

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """What a search adds to the objective, to choose between designs."""
        return torch.zeros_like(utility)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """As a share of the utility. If it is small, other starts are unlikely to do better."""
        return torch.full_like(utility, torch.inf)


@dataclass(frozen=True)
class Constraint(Limit):
    """Each receiver's total, the sum of `measure` over its ratios, should reach its level."""

    receivers: Users
    measure: Utility
    levels: Float[Tensor, "receiver"]
    safety: Margin

    @property
    def name(self) -> str:
        return self.receivers.name

    def rows(self, layout: Layout) -> slice:
        return self.receivers.rows(layout)

    def totals(self, signal: Signal | Allocation) -> ByReceiver:
        return self.receivers.summed(self.measure.value(self.receivers.ratios(signal)).sum(1))

    def required(self, signal: Signal) -> Tensor:
        """The levels, raised by a margin for the errors that the design allows for."""

        def variance() -> ByReceiver:
            slopes = self.measure.slope(self.receivers.ratios(signal))
            return self.receivers.summed(self.receivers.total_variance(signal, slopes))

        return self.safety.raised(self.levels, self.totals(signal), variance)

    def margin(self, signal: Signal) -> ByReceiver:
        """How far each receiver is above its level, eq. (13d)."""
        return self.totals(signal) - self.required(signal)

    def worst(self, signal: Signal) -> ByRealisation:
        """The least total over its level."""
        return (self.totals(signal) / self.required(signal)).amin(1)

    def at_multipliers(self, multipliers: ByReceiver) -> Service:
        return Service(self.receivers, self.measure, self.receivers.repeated(multipliers)[:, None])

    @abstractmethod
    def multipliers(self, signal: Signal) -> ByReceiver:
        """The derivative of `value` in each total."""

    def slope(self, signal: Signal) -> Received:
        return self.at_multipliers(self.multipliers(signal)).slope(signal)

    def ear_slope(self, signal: Signal) -> Tensor | None:
        return self.at_multipliers(self.multipliers(signal)).ear_slope(signal)

    def curvature(self, signal: Signal) -> Tensor:
        return self.at_multipliers(self.multipliers(signal)).curvature(signal)

    def first_multipliers(self, signal: Signal) -> ByReceiver:
        return torch.zeros_like(self.totals(signal))

    def stepped_multipliers(
        self, power: PowerStep, multipliers: Tensor, steps: Any
    ) -> tuple[Tensor, ByColumn]:
        """The forecast has `measure` replaced by its tangent."""
        allocation = power.allocation
        slopes = self.measure.slope(ratios := self.receivers.ratios(allocation))
        base, growth = self.receivers.forecast(
            allocation, power.step, power.gain, slopes, multipliers
        )
        base = base + (self.measure.value(ratios) - slopes * ratios).sum(1)
        base, growth = map(self.receivers.summed, (base, growth))
        forecast = Forecast(base, growth + SMALL, self.totals(allocation), *power[3:])
        multipliers = self.next_multipliers(allocation.gains.before, forecast, steps)
        return multipliers, self.at_multipliers(multipliers).gain(allocation)

    @abstractmethod
    def next_multipliers(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """The multipliers that hold after a power step. `steps` are those of the layer."""


@dataclass(frozen=True)
class Reported(Constraint):
    """Levels that are only reported, and play no part in the design."""

    def value(self, signal: Signal) -> ByRealisation:
        return self.multipliers(signal).sum(1)

    def multipliers(self, signal: Signal) -> ByReceiver:
        return self.first_multipliers(signal)

    def next_multipliers(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        return self.multipliers(before)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        return torch.zeros_like(utility)


def barrier(margin: Tensor, weight: float, floor: float) -> Tensor:
    """weight · ln(margin). Below the floor it continues along its tangent."""
    return weight * (margin.clamp_min(floor).log() + (margin - floor).clamp_max(0) / floor)


@dataclass(frozen=True)
class Barrier(Constraint):
    weight: float
    floor: float

    def value(self, signal: Signal) -> ByRealisation:
        return barrier(self.margin(signal), self.weight, self.floor).sum(1)

    def multipliers(self, signal: Signal) -> ByReceiver:
        return self.weight / self.margin(signal).clamp_min(self.floor)

    def next_multipliers(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """Eq. (11) of docs/structured.md: multiplier · margin = weight, within a limit.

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
        """The levels at their multipliers, and more if one of them is missed."""
        share = (self.multipliers(signal) * self.levels).sum(1) / (utility.abs() + TINY)
        return torch.where(self.margin(signal).amin(1) >= 0, share, share + 2 * SACRIFICE)
