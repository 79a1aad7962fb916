"""Minimum levels for the users, or for the targets. Each kind has a rule for its prices.

A price is a Lagrange multiplier: what one more unit of a receiver's total is worth.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.physics.operations import SMALL, soft_ratio
from unfolded_isac.problem.signal import Allocation, ByColumn, Layout, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Term
from unfolded_isac.problem.terms.receivers import Users
from unfolded_isac.problem.terms.service import Service
from unfolded_isac.problem.uncertainty import Margin
from unfolded_isac.problem.utility import Utility

ByReceiver = Float[Tensor, "realisation receiver"]


class Forecast(NamedTuple):
    """After a power step, each total will be base + growth · its price. Now it is `totals`."""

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
    def first_prices(self, signal: Signal) -> Tensor: ...

    @abstractmethod
    def at_prices(self, prices: Tensor) -> Service:
        """The term in the Lagrangian."""

    @abstractmethod
    def repriced(self, power: PowerStep, prices: Tensor, steps: Any) -> tuple[Tensor, ByColumn]:
        """The prices that hold after a power step, and what each beam gains by them."""

    def damped(self, old: Tensor, new: Tensor, strength: Tensor) -> Tensor:
        """The prices that the next layer gets."""
        return new * soft_ratio(old, new, strength)

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """What a search adds to the objective, to choose between designs."""
        return torch.zeros_like(utility)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        """As a share of the utility. If it is small, other starts are unlikely to do better."""
        return torch.full_like(utility, torch.inf)


@dataclass(frozen=True)
class Constraint(Limit):
    """Each receiver's total, the sum of `measure` over its subcarriers, should reach its level."""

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
        return self.measure.value(self.receivers.ratios(signal)).sum(1)

    def required(self, signal: Signal) -> Tensor:
        """The levels, raised by a margin for the errors that the design allows for."""

        def variance() -> ByReceiver:
            slopes = self.measure.slope(self.receivers.ratios(signal))
            return self.receivers.total_variance(signal, slopes)

        return self.safety.raised(self.levels, self.totals(signal), variance)

    def margin(self, signal: Signal) -> ByReceiver:
        """How far each receiver is above its level, eq. (13d)."""
        return self.totals(signal) - self.required(signal)

    def worst(self, signal: Signal) -> ByRealisation:
        """The least total over its level."""
        return (self.totals(signal) / self.required(signal)).amin(1)

    def at_prices(self, prices: ByReceiver) -> Service:
        return Service(self.receivers, self.measure, prices[:, None])

    @abstractmethod
    def prices(self, signal: Signal) -> ByReceiver:
        """The derivative of `value` in each total."""

    def slope(self, signal: Signal) -> Received:
        return self.at_prices(self.prices(signal)).slope(signal)

    def ear_slope(self, signal: Signal) -> Tensor | None:
        return self.at_prices(self.prices(signal)).ear_slope(signal)

    def curvature(self, signal: Signal) -> Tensor:
        return self.at_prices(self.prices(signal)).curvature(signal)

    def first_prices(self, signal: Signal) -> ByReceiver:
        return torch.zeros_like(self.totals(signal))

    def repriced(self, power: PowerStep, prices: Tensor, steps: Any) -> tuple[Tensor, ByColumn]:
        """The forecast has `measure` replaced by its tangent."""
        allocation = power.allocation
        slopes = self.measure.slope(ratios := self.receivers.ratios(allocation))
        base, growth = self.receivers.forecast(allocation, power.step, power.gain, slopes, prices)
        base = base + (self.measure.value(ratios) - slopes * ratios).sum(1)
        forecast = Forecast(base, growth + SMALL, self.totals(allocation), *power[3:])
        prices = self.next_prices(allocation.gains.before, forecast, steps)
        return prices, self.at_prices(prices).gain(allocation)

    @abstractmethod
    def next_prices(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        """The prices that hold after a power step. `steps` are those of the layer."""


@dataclass(frozen=True)
class Reported(Constraint):
    """Levels that are only reported, and play no part in the design."""

    def value(self, signal: Signal) -> ByRealisation:
        return self.prices(signal).sum(1)

    def prices(self, signal: Signal) -> ByReceiver:
        return self.first_prices(signal)

    def next_prices(self, before: Signal, forecast: Forecast, steps: Any) -> ByReceiver:
        return self.prices(before)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        return torch.zeros_like(utility)
