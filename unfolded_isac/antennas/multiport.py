"""Any antenna, from the S-parameters at its feeds and at its elements."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.antennas.base import ByElement, Scene, Transfer
from unfolded_isac.antennas.network import Network, Wiring
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.operations import abs2
from unfolded_isac.physics.system import System


@dataclass(frozen=True)
class Multiport(Network):
    """a_T = (diag(1/Γ) - S_TT)⁻¹ S_TF a_F, and a receiver gets H a.

    F are the `feed_ports` and T all others, counted from 0. An element's response is its reflection
    Γ. `mismatch` is the reflection of each port's reference, in the element's own reference.
    """

    matrix: Complex[Tensor, "subcarrier port port"] = field(init=False, repr=False, compare=False)
    feed_ports: tuple[int, ...] = field(init=False, repr=False, compare=False)
    reference_ohm: Float[np.ndarray, "subcarrier element"] = field(
        init=False, repr=False, compare=False
    )
    mismatch: Float[Tensor, "subcarrier element"] = field(init=False, repr=False, compare=False)

    is_physical = True
    elements_are_weights = False
    traced = ("feed_ports", "tuned_ports", "interaction", "inputs", "mismatch")

    @property
    def tuned_ports(self) -> tuple[int, ...]:
        return tuple(x for x in range(self.matrix.shape[-1]) if x not in self.feed_ports)

    @property
    def interaction(self) -> Tensor:  # type: ignore[override]
        return self.matrix[:, self.tuned_ports][..., self.tuned_ports]

    @property
    def inputs(self) -> Tensor:
        return self.matrix[:, self.tuned_ports][..., self.feed_ports]

    def holding(self, element: ElementModel, system: System) -> ElementModel:
        return element.in_array(system).at_port()

    def sizes(self, system: System, element: ElementModel) -> tuple[int, int]:
        return len(self.feed_ports), system.num_elements - len(self.feed_ports)

    def arranged(self, settings: Tensor, chains: int) -> Tensor:
        return settings

    def scattering(self, responses: ByElement, scene: Scene) -> tuple[ByElement, Tensor]:
        inverse = 1 / (1 - self.mismatch * responses)
        return (responses - self.mismatch) * inverse, (1 - self.mismatch**2) * inverse**2

    def wiring(self, scene: Scene) -> Wiring:
        tuned, fed = (_taken(scene.channels, -1, x) for x in (self.tuned_ports, self.feed_ports))
        return Wiring(self.inputs, tuned, fed)

    def transfer_of(self, waves: Transfer) -> Transfer:
        chains = len(self.feed_ports)
        own = torch.eye(chains).to(waves.device, waves.dtype).expand(*waves.shape[:2], -1, -1)
        order = np.argsort([*self.feed_ports, *self.tuned_ports])
        return _taken(torch.cat([own, waves], 2), 2, tuple(order.tolist()))

    def radiated(self, sent: Tensor) -> Tensor:
        """‖a‖² - ‖Sa‖², which includes the losses of the structure."""
        leaving = torch.einsum("mnk,rmkc->rmnc", self.matrix, sent)
        return (abs2(sent) - abs2(leaving)).sum((2, 3))

    def power_form(self, scene: Scene) -> Tensor:
        """What the structure takes, what the feeds get back, and the least that elements absorb."""
        peak, mismatch = scene.element.peak(scene.frequencies)[:, None], self.mismatch.abs()
        highest = ((peak + mismatch) / (1 + peak * mismatch)).nan_to_num(1.0)
        diagonal = torch.ones_like(self.matrix[:, 0].real)
        diagonal[:, self.tuned_ports] = highest.clamp_min(1e-3) ** -2
        to_elements = self.matrix[:, self.tuned_ports]
        return torch.diag_embed(diagonal) - to_elements.mH @ to_elements

    def stored(self, system: System) -> dict[str, Any]:
        references = self.reference_ohm
        return {
            "scattering": self.matrix.numpy(force=True),
            "feed_ports": np.array(self.feed_ports),
            "reference_ohm": references if np.ptp(references) else references.flat[0],
        }


def _taken(values: Tensor, axis: int, places: tuple[int, ...]) -> Tensor:
    shape = [1] * values.ndim
    shape[axis] = len(places)
    index = torch.tensor(places, device=values.device).view(shape)
    shape = list(values.shape)
    shape[axis] = len(places)
    return values.gather(axis, index.expand(shape))
