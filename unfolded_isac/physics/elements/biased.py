"""A diode that follows a data sheet's capacitance against the bias."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.physics.elements.diode import SeriesDiode
from unfolded_isac.settings.building import with_attributes
from unfolded_isac.settings.errors import InputError

SEGMENTS = 1024
_ROUNDING = 1e-3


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
