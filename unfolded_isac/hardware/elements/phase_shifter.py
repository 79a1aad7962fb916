"""The usual alternative to a DMA: a splitter, and a phase shifter at each element."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.channels.system import System
from unfolded_isac.common.classes import behaves_as, with_attributes
from unfolded_isac.common.errors import check_range
from unfolded_isac.hardware.elements.base import (
    MAX_BITS,
    SEARCH_STATES,
    ElementModel,
    Groups,
    Parameters,
    Quantiser,
)

TURN = 2 * math.pi


@dataclass(frozen=True)
class PhaseShifter(ElementModel):
    r"""A phase shifter on each element, behind a splitter for each row.

    .. math:: q = 10^{-L/20} \, e^{j \varphi} / \sqrt{N/C}

    N/C is the number of elements in a row. On a `MultiportFeed` there is no splitter, and each
    port reflects with this loss and phase: an ideal reconfigurable surface.

    Args:
        bits: With n bits, the phase φ has only 2ⁿ values.
        loss_db: The loss L, in dB.
        groups: As in `Varactor`.
    """

    bits: int | None = None
    loss_db: float = 0.0
    groups: Groups | None = field(default=None, kw_only=True)
    amplitude: float = field(default=1.0, init=False, repr=False)

    kind = "phase_shifter"
    names = ("phase",)
    first_steps = (0.3,)
    has_microstrip = False
    usual_budget = "fed"

    def __post_init__(self) -> None:
        check_range("hardware.loss_db", self.loss_db, 0, 60, "A loss is positive.")
        if self.bits is not None:
            check_range("hardware.bits", self.bits, 1, MAX_BITS)

    @property
    def quantiser(self) -> Quantiser | None:
        return None if self.bits is None else Cyclic(0.0, TURN * (1 - 0.5**self.bits), 2**self.bits)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((-math.inf, math.inf),)

    @property
    def assumed(self) -> ElementModel:
        return self if self.bits is None else with_attributes(self, bits=None)

    def in_array(self, system: System) -> "PhaseShifter":
        amplitude = 10 ** (-self.loss_db / 20) / math.sqrt(system.elements_per_microstrip)
        plain = (
            PhaseShifter(self.bits, self.loss_db, groups=self.groups)
            if behaves_as(self, Reflector)
            else self
        )
        return with_attributes(plain, amplitude=amplitude)

    def at_port(self) -> ElementModel:
        if not behaves_as(self, PhaseShifter):  # It has a response of its own.
            return self
        return with_attributes(
            Reflector(self.bits, self.loss_db, groups=self.groups),
            amplitude=10 ** (-self.loss_db / 20),
        )

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        (phase,) = parameters
        weights = self.amplitude * torch.complex(phase.cos(), phase.sin())
        return weights.expand(torch.broadcast_shapes(phase.shape, frequency.shape))

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return 1j * weights

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        return (TURN * spread,)

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters:
        return (wanted.angle(),)

    def states(self) -> Parameters:
        count = min(2 ** (self.bits or MAX_BITS), SEARCH_STATES)
        return (torch.arange(count, dtype=torch.float64) * (TURN / count),)

    def peak(self, frequency: Tensor) -> Tensor:
        return torch.full_like(frequency, self.amplitude)

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        settings = {"phase_rad": parameters[0].remainder(TURN)}
        return (
            {**settings, "state": self.quantiser.index(parameters[0])}
            if self.quantiser
            else settings
        )

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        if self.quantiser and "phase_rad" not in settings:
            return (self.quantiser.value(settings["state"]),)
        return ((settings["phase_rad"] + 1e-5).remainder(TURN) - 1e-5,)

    def labels(self, carrier_hz: float) -> list[str]:
        count = 2**self.bits if self.bits else 0
        return [f"{360 * state / count:g}°" for state in range(count)]


@dataclass(frozen=True)
class Reflector(PhaseShifter):
    """A phase shifter at a port: the reflection 10^(-loss_db/20) exp(jφ), for exp(+jωt)."""

    time_sign = 1
    is_reflection = refers_to_port = True

    def stored(self) -> dict[str, Any]:
        return {"reflection_magnitude": self.amplitude}


@dataclass(frozen=True)
class Cyclic(Quantiser):
    """The first state follows the last."""

    def _rounded(self, values: Tensor) -> Tensor:
        steps = (values / self.step).round()
        return steps - self.count * (steps / self.count).floor()

    def remainder(self, values: Tensor) -> Tensor:
        return values - self.step * (values / self.step).round()
