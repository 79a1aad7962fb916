"""The loaded line, with elements that also couple through the air."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.element_pattern import coupling_by_offset, for_each_pair, pattern_of
from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.feeds.base import Antenna, ByElement, Scene, Transfer
from unfolded_isac.hardware.feeds.circuit import Circuit, Wiring, check_size
from unfolded_isac.hardware.feeds.loaded import LoadedFeed


@dataclass(frozen=True)
class CoupledFeed(Circuit, LoadedFeed):
    r"""A `LoadedFeed` whose elements also couple through the air.

    .. math:: \sigma = \left(\operatorname{diag}(1/s) - E
        - \frac{\kappa_a}{\kappa_g} (A - I)\right)^{-1} h

    The coupling matrix A follows from the elements' pattern and places.

    Args:
        guide_damping, air_damping: As in `LoadedFeed`.
        aware: If it is false, solvers design for the loaded line, and are scored with coupling.
    """

    aware: bool = True
    interaction: Tensor = field(init=False, repr=False, compare=False)
    far_field: Tensor = field(init=False, repr=False, compare=False)
    """Re A."""

    kind = "coupled"
    budgets = ("fed", "per_feed")
    traced = ("guide_damping", "air_damping", "interaction")

    def fitted(self, channels: Channels, element: ElementModel, waveguide: Tensor) -> Antenna:
        system = channels.system
        check_size("feed=coupled", system.num_elements, system.num_subcarriers)
        if channels.pattern is None:
            raise InputError(
                "feed=coupled needs the pattern of the elements that the channels are for: set "
                "channels.pattern to dipole or cosine."
            )
        super().fitted(channels, element, waveguide)
        pattern = pattern_of(channels.pattern, channels.pattern_exponent)
        air = coupling_by_offset(system, channels.frequencies_hz, pattern)
        by_offset = (air if channels.time_sign > 0 else air.conj()) * (
            self.air_damping / self.guide_damping
        )
        by_offset[:, 0] += waveguide[:, : system.elements_per_microstrip].numpy(force=True)
        by_offset[:, 0, 0] = 0

        def pairs(values: np.ndarray, like: Tensor) -> Tensor:
            rounded = values.astype(like.cpu().numpy().dtype)
            return torch.from_numpy(np.ascontiguousarray(for_each_pair(rounded))).to(like.device)

        matrices = {
            "interaction": pairs(by_offset, waveguide),
            "far_field": pairs(air.real, waveguide.real),
        }
        return with_attributes(self, **matrices)

    def _on_subcarriers(self, places: Tensor) -> Antenna:
        return with_attributes(
            self, interaction=self.interaction[places], far_field=self.far_field[places]
        )

    def assumed(self) -> Antenna:
        return self if self.aware else LoadedFeed(self.guide_damping, self.air_damping)

    def sketch(self) -> Antenna | None:
        return LoadedFeed(self.guide_damping, self.air_damping) if self.aware else None

    def scattering(self, responses: ByElement, scene: Scene) -> tuple[ByElement, Tensor]:
        slope = scene.element.scattering(scene.frequencies, self.guide_damping)[:, None]
        return responses * slope, slope

    def wiring(self, scene: Scene) -> Wiring:
        return Wiring(scene.feed_waves, scene.channels * self.to_radiated, None)

    @property
    def output_gain(self) -> float:
        return self.to_radiated**2

    def transfer_of(self, waves: Transfer) -> Transfer:
        return waves * self.to_radiated

    def radiated(self, sent: Tensor) -> Tensor:
        parts = torch.cat([sent.real, sent.imag], -1)
        return (parts * torch.einsum("mnk,rmkc->rmnc", self.far_field, parts)).sum((2, 3))

    def power_form(self, scene: Scene) -> Tensor:
        """The far field, and the least that the elements lose as heat."""
        least = scene.element.least_damping(scene.frequencies, self.guide_damping)
        ohmic = (least - self.guide_damping - self.air_damping) / self.air_damping
        return self.far_field + ohmic[:, None, None] * torch.eye(scene.num_elements).to(ohmic)
