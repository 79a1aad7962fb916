"""The utility of the users and of the targets: the two sums of eq. (13a).

`Users` and `Targets` say how each ratio follows from Y, and from the beams' powers. Their methods
take `weights`: what the objective gains from one more unit of each ratio.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.problem.signal import Allocation, ByColumn, Layout, Received, Signal, own_columns
from unfolded_isac.problem.terms.base import ByRealisation, Marginal, Term
from unfolded_isac.problem.utility import Utility


@dataclass(frozen=True)
class Users:
    """A user gains from its own column, and loses from the others.

    It has a ratio and a column for each of its `streams`.
    """

    streams: int = 1

    name = "users"

    def summed(self, by_ratio: Tensor) -> Tensor:
        """From values [realisation, ratio] to each receiver's sum."""
        return by_ratio if self.streams == 1 else by_ratio.unflatten(1, (-1, self.streams)).sum(2)

    def repeated(self, by_receiver: Tensor) -> Tensor:
        """From values [realisation, receiver] to those of each ratio."""
        if self.streams == 1:
            return by_receiver
        return by_receiver[:, :, None].expand(-1, -1, self.streams).flatten(1)

    def rows(self, layout: Layout) -> slice:
        return layout.users

    def ratios(self, signal: Signal | Allocation) -> Tensor:
        return signal.sinr

    def total_variance(self, signal: Signal, slopes: Tensor) -> Tensor:
        """Of Σ slopes · ratio under errors, to first order in the fluctuation of each |Y|²."""
        of_power, users = _variance_of_power(signal, signal.layout.users), signal.layout.num_users
        of_disturbance = (of_power * signal._unwanted).sum(-1)
        each, weights = own_columns(of_power, users), slopes / signal.disturbance
        found = (weights**2 * (each + signal.sinr**2 * of_disturbance)).sum(1)
        if (error := signal.layout.gain_error) is None:
            return found
        return found + 2 * error * (weights * signal.sinr).sum(1) ** 2

    def slope(self, signal: Signal, weights: Tensor) -> Received:
        return weights[..., None] * signal._sinr_slope

    def ear_slope(self, signal: Signal, weights: Tensor) -> Tensor | None:
        return None

    def curvature(self, signal: Signal, weights: Tensor, elasticity: Tensor) -> Tensor:
        """The weight of interference."""
        return weights / signal.disturbance * signal.sinr

    def nulls(self, signal: Signal, weights: Tensor) -> Tensor | None:
        return None

    def power_slope(self, signal: Signal | Allocation, weights: Tensor) -> ByRealisation:
        return (weights / signal.disturbance * signal.sinr).sum((1, 2))

    def gain(self, allocation: Allocation, weights: Tensor) -> ByColumn:
        """From more power in each beam. The radar's columns come first."""
        own, targets = weights * allocation.sinr_per_power, allocation.layout.num_targets
        return torch.cat([own.new_zeros(*own.shape[:2], targets), own], -1)

    def marginal(self, allocation: Allocation, weights: Tensor) -> Marginal:
        interference_weights = weights / allocation.disturbance * allocation.sinr
        loss = (interference_weights[..., None] * allocation.gains.leak).sum(2)
        return Marginal(self.gain(allocation, weights), loss, interference_weights.sum((1, 2)))

    def forecast(
        self,
        allocation: Allocation,
        step: ByColumn,
        gain: ByColumn,
        slopes: Tensor,
        multipliers: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Σ slopes · ratio is base + growth · multiplier, at the powers step · (gain + its own)."""
        own, per_power = (
            slice(-allocation.layout.num_users, None),
            slopes * allocation.sinr_per_power,
        )
        response = step[..., own] * allocation.layout.subbands.mean(per_power)
        return (response * gain[..., own]).sum(1), (response * per_power).sum(1)


@dataclass(frozen=True)
class Targets(Users):
    """A target gains from every column, and loses from all that reaches the clutter."""

    name = "targets"

    def rows(self, layout: Layout) -> slice:
        return layout.echoing

    def ratios(self, signal: Signal | Allocation) -> Tensor:
        return signal.target_snr

    def total_variance(self, signal: Signal, slopes: Tensor) -> Tensor:
        weights = slopes * signal.echoes.gain
        return (weights**2 * _variance_of_power(signal, signal.layout.targets).sum(-1)).sum(1)

    def slope(self, signal: Signal, weights: Tensor) -> Received:
        by_power = _with_clutter(signal, weights * signal.echoes.gain, -weights)
        return by_power[..., None] * signal.received[:, :, signal.layout.echoing]

    def ear_slope(self, signal: Signal, weights: Tensor) -> Tensor:
        return signal.echoes.receive_gradient(weights * signal.illumination)

    def curvature(self, signal: Signal, weights: Tensor, elasticity: Tensor) -> Tensor:
        """The bend of the utility, and the cost of lighting the clutter."""
        return _with_clutter(signal, weights * signal.echoes.gain * elasticity, weights)

    def nulls(self, signal: Signal, weights: Tensor) -> Tensor | None:
        if not signal.layout.num_clutter:
            return None
        held = signal.echoes.harm(weights.abs() * signal.illumination)
        held = held if signal.ears is None else held + signal.echoes.strength
        return torch.cat([torch.zeros_like(signal.target_snr), held], 2)

    def power_slope(self, signal: Signal | Allocation, weights: Tensor) -> ByRealisation:
        gain, echoes = (weights * signal.target_snr).sum((1, 2)), signal.echoes
        if echoes.lit is None:
            return gain
        return gain - (echoes.harm(weights * signal.illumination) * echoes.lit).sum((1, 2))

    def gain(self, allocation: Allocation, weights: Tensor) -> ByColumn:
        return (weights[..., None] * allocation.echo).sum(2)

    def marginal(self, allocation: Allocation, weights: Tensor) -> Marginal:
        layout, loss = allocation.layout, None
        if layout.num_clutter:
            harm = allocation.echoes.harm(weights * allocation.illumination)
            loss = (harm[..., None] * allocation.gains.unit.power[:, :, layout.clutter]).sum(2)
        return Marginal(self.gain(allocation, weights), loss, self.power_slope(allocation, weights))

    def forecast(
        self,
        allocation: Allocation,
        step: ByColumn,
        gain: ByColumn,
        slopes: Tensor,
        multipliers: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Targets share beams, so each multiplier moves as if the others moved with it."""
        echo = slopes[..., None] * allocation.echo
        response = step[:, :, None] * allocation.layout.subbands.mean(echo)
        growth = (response * echo.sum(2, keepdim=True)).sum((1, 3))
        gain = gain + (multipliers[:, None, :, None] * echo).sum(2)
        return (response * gain[:, :, None]).sum((1, 3)) - growth * multipliers, growth


def _variance_of_power(signal: Signal, rows: slice) -> Tensor:
    error = signal.error_power[:, :, rows]
    return error * (2 * signal.power[:, :, rows] + error)


def _with_clutter(signal: Signal, of_targets: Tensor, weights: Tensor) -> Tensor:
    """The targets' rows, and after them what each scatterer takes of the weighted ratios."""
    if not signal.layout.num_clutter:
        return of_targets
    return torch.cat([of_targets, signal.echoes.harm(weights * signal.illumination)], 2)


@dataclass(frozen=True)
class Service(Term):
    """Σ weight · u(ratio), over subcarriers and receivers. `weights` broadcast to the ratios."""

    receivers: Users
    utility: Utility
    weights: Tensor

    def rows(self, layout: Layout) -> slice:
        return self.receivers.rows(layout)

    def value(self, signal: Signal) -> ByRealisation:
        return (self.weights * self.utility.value(self.receivers.ratios(signal))).sum((1, 2))

    def by_ratio(self, signal: Signal | Allocation) -> Tensor:
        return self.weights * self.utility.slope(self.receivers.ratios(signal))

    def slope(self, signal: Signal) -> Received:
        return self.receivers.slope(signal, self.by_ratio(signal))

    def ear_slope(self, signal: Signal) -> Tensor | None:
        return self.receivers.ear_slope(signal, self.by_ratio(signal))

    def curvature(self, signal: Signal) -> Tensor:
        elasticity = self.utility.elasticity(self.receivers.ratios(signal))
        return self.receivers.curvature(signal, self.by_ratio(signal), elasticity)

    def nulls(self, signal: Signal, power_price: ByRealisation) -> Tensor | None:
        return self.receivers.nulls(signal, self.by_ratio(signal) / power_price[:, None, None])

    def power_slope(self, signal: Signal) -> ByRealisation:
        return self.receivers.power_slope(signal, self.by_ratio(signal))

    def gain(self, allocation: Allocation) -> Tensor:
        return self.receivers.gain(allocation, self.by_ratio(allocation))

    def marginal(self, allocation: Allocation) -> Marginal:
        return self.receivers.marginal(allocation, self.by_ratio(allocation))
