"""The frequency-flat element, as ideal hardware and as an approximation of real hardware."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.hardware.elements.base import SEARCH_STATES, ElementModel, Parameters
from unfolded_isac.hardware.elements.lorentzian import Lorentzian


@dataclass(frozen=True)
class Flat(ElementModel):
    r"""An element whose weight is the same at every frequency. No resonator is like this.

    .. math:: q = \frac{j + e^{j \varphi}}{2}

    Its parameter is the phase φ, in radians.
    """

    kind = "flat"
    names = ("phase",)
    first_steps = (0.3,)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((-math.inf, math.inf),)

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        (phase,) = parameters
        weights = torch.complex(phase.cos(), 1 + phase.sin()) / 2
        return weights.expand(torch.broadcast_shapes(phase.shape, frequency.shape))

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return 1j * weights + 0.5

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        """Within 45° of the peak, where the Lorentzian start lies at the carrier."""
        return (math.pi * spread,)

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters:
        """The nearest point of the circle."""
        return ((wanted - 0.5j).angle(),)

    def states(self) -> Parameters:
        return (torch.arange(SEARCH_STATES, dtype=torch.float64) * (2 * math.pi / SEARCH_STATES),)

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        return {"phase_rad": parameters[0].remainder(2 * math.pi)}

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        return (settings["phase_rad"],)

    def peak(self, frequency: Tensor) -> Tensor:
        return torch.ones_like(frequency)


@dataclass(frozen=True)
class FlatDeployed(Lorentzian):
    """Lorentzian hardware whose designer took the elements to be `Flat`.

    At the carrier, Lorentzian elements of one damping κ trace the flat model's circle, scaled by
    F/κ. Each is tuned to its flat weight there, as far as the resonance range allows.

    Args:
        damping: κ, as a multiple of the carrier. The default did best on validation channels.
        resonance_range, damping_range, oscillator_strength: As in `Lorentzian`.
    """

    damping: float = 0.1

    kind = "flat_deployed"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("hardware.damping", self.damping, *self.damping_range)

    @property
    def assumed(self) -> ElementModel:
        return Flat()

    def deploy(self, parameters: Parameters) -> Parameters:
        (phase,) = parameters
        detuning = self.damping * torch.tan(math.pi / 4 - phase / 2)  # κ · Re(1/q)
        resonance = self.clamp(0, (1 + detuning).clamp_min(0).sqrt())
        return resonance, torch.full_like(phase, self.damping)

    def check_passive(self, frequency: Tensor, *_: Any, **__: Any) -> None:
        raise InputError(
            "feed=loaded and feed=coupled cannot carry hardware=flat_deployed: use varactor."
        )
