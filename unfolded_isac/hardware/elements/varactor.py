"""The element with one knob: a varactor moves the resonance, and the damping is fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.hardware.elements.base import (
    MAX_BITS,
    SEARCH_STATES,
    ElementModel,
    Groups,
    Parameters,
    Quantiser,
)
from unfolded_isac.hardware.elements.lorentzian import Lorentzian


@dataclass(frozen=True)
class Varactor(ElementModel):
    """A `Lorentzian` element of a fixed damping. One bias moves its resonance.

    Args:
        resonance_range: The lowest and highest resonance, as multiples of the carrier.
        damping: The damping, as a multiple of the carrier.
        bits: With n bits, it has only 2ⁿ evenly spaced resonances, ends included.
        groups: Lists of elements that share one bias. They are counted from 1, microstrip by
            microstrip. In a `Design`, a group has the setting of its first element.
    """

    resonance_range: tuple[float, float] = (0.9, 1.1)
    damping: float = 0.025
    bits: int | None = None
    groups: Groups | None = field(default=None, kw_only=True)

    kind = "varactor"
    names = ("resonance",)
    first_steps = (0.01,)
    is_physical = is_rugged = True
    traced = ("resonance_range", "damping", "bits", "resonator")

    def __post_init__(self) -> None:
        check_range("hardware.damping", self.damping, 1e-4, 10, "It is a multiple of the carrier.")
        low, high = self.resonator.resonance_range
        if self.bits is not None:
            check_range("hardware.bits", self.bits, 1, MAX_BITS)
            if low == high:
                raise InputError("hardware.bits needs a hardware.resonance_range with two ends.")

    @cached_property
    def resonator(self) -> Lorentzian:
        return Lorentzian(self.resonance_range, (self.damping, self.damping))

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return (self.resonance_range,)

    @cached_property
    def quantiser(self) -> Quantiser | None:
        return None if self.bits is None else Quantiser(*self.resonance_range, 2**self.bits)

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        return self.resonator.response((parameters[0], self.damping), frequency)  # type: ignore[arg-type]

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return self.resonator.derivative(block, parameters, frequency, weights)

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        return self.resonator.start(spread, frequencies)[:1]

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters:
        """At one frequency q traces a circle through 0: take its nearest point."""
        across, up = wanted.real, wanted.imag - 0.5
        detuning = across / ((across**2 + up**2).sqrt() + up + 1e-6)  # Re(1/q), in units of κ/f
        square = frequency * (frequency + self.damping * detuning)
        return (self.clamp(0, square.clamp_min(0).sqrt()),)

    def states(self) -> Parameters:
        quantiser = self.quantiser or Quantiser(*self.resonance_range, 2 * SEARCH_STATES)
        return (quantiser.sample(2 * SEARCH_STATES),)

    def peak(self, frequency: Tensor) -> Tensor:
        return self.resonator.peak(frequency)

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return self.resonator.scattering(frequency, guide_damping)

    def least_damping(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return self.resonator.least_damping(frequency, guide_damping)

    def check_passive(self, frequency: Tensor, guide_damping: float, air_damping: float) -> None:
        self.resonator.check_passive(frequency, guide_damping, air_damping, "hardware.damping")

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        damping = torch.full(parameters[0].shape, self.damping, dtype=torch.float64)
        settings = self.resonator.export((parameters[0], damping), carrier_hz)
        return (
            {**settings, "state": self.quantiser.index(parameters[0])}
            if self.quantiser
            else settings
        )

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        if self.quantiser and "resonance_hz" not in settings:
            return (self.quantiser.value(settings["state"]),)
        damping = torch.full_like(settings["resonance_hz"], self.damping * carrier_hz)
        return self.resonator.imported({"damping_hz": damping, **settings}, carrier_hz)[:1]

    def labels(self, carrier_hz: float) -> list[str]:
        resonances = self.quantiser.sample(self.quantiser.count).tolist() if self.quantiser else []
        return [f"{resonance * carrier_hz / 1e9:.6g} GHz" for resonance in resonances]

    @property
    def assumed(self) -> ElementModel:
        return self if self.bits is None else replace(self, bits=None)
