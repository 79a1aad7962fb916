"""The fully digital array."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.hardware.elements.base import ElementModel, Parameters


@dataclass(frozen=True)
class Digital(ElementModel):
    """A fully digital array: each element has its own radio chain, and the weight 1.

    It has no microstrip and nothing to tune.
    """

    kind = "digital"
    names = ()
    first_steps = ()
    chain_per_element = True

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ()

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        return torch.complex(torch.ones_like(frequency), torch.zeros_like(frequency))

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        return ()

    def states(self) -> Parameters:
        return ()

    def peak(self, frequency: Tensor) -> Tensor:
        return torch.ones_like(frequency)
