"""The element whose weights are looked up."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.errors import InputError, naming
from unfolded_isac.physics.elements.base import SEARCH_STATES, ElementModel, Parameters
from unfolded_isac.physics.elements.ladder import Ladder
from unfolded_isac.physics.elements.table.data import PASSIVITY_SLACK, Curve, in_order
from unfolded_isac.physics.elements.table.delimited import delimited_curves
from unfolded_isac.physics.elements.table.touchstone import SUFFIX, touchstone_curves

_EDGE = 1e-6
"""A band may pass the table's ends by this share, for rounding."""


@dataclass(frozen=True)
class Table(ElementModel):
    """A text table, or a folder of Touchstone files. `state` names the variable that is swept.

    Its parameter runs from 0 at the first state to 1 at the last. The weight is linear between
    the table's frequencies, and between states for the solvers that design as if it were smooth.
    """

    path: str
    state: str | None = None
    curves: tuple[Curve, ...] = field(default=(), init=False, repr=False, compare=False)
    carrier_hz: float = field(default=0.0, init=False, repr=False)
    digest: str = field(default="", init=False, repr=False)
    is_smooth: bool = field(default=False, init=False, repr=False)

    names = ("state",)
    first_steps = (0.05,)
    is_physical = is_rugged = True

    def _with(self, **values: Any) -> "Table":
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> "Table":
        """Reads the file, unless this table holds it already."""
        with naming(f"hardware.path {self.path}"):
            curves = self.curves or tuple(in_order(self._read()))
            for curve in curves:
                _check_band(curve, frequencies_hz)
        numbers = b"".join(x.frequencies_hz.tobytes() + x.weights.tobytes() for x in curves)
        return self._with(
            curves=curves, carrier_hz=carrier_hz, digest=hashlib.sha256(numbers).hexdigest()
        )

    def _read(self) -> list[Curve]:
        path = Path(self.path).expanduser()
        if not path.exists():
            raise InputError("it does not exist.")
        if SUFFIX.fullmatch(path.suffix):
            raise InputError(
                "a Touchstone file holds one state: name the folder that has them all."
            )
        return (touchstone_curves if path.is_dir() else delimited_curves)(path, self.state)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((0.0, 1.0),)

    @property
    def ladder(self) -> Ladder | None:
        return None if self.is_smooth else Ladder(0, 1, len(self.curves))

    def weights_at(self, frequency: Tensor) -> Tensor:
        """Every state's weight, on a new last axis, for exp(-jωt) like eq. (2)."""
        hertz = frequency.cpu().double().numpy() * self.carrier_hz
        weights = np.stack([np.interp(hertz, x.frequencies_hz, x.weights) for x in self.curves], -1)
        return torch.tensor(
            weights.conj(), dtype=frequency.dtype.to_complex(), device=frequency.device
        )

    def _segment(self, parameters: Parameters, frequency: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weight of the state below, the rise to the next state, and the share of it."""
        table, place = self.weights_at(frequency), parameters[0] * (len(self.curves) - 1)
        below = (place.detach() + 1e-3).floor().clamp(0, len(self.curves) - 1)
        rises = table.diff(dim=-1)
        shape = torch.broadcast_shapes(place.shape, frequency.shape)
        index = below.long().expand(shape)[..., None]
        weight, rise = (
            values.expand(*shape, -1).gather(-1, index)[..., 0]
            for values in (table, torch.cat([rises, rises[..., -1:]], -1))
        )
        return weight, rise, place - below

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        weight, rise, along = self._segment(parameters, frequency)
        return weight + rise * along

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return self._segment(parameters, frequency)[1] * (len(self.curves) - 1)

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        return (spread,)

    def states(self) -> Parameters:
        return (Ladder(0, 1, len(self.curves)).sample(2 * SEARCH_STATES),)

    def peak(self, frequency: Tensor) -> Tensor:
        return self.weights_at(frequency).abs().amax(-1)

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return torch.complex(torch.ones_like(frequency), torch.zeros_like(frequency))

    def check_passive(self, frequency: Tensor, guide_damping: float, air_damping: float) -> None:
        s = self.weights_at(frequency).T
        given_out = abs(1 + s) ** 2 + abs(s) ** 2 * (1 + 2 * air_damping / guide_damping)
        if given_out.max() > 1 + PASSIVITY_SLACK:
            worst = self.curves[given_out.amax(1).argmax()]
            raise InputError(
                f"hardware.path: on feed=loaded, state {worst.label} "
                f"would give out {given_out.max():.3g} times the power that it takes. The table "
                "must hold S21 - 1 of a passive cell, and feed.air_damping / feed.guide_damping "
                "must not be higher than the cell's."
            )

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        return {"state": Ladder(0, 1, len(self.curves)).index(parameters[0])}

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        return (Ladder(0, 1, len(self.curves)).value(settings["state"]),)

    def labels(self, carrier_hz: float) -> list[str]:
        return [curve.label for curve in self.curves]

    @property
    def assumed(self) -> ElementModel:
        return self if self.is_smooth else self._with(is_smooth=True)


def _check_band(curve: Curve, band: np.ndarray) -> None:
    low, high = curve.frequencies_hz[[0, -1]]
    if band.min() < low * (1 - _EDGE) or band.max() > high * (1 + _EDGE):
        raise InputError(
            f"state {curve.label} covers {low / 1e9:g} to {high / 1e9:g} GHz, but the band is "
            f"{band.min() / 1e9:g} to {band.max() / 1e9:g} GHz. Change system.carrier_hz or "
            "system.bandwidth_hz, or export a wider band."
        )
