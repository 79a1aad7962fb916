"""The utility of the users, or of the targets: the two sums of eq. (13a)."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_isac.problem.signal import Allocation, Layout, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, Marginal, Term
from unfolded_isac.problem.terms.receivers import Users
from unfolded_isac.problem.utility import Utility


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
