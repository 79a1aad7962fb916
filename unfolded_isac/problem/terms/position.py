"""The reward for locating the targets."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.problem.fisher import Fisher, derivative_rows
from unfolded_isac.problem.signal import Allocation, Layout, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Marginal, Term


@dataclass(frozen=True)
class Position(Term):
    """-weight · Σ log₂(position bound in metres). Its receivers are the targets' derivatives."""

    weight: float

    _follows_conventions = True

    def channels(self, problem: Any) -> Tensor:
        return derivative_rows(problem)[0]

    def rows(self, layout: Layout) -> slice:
        return slice(layout.num_users, layout.rows_of(self).stop)

    def value(self, signal: Signal) -> ByRealisation:
        return -self.weight / 2 * signal.fisher.variance.log2().sum(1)

    def slope(self, signal: Signal) -> Received:
        return self._in_rows(signal, signal.fisher.gradient())

    def ear_slope(self, signal: Signal) -> Tensor:
        assert signal.ears is not None
        receive_channel, heard = (signal.for_locating(x) for x in (signal.ears, signal.received))
        return self._in_rows(
            signal, Fisher.two_way(receive_channel, heard, signal.layout.echo_energy).gradient()
        )

    def _in_rows(self, signal: Signal, gradient: Tensor) -> Tensor:
        """The clutter's rows lie between, and play no part."""
        layout, half = signal.layout, self.weight / 2 * gradient
        if not layout.num_clutter:
            return half
        nothing = half.new_zeros(*half.shape[:2], layout.num_clutter, half.shape[3])
        return torch.cat(
            [half[:, :, : layout.num_targets], nothing, half[:, :, layout.num_targets :]], 2
        )

    def curvature(self, signal: Signal) -> Tensor:
        return torch.zeros_like(signal.power[:, :, self.rows(signal.layout), 0])

    def power_slope(self, signal: Signal) -> ByRealisation:
        """A bound falls as the root of the power."""
        targets = torch.full_like(signal.fisher.variance[:, 0], signal.layout.num_targets)
        return targets * self.weight / (2 * math.log(2))

    def marginal(self, allocation: Allocation) -> Marginal:
        before, unit = allocation.gains.before, allocation.gains.unit
        gain = self.weight * before.fisher.worth(unit.for_locating(unit.received))
        return Marginal(gain, None, self.power_slope(before))
