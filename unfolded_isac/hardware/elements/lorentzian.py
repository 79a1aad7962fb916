"""The frequency-selective Lorentzian element."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.hardware.elements.base import SEARCH_STATES, ElementModel, Parameters

# Sharper resonances make the landscape rough, and gradient ascent ends far lower.
START_DAMPING = 0.1
# The |q| / F of the strongest element of an aimed beam. A higher peak leaves more room to turn
# an element down, and less to bring its phase near 0 or π.
AIM_PEAK = 8.0
# An element that should be off is parked this far below the peak.
AIM_FLOOR = 0.02
# The state search stays near the carrier, however wide the ranges are.
SEARCH_BAND = (0.7, 1.3)
SEARCH_DAMPINGS = (0.005, 0.06)


@dataclass(frozen=True)
class Lorentzian(ElementModel):
    r"""The paper's element, eq. (2): a resonator whose resonance and damping are both tuned.

    .. math:: q = \frac{F f^2}{f_R^2 - f^2 - j \kappa f}

    The paper asks only for positive values. But its gradient drives the damping to zero, so both
    parameters have a range here.

    Args:
        resonance_range: The lowest and highest resonance f_R, as multiples of the carrier.
        damping_range: The lowest and highest damping κ, as multiples of the carrier.
        oscillator_strength: The factor F.
    """

    resonance_range: tuple[float, float] = (0.8, 1.2)
    damping_range: tuple[float, float] = (0.005, 0.2)
    oscillator_strength: float = 1.0

    kind = "lorentzian"
    names = ("resonance", "damping")
    first_steps = (0.01, 0.001)

    def __post_init__(self) -> None:
        hint = "It is [low, high] in multiples of the carrier."
        for name, (low, high) in zip(self.names, self.ranges, strict=True):
            check_range(f"hardware.{name}_range", low, 1e-4, 10, hint)
            check_range(f"hardware.{name}_range", high, low, 10, hint)
        check_range("hardware.oscillator_strength", self.oscillator_strength, 1e-3, 1e3)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return self.resonance_range, self.damping_range

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        resonance, damping = parameters
        # Real arithmetic, because PyTorch's complex division is several times slower.
        detuning = (resonance - frequency) * (resonance + frequency)
        loss = damping * frequency
        scale = self.oscillator_strength * frequency**2 / (detuning**2 + loss**2)
        return torch.complex(detuning * scale, loss * scale)

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        """b of Theorem 1 and p of Theorem 2, written with q²."""
        strength = self.oscillator_strength * frequency
        factor = parameters[0] * (-2 / (strength * frequency)) if block == 0 else 1j / strength
        return weights * weights * factor

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        low, high = frequencies.min(), frequencies.max()
        resonance = low + (high - low) * spread
        return self.clamp(0, resonance), self.clamp(1, torch.full_like(spread, START_DAMPING))

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters:
        """At one frequency q reaches the upper half plane: project on it, then invert eq. (2)."""
        real, imag = wanted.real, wanted.imag.clamp_min(0)
        real = torch.copysign(real.abs().clamp_min(AIM_FLOOR), real)
        scale = frequency / (AIM_PEAK * (real**2 + imag**2))
        resonance = (frequency * (frequency + real * scale)).clamp_min(0).sqrt()
        return self.clamp(0, resonance), self.clamp(1, imag * scale)

    def states(self) -> Parameters:
        """Resonances over the range, each with a sharp and a broad damping."""
        low, high = (min(max(x, SEARCH_BAND[0]), SEARCH_BAND[1]) for x in self.resonance_range)
        resonance = self.clamp(0, torch.linspace(low, high, SEARCH_STATES, dtype=torch.float64))
        damping = self.clamp(1, torch.tensor(SEARCH_DAMPINGS, dtype=torch.float64))
        return torch.cartesian_prod(resonance, damping).unbind(1)

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        return {
            f"{name}_hz": values.cpu().double() * carrier_hz
            for name, values in zip(self.names, parameters, strict=True)
        }

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        parameters = tuple(settings[f"{name}_hz"] / carrier_hz for name in self.names)
        for name, values, (low, high) in zip(self.names, parameters, self.ranges, strict=True):
            for edge in (values.min().item(), values.max().item()):
                limits = (low * carrier_hz * (1 - 1e-6), high * carrier_hz * (1 + 1e-6))
                if not limits[0] <= edge * carrier_hz <= limits[1]:
                    raise InputError(
                        f"{name}_hz reaches {edge * carrier_hz:g}, outside the hardware's tuning "
                        f"range of {low * carrier_hz:g} to {high * carrier_hz:g}."
                    )
        return parameters

    def peak(self, frequency: Tensor) -> Tensor:
        return self.oscillator_strength * frequency / self.damping_range[0]

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return 1j * (guide_damping / self.oscillator_strength / frequency)

    def least_damping(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return torch.full_like(frequency, self.damping_range[0])

    def check_passive(
        self,
        frequency: Tensor,
        guide_damping: float,
        air_damping: float,
        setting: str = "hardware.damping_range",
    ) -> None:
        least, needed = self.damping_range[0], guide_damping + air_damping
        if least < needed * (1 - 1e-9):
            raise InputError(
                f"{setting} allows a damping of {least:g}, but a passive element on feed=loaded "
                f"or feed=coupled needs at least feed.guide_damping + feed.air_damping = "
                f"{needed:g}. Raise it, or use hardware=varactor."
            )
