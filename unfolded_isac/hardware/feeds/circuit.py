"""Antennas in which every element acts on every other: one linear system for each subcarrier.

Element n scatters s_n, and the waves that the elements send are σ = (diag(1/s) - G)⁻¹ B. G is
symmetric, so one factorisation serves the feeds and the receivers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import abs2, solve_circuit
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.hardware.feeds.base import (
    Antenna,
    Aperture,
    ByChain,
    ByElement,
    Channel,
    DenseAperture,
    Scene,
    Transfer,
)

MAX_ELEMENTS = 1024
MAX_MATRIX_ENTRIES = 2**25
_LEAST_SCATTERING = 1e-9
"""An element that scatters nothing is taken to scatter this, so that 1/s is finite."""


def check_size(name: str, elements: int, subcarriers: int) -> None:
    if elements > MAX_ELEMENTS:
        raise InputError(
            f"{name} takes at most {MAX_ELEMENTS:,} elements, and this has {elements:,}."
        )
    if subcarriers * elements**2 > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{name} takes at most {MAX_MATRIX_ENTRIES // elements**2} subcarriers for "
            f"{elements:,} elements, and this has {subcarriers}."
        )


class Wiring(NamedTuple):
    """The effective channel is `direct` + `outputs` · σ. `inputs` is B."""

    inputs: Complex[Tensor, "subcarrier element chain"]
    outputs: Complex[Tensor, "realisation subcarrier receiver element"]
    direct: Channel | None


class Circuit(Antenna, ABC):
    interaction: Complex[Tensor, "subcarrier element element"]
    """G."""

    @abstractmethod
    def scattering(self, responses: ByElement, scene: Scene) -> tuple[ByElement, Tensor]:
        """s, and ∂s/∂q."""

    @abstractmethod
    def wiring(self, scene: Scene) -> Wiring: ...

    @abstractmethod
    def transfer_of(self, waves: Transfer) -> Transfer:
        """From σ."""

    @abstractmethod
    def power_form(self, scene: Scene) -> Complex[Tensor, "subcarrier element element"]:
        """Q, such that every design is fed at least xᴴQx."""

    @property
    def output_gain(self) -> float:
        """|x / σ|² of one element."""
        return 1.0

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return CircuitAperture(scene, parameters, self)

    def bounding_channels(self, scene: Scene) -> Tensor:
        """The channels times Q^(-1/2). Data that is not quite passive has no such bound."""
        channels, found = scene.channels.cpu().to(torch.cdouble), []
        for subcarrier, form in enumerate(self.power_form(scene)):
            values, vectors = torch.linalg.eigh(form.cpu().to(torch.cdouble))
            if values[0] < 1e-5 * values[-1]:
                return torch.full_like(scene.channels, torch.inf)
            found.append(channels[:, subcarrier] @ vectors * values.rsqrt())
        return torch.stack(found, 1).to(scene.channels)


@dataclass(frozen=True)
class CircuitAperture(DenseAperture):
    circuit: Circuit

    @property
    def _inverse_scattering(self) -> ByElement:
        s = self.circuit.scattering(self.responses, self.scene)[0]
        return 1 / torch.where(abs2(s.detach()) < _LEAST_SCATTERING**2, _LEAST_SCATTERING, s)

    @cached_property
    def solved(self) -> Complex[Tensor, "realisation subcarrier element side"]:
        """σ for each feed, and then for each receiver as if it sent."""
        inputs, outputs, _ = self.circuit.wiring(self.scene)
        sides = torch.cat([inputs.expand(outputs.shape[0], -1, -1, -1), outputs.mT], -1)
        return solve_circuit(self._inverse_scattering, self.circuit.interaction, sides)

    @property
    def _from_feeds(self) -> Transfer:
        return self.solved[..., : self.scene.num_chains]

    @property
    def _from_receivers(self) -> Complex[Tensor, "realisation subcarrier element receiver"]:
        return self.solved[..., self.scene.num_chains :]

    @property
    def transfer(self) -> Transfer:
        return self.circuit.transfer_of(self._from_feeds)

    @cached_property
    def channel(self) -> Channel:
        _, outputs, direct = self.circuit.wiring(self.scene)
        scattered = outputs @ self._from_feeds
        return scattered if direct is None else direct + scattered

    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        """The budget is on the fed power, so a gain has no cost."""
        both = ((self._from_feeds @ by_channel.mH) * self._from_receivers).sum(-1)
        slope = self.circuit.scattering(self.responses, self.scene)[1]
        return (both * self._inverse_scattering**2 * slope).conj()

    @property
    def drive_gain(self) -> Tensor:
        slope = self.circuit.scattering(self.responses, self.scene)[1]
        each = abs2(self._inverse_scattering * slope) * self.circuit.output_gain
        return abs2(self._from_feeds) * each[..., None]

    @property
    def reception(self) -> Tensor:
        each = abs2(self._inverse_scattering) / self.circuit.output_gain
        return (abs2(self._from_receivers) * each[..., None]).mT
