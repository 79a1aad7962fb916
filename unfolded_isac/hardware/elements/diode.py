"""A varactor diode at a port of an antenna: over a range, or on a data sheet's curve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.common.classes import behaves_as, with_attributes
from unfolded_isac.common.errors import InputError, check_range, naming
from unfolded_isac.hardware.elements.base import (
    MAX_BITS,
    SEARCH_STATES,
    ElementModel,
    Groups,
    Parameters,
    Quantiser,
)
from unfolded_isac.io.diode_curve import read_curve

SEGMENTS = 1024
_ROUNDING = 1e-3


@dataclass(frozen=True)
class SeriesDiode(ElementModel):
    """R, L and C in series. The response is the reflection Γ = (Z - Z₀) / (Z + Z₀) at 50 Ω.

    The parameter runs from 0 at the lowest capacitance to 1 at the highest. With `bits`, there are
    2ⁿ evenly spaced capacitances, ends included.
    """

    capacitance_range_f: tuple[float, float] = (0.08e-12, 0.6e-12)
    resistance_ohm: float = 2.0
    inductance_h: float = 1.5e-9
    bits: int | None = None
    groups: Groups | None = field(default=None, kw_only=True)
    carrier_hz: float = field(default=0.0, init=False, repr=False)

    kind = "diode"
    names = ("capacitance",)
    first_steps = (0.03,)
    is_physical = is_rugged = is_reflection = needs_ports = True
    reference_ohm = 50.0

    def __post_init__(self) -> None:
        (low, high), name = self.capacitance_range_f, "hardware.capacitance_range_f"
        hint = "It is [low, high] in farads: write 0.5 pF as 0.5e-12."
        check_range(name, low, 1e-17, 1e-7, hint)
        check_range(name, high, low * (1 + 1e-6), 1e-7, hint)
        check_range("hardware.resistance_ohm", self.resistance_ohm, 0, 1e6, "A diode is passive.")
        check_range("hardware.inductance_h", self.inductance_h, 0, 1e-5, "It is in henries.")
        if self.bits is not None:
            check_range("hardware.bits", self.bits, 1, MAX_BITS)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((0.0, 1.0),)

    @property
    def quantiser(self) -> Quantiser | None:
        return None if self.bits is None else Quantiser(0.0, 1.0, 2**self.bits)

    @property
    def assumed(self) -> ElementModel:
        return self if self.bits is None else with_attributes(self, bits=None)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> "SeriesDiode":
        return with_attributes(self, carrier_hz=carrier_hz)

    def _capacitance(self, place: Any) -> Any:
        low, high = self.capacitance_range_f
        return low + (high - low) * place

    def _slope(self, place: Any) -> Any:
        """Of `_capacitance`."""
        return self.capacitance_range_f[1] - self.capacitance_range_f[0]

    def _place_of(self, capacitance: Tensor) -> Tensor:
        low, high = self.capacitance_range_f
        return (capacitance - low) / (high - low)

    def _capacitive(self, place: Any, frequency: Any) -> Any:
        """1 / ωC, over the reference."""
        return 1 / (
            2
            * math.pi
            * self.reference_ohm
            * self.carrier_hz
            * self._capacitance(place)
            * frequency
        )

    def _reactance(self, place: Any, frequency: Any) -> Any:
        """Over the reference, for exp(-jωt)."""
        inductive = 2 * math.pi * self.carrier_hz * self.inductance_h / self.reference_ohm
        return self._capacitive(place, frequency) - inductive * frequency

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        real, imag = (
            1 + self.resistance_ohm / self.reference_ohm,
            self._reactance(parameters[0], frequency),
        )
        scale = 2 / (real**2 + imag**2)
        return torch.complex(1 - real * scale, imag * scale)

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        (place,) = parameters
        fall = self._capacitive(place, frequency) * (self._slope(place) / self._capacitance(place))
        return (1 - weights) ** 2 * (-0.5j * fall)

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        """Evenly spread in the phase of Γ at the carrier."""
        first, last = (self._reactance(spread.new_full((), x), 1.0) for x in (0, 1))
        angles = [torch.complex(torch.ones_like(x), x).angle() for x in (first, last)]
        reactance = (angles[0] + (angles[1] - angles[0]) * spread).tan()
        capacitive = self._capacitive(zero := spread.new_zeros(()), 1.0)
        capacitance = self._capacitance(zero) * (capacitive / (capacitive + reactance - first))
        return (self.clamp(0, self._place_of(capacitance)),)

    def states(self) -> Parameters:
        if self.quantiser and self.quantiser.count <= 2 * SEARCH_STATES:
            return (self.quantiser.sample(self.quantiser.count),)
        spread = torch.linspace(0, 1, 2 * SEARCH_STATES, dtype=torch.float64)
        return self.deploy(self.start(spread, spread))

    def peak(self, frequency: Tensor) -> Tensor:
        """|Γ| grows with the reactance, so it is highest at an end of the range."""
        ends = (self.response((frequency.new_full((), x),), frequency).abs() for x in (0, 1))
        return torch.maximum(*ends)

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        settings = {"capacitance_f": self._capacitance(parameters[0].cpu().double())}
        return (
            {**settings, "state": self.quantiser.index(parameters[0])}
            if self.quantiser
            else settings
        )

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        if self.quantiser and "capacitance_f" not in settings:
            return (self.quantiser.value(settings["state"]),)
        (low, high), place = self.capacitance_range_f, self._place_of(settings["capacitance_f"])
        if place.min() < -1e-6 or place.max() > 1 + 1e-6:
            raise InputError(f"capacitance_f leaves hardware.capacitance_range_f, {[low, high]}.")
        return (self.clamp(0, place),)

    def labels(self, carrier_hz: float) -> list[str]:
        places = self.quantiser.sample(self.quantiser.count).tolist() if self.quantiser else []
        return [f"{1e12 * self._capacitance(place):.6g} pF" for place in places]

    def stored(self) -> dict[str, Any]:
        names = ("capacitance_range_f", "resistance_ohm", "inductance_h")
        return {name: np.array(getattr(self, name)) for name in names}


@dataclass(frozen=True)
class BiasedDiode(SeriesDiode):
    """The parameter runs from 0 at the lowest voltage to 1 at the highest, and so do the `bits`.

    `capacitances` are at evenly spaced voltages, in picofarads. `places` is their inverse, at even
    steps of the logarithm from the first capacitance to the last.
    """

    bias_range_v: tuple[float, float] = field(default=(0.0, 1.0), init=False)
    capacitances: Tensor = field(init=False, repr=False, compare=False)
    places: Tensor = field(init=False, repr=False, compare=False)

    def on_curve(self, volts: np.ndarray, farads: np.ndarray) -> Any:
        """Between the points, the logarithm of the capacitance is a monotone cubic."""
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        even = np.linspace(0, 1, SEGMENTS + 1)
        levels = PchipInterpolator(volts, np.log(farads * 1e12))(volts[0] + np.ptp(volts) * even)
        places = np.interp(even, (levels - levels[0]) / (levels[-1] - levels[0]), even)
        tables = {"capacitances": torch.tensor(levels).exp(), "places": torch.tensor(places)}
        return with_attributes(self, bias_range_v=tuple(volts[[0, -1]].tolist()), **tables)

    def sampled(self, frequencies: Tensor) -> "BiasedDiode":
        tables = {x: getattr(self, x).to(frequencies) for x in ("capacitances", "places")}
        return with_attributes(self, **tables)

    def _capacitance(self, place: Any) -> Any:
        return 1e-12 * _looked_up(self.capacitances, place)[0]

    def _slope(self, place: Any) -> Any:
        return 1e-12 * _looked_up(self.capacitances, place)[1]

    def _place_of(self, capacitance: Tensor) -> Tensor:
        first, last = (self.capacitances[x].to(capacitance) for x in (0, -1))
        return _looked_up(self.places, (1e12 * capacitance / first).log() / (last / first).log())[0]

    def _volts(self, place: Any) -> Any:
        low, high = self.bias_range_v
        return low + (high - low) * place

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        volts = self._volts(parameters[0].cpu().double())
        return {"bias_v": volts, **super().export(parameters, carrier_hz)}

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        low, high = self.bias_range_v
        if "bias_v" in settings or not settings:
            name, place = "bias_v", (settings["bias_v"] - low) / (high - low)
        elif "capacitance_f" in settings:
            name, place = "capacitance_f", self._place_of(settings["capacitance_f"])
        else:
            return super().imported(settings, carrier_hz)
        if not ((place > -_ROUNDING) & (place < 1 + _ROUNDING)).all():
            raise InputError(
                f"{name} leaves hardware.curve, which runs from {low:g} to {high:g} V."
            )
        return (self.clamp(0, place),)

    def labels(self, carrier_hz: float) -> list[str]:
        places = self.quantiser.sample(self.quantiser.count).tolist() if self.quantiser else []
        return [f"{self._volts(place):.6g} V" for place in places]

    def stored(self) -> dict[str, Any]:
        ends = 1e-12 * np.sort(self.capacitances[[0, -1]].numpy())
        return {
            **super().stored(),
            "capacitance_range_f": ends,
            "bias_range_v": np.array(self.bias_range_v),
        }


def _looked_up(table: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
    """The value on straight lines between its entries, which span 0 to 1; and the slope."""
    table, position = table.to(place), place * SEGMENTS
    below = position.detach().floor().clamp(0, SEGMENTS - 1)
    rises = table[1:] - table[:-1]
    low, rise = (x.gather(0, below.long().reshape(-1)).view(place.shape) for x in (table, rises))
    return low + rise * (position - below), rise * SEGMENTS


@dataclass(frozen=True)
class Diode(SeriesDiode):
    r"""A varactor diode at a port of a `MultiportFeed`: R, L and C in series.

    .. math:: \Gamma = \frac{Z - Z_0}{Z + Z_0}, \qquad Z = R + j \omega L + \frac{1}{j \omega C}

    Args:
        capacitance_range_f: The lowest and highest capacitance in farads, if there is no curve.
        resistance_ohm: R, in ohms.
        inductance_h: L, in henries.
        bits: With n bits, the converter has 2ⁿ even steps, from the curve's lowest voltage to its
            highest. Without a curve, they are steps of the capacitance.
        groups: Lists of ports that share one bias line, counted from 1.
        curve: The path of a text table of the capacitance against the bias.
    """

    curve: str | None = field(default=None, kw_only=True)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> Any:
        if self.curve is None or isinstance(self, BiasedDiode):
            return super().fitted(carrier_hz, frequencies_hz)
        if tuple(self.capacitance_range_f) != SeriesDiode.capacitance_range_f:
            raise InputError("hardware.curve takes the place of capacitance_range_f: set only one.")
        if not behaves_as(self, Diode):
            raise InputError(f"hardware.curve does not apply to {type(self).__name__}.")
        with naming(f"hardware.curve {self.curve}"):
            points = read_curve(Path(self.curve).expanduser())
        settings = {x.name: getattr(self, x.name) for x in fields(self) if x.init}
        return _OnCurve(**settings).on_curve(*points).fitted(carrier_hz, frequencies_hz)

    @property
    def account(self) -> str:
        return ""


@dataclass(frozen=True)
class _OnCurve(Diode, BiasedDiode):
    @property
    def account(self) -> str:
        ends = zip(self.capacitances[[0, -1]].tolist(), self.bias_range_v, strict=True)
        return (
            f"Read {self.curve}: " + ", and ".join(f"{c:.3g} pF at {v:g} V" for c, v in ends) + "."
        )
