"""An element in the other time convention than its own."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import ElementModel, Parameters


@dataclass(frozen=True)
class Mirrored:
    """The hardware with every phasor conjugated. All else is the hardware's own."""

    hardware: ElementModel

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        return torch.conj_physical(self.hardware.response(parameters, frequency))

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return self.hardware.derivative(block, parameters, frequency, weights.conj()).conj()

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters | None:
        return self.hardware.aim(torch.conj_physical(wanted), frequency)

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return self.hardware.scattering(frequency, guide_damping).conj()

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "hardware"), name)
