"""The quadratic model of the objective that the element step and the precoder both maximise."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements import Parameters
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.solvers.layered import State

MAX_STIFFNESS = 1e4
"""Limits a receiver's curvature times its gain, so that single precision can invert the model."""
SMALL = TINY**0.5
"""Like `TINY`, for quantities that are squared later."""


@dataclass(frozen=True)
class Priced(State):
    """A design, and what one more unit of each user's total SINR is worth beside its utility.

    In the whitened beams X and the received signals Y, the model is

        2 Re⟨target, Y⟩ - Σ curvature · |Y|² - ‖X‖².

    It has the gradient of the objective after the projection (24), divided by the price of power.
    That division makes it free of the scale of the channels, the power and the utility.
    """

    qos_price: Float[Tensor, "realisation user"]
    last_changes: Parameters

    @cached_property
    def _signal_slope(self) -> Float[Tensor, "realisation subcarrier user"]:
        point, objective = self.point, self.point.problem.objective
        slope = objective.weight * objective.function.slope(point.sinr) + self.qos_price[:, None]
        return slope / point.disturbance

    @cached_property
    def power_price(self) -> Float[Tensor, "realisation"]:
        """λ: the rate at which the objective grows with the power."""
        point = self.point
        heard = point.received_power[:, :, -1].sum(-1)
        users = (self._signal_slope * point.sinr).sum((1, 2))
        return (users + (point.radar_slope * heard).sum(1)) / point.problem.power + SMALL

    @cached_property
    def _slope(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        slopes = torch.cat([self._signal_slope, self.point.radar_slope[..., None]], -1)
        return slopes / self.power_price[:, None, None]

    @cached_property
    def curvature(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        """For a user, the price of interference. For the radar, the bend of its utility."""
        point = self.point
        bend = point.problem.objective.function.elasticity(point.radar_snr)
        curvature = self._slope * torch.cat([point.sinr, bend[..., None]], -1)
        gain = abs2(point.aperture.whitened).sum(-1)
        return curvature / (curvature * gain / MAX_STIFFNESS).clamp_min(1)

    @cached_property
    def target(self) -> Complex[Tensor, "realisation subcarrier receiver column"]:
        """A user wants its own column, and the radar wants all."""
        mask = self.point.wanted_mask
        wanted = torch.cat([mask, torch.ones_like(mask[:1])])
        return ((self._slope + self.curvature)[..., None] * wanted) * self.point.received

    @cached_property
    def weight_model(self) -> tuple[Tensor, Tensor]:
        """The model in one element's weight q alone is 2 Re(conj(pull) · q) - cost · |q|².

        Both are [realisation, subcarrier, element]. The cost is the radiated power. Interference
        adds no cost here, because the precoder that follows the step removes it.
        """
        point = self.point
        pull = point.weight_gradient(self.target - self.curvature[..., None] * point.received)
        return pull, (point.problem.waveguide_gain * point.chain_power[..., None]).flatten(-2)
