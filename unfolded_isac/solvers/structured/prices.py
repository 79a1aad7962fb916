"""The quadratic model of the objective that the element step and the precoder both maximise."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.layered import State

MAX_STIFFNESS = 1e4
"""Limits a receiver's curvature times its gain, so that single precision can invert the model."""
SMALL = TINY**0.5
"""Like `TINY`, for quantities that are squared later."""


@dataclass(frozen=True)
class Priced(State):
    """A design, and what one more unit of each total under a barrier is worth.

    In the whitened beams X and the received signals Y, the model is

        2 Re⟨target, Y⟩ - Σ curvature · |Y|² - ‖X‖².

    It has the gradient of the objective after the projection (24), divided by the price of power.
    That division makes it free of the scale of the channels, the power and the utility.
    """

    qos_price: Float[Tensor, "realisation constraint"]
    feed_prices: Float[Tensor, "realisation chain"] | None
    last_changes: Parameters
    remainders: Parameters
    """For an element with a few states: how far its steps have moved it past its state."""

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor]:
        return self.point.slopes(self.qos_price)

    @cached_property
    def power_price(self) -> Float[Tensor, "realisation"]:
        """λ: the rate at which the objective grows with the power."""
        point, (by_signal, by_echo) = self.point, self._slopes
        heard = point.received_power[:, :, point.problem.targets].sum(-1)
        earned = (by_signal * point.sinr).sum((1, 2)) + (by_echo * heard).sum((1, 2))
        return (earned + position_earning(point.problem)) / point.problem.power + SMALL

    @cached_property
    def _slope(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        return torch.cat(self._slopes, -1) / self.power_price[:, None, None]

    @cached_property
    def curvature(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        """For a user, the price of interference. For a target, the bend of its utility."""
        point = self.point
        bend = point.problem.objective.function.elasticity(point.target_snr)
        curvature = self._slope * torch.cat([point.sinr, bend], -1)
        if point.problem.objective.position_weight:
            curvature = torch.cat([curvature, *[torch.zeros_like(bend)] * 3], -1)
        gain = abs2(point.aperture.whitened).sum(-1)
        return curvature / (curvature * gain / MAX_STIFFNESS).clamp_min(1)

    @cached_property
    def target(self) -> Complex[Tensor, "realisation subcarrier receiver column"]:
        """A user wants its own column, and a target wants all."""
        point, mask = self.point, self.point.wanted_mask
        wanted = torch.cat([mask, mask.new_ones(point.problem.system.num_targets, mask.shape[1])])
        rows = slice(0, len(wanted))
        weight = (self._slope + self.curvature[:, :, rows])[..., None] * wanted
        scale = 0.5 / self.power_price[:, None, None, None]
        return point.with_position(weight * point.received[:, :, rows], scale)

    @cached_property
    def element_model(self) -> tuple[Tensor, Tensor]:
        """For a change δ of one element's response, the model is 2 Re(conj(gain) δ) - cost |δ|².

        Both are [realisation, subcarrier, element]. The cost is the share of a chain's beam that
        the change would radiate. Interference adds no cost here, because the precoder that follows
        the step removes it.
        """
        point, aperture, problem = self.point, self.point.aperture, self.point.problem
        gain = point.weight_gradient(self.target - self.curvature[..., None] * point.received)
        cost = self._power_cost
        if problem.budget.counts_radiation:
            gain = gain - cost.flatten(-2) * aperture.weights
        if problem.heeded:
            stray = self._stray_cost()
            gain, cost = gain - stray.flatten(-2) * aperture.weights, cost + stray
        return aperture.pulled_back(gain), (cost * aperture.line.sensitivity).flatten(-2)

    @cached_property
    def _power_cost(self) -> Float[Tensor, "realisation subcarrier chain position"]:
        per_radiated = self.point.chain_spending / (self.point.aperture.chain_gain + TINY)
        return self.point.problem.waveguide_gain * per_radiated[..., None]

    def _stray_cost(self) -> Float[Tensor, "realisation subcarrier chain position"]:
        """What a larger |weight|² costs through errors, whose interference no precoder removes."""
        point, aperture, problem = self.point, self.point.aperture, self.point.problem
        assert problem.heeded
        others = (abs2(point.precoder)[:, :, None] * (1 - point.wanted_mask[:, None])).sum(-1)
        price = (self._slope[:, :, problem.users] * point.sinr)[..., None] * others
        by_channel = problem.heeded.channel * (problem.mean_gain[:, :, problem.users] * price).sum(
            2
        )
        cost = by_channel[..., None] * problem.waveguide_gain
        if not problem.heeded.resonance:
            return cost
        heard = (price[..., None] * problem.coupling_gain[:, :, problem.users]).sum(2)
        heard = heard + 2 * self._power_cost  # What is scattered is lost to its own user too.
        # A resonator's slip grows as |q|⁴.
        return cost + 2 * heard * aperture.slip / (abs2(aperture.line.weights) + TINY)


def position_earning(problem: Problem) -> float:
    """What the position term gains for each share of more power. A bound falls as its root."""
    return problem.objective.position_weight * problem.system.num_targets / (2 * math.log(2))
