"""The paper's feed: an element takes nothing from the wave that passes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.common.operations import abs2, sum_product
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.hardware.feeds.base import (
    Antenna,
    Aperture,
    ByChain,
    ByElement,
    Channel,
    Precoder,
    Scene,
    Transfer,
)

ByPosition = Complex[Tensor, "realisation subcarrier chain position"]


@dataclass(frozen=True)
class IdealFeed(Antenna):
    """The paper's microstrip: every element sees the wave of eq. (1), whatever the others do.

    An element takes nothing from that wave. So the array can radiate more than it is fed.
    """

    kind = "ideal"
    is_passive = False
    budgets: ClassVar[tuple[str, ...]] = ("radiated", "fed", "per_feed")

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return LineAperture(scene, parameters)

    def highest_gain(self, scene: Scene) -> float:
        peak = scene.element.peak(scene.frequencies)
        return float((scene.waveguide_gain.sum(-1).amax(-1) * peak**2).max())


@dataclass(frozen=True)
class LineAperture(Aperture):
    """Each element radiates h · `weights` from its own feed, so all costs are linear in them.

    That product is a fixed factor times the element's `amplitudes`. Here the factor is h.
    """

    @property
    def amplitudes(self) -> ByPosition:
        return self.scene.by_chain(self.responses)

    @property
    def paths(self) -> Complex[Tensor, "realisation subcarrier receiver chain position"]:
        """What a receiver gets for a unit amplitude."""
        return self.scene.paths

    @property
    def unit_power(self) -> Float[Tensor, "subcarrier chain position"] | float:
        """What a unit amplitude radiates."""
        return self.scene.waveguide_gain

    def pulled_back(self, by_amplitudes: ByPosition) -> ByPosition:
        """The gradient in the responses, from that in the amplitudes."""
        return by_amplitudes

    @property
    def drive_gain(self) -> Float[Tensor, "*realisation subcarrier chain position"]:
        """|U|², from an element's own feed."""
        return self.scene.waveguide_gain

    @property
    def weights(self) -> ByElement:
        return self.amplitudes.flatten(-2)

    @property
    def transfer(self) -> Transfer:
        return self.weights[..., None] * self.scene.feed_waves

    @cached_property
    def channel(self) -> Channel:
        return sum_product(self.paths, self.amplitudes[:, :, None], -1)

    @cached_property
    def chain_gain(self) -> ByChain:
        return (self.unit_power * abs2(self.amplitudes)).sum(-1)

    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        gradient = sum_product(self.paths, by_channel.conj()[..., None], 2).conj()
        if gain_cost is not None:
            gradient = gradient - self.unit_power * gain_cost[..., None] * self.amplitudes
        return self.pulled_back(gradient).flatten(-2)

    def excitation(self, chain_power: ByChain) -> Tensor:
        return (self.drive_gain * chain_power[..., None]).flatten(-2)

    def collected(self, values: Tensor) -> Tensor:
        return (self.scene.by_chain(values) * self.drive_gain.unsqueeze(-3)).sum(-1)

    def sent(self, precoder: Precoder) -> Tensor:
        sending = self.scene.by_chain(self.scene.waveguide * self.weights)
        return (sending[..., None] * precoder[:, :, :, None]).flatten(2, 3)

    def radiated(self, precoder: Precoder) -> Tensor:
        """‖HQW‖², eq. (13b)."""
        return (self.chain_gain * abs2(precoder).sum(-1)).sum(-1)

    def stored(self) -> dict[str, torch.Tensor]:
        return {"element_weights": self.weights}
