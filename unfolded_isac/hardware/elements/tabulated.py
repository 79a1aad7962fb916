"""The element whose weights are looked up."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.sampling import PASSIVITY_SLACK, interpolated
from unfolded_isac.hardware.elements.base import SEARCH_STATES, ElementModel, Parameters, Quantiser

_HALF_POWER = 0.5**0.5
_LEAST_CHORD = 0.02
"""Keeps a slope finite where two states are equal, as a share of the chords beside them."""


@dataclass(frozen=True)
class Curve:
    """One state's weight against frequency, for exp(+jωt)."""

    label: str
    frequencies_hz: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Tabulated(ElementModel):
    """Its parameter runs from 0 at the first state to 1 at the last.

    The weight is linear between the table's frequencies, and between states for the solvers that
    design as if it were smooth.
    """

    curves: tuple[Curve, ...] = field(default=(), init=False, repr=False, compare=False)
    carrier_hz: float = field(default=0.0, init=False, repr=False)
    digest: str = field(default="", init=False, repr=False)
    is_smooth: bool = field(default=False, init=False, repr=False)

    names = ("state",)
    first_steps = (0.05,)
    is_physical = is_rugged = True

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((0.0, 1.0),)

    @property
    def quantiser(self) -> Quantiser | None:
        return None if self.is_smooth else Quantiser(0, 1, len(self.curves))

    def weights_at(self, frequency: Tensor) -> Tensor:
        """Every state's weight, on a new last axis, for exp(-jωt) like eq. (2)."""
        hertz = frequency.cpu().double().numpy() * self.carrier_hz
        weights = np.stack(
            [interpolated(x.frequencies_hz, x.weights, hertz) for x in self.curves], -1
        )
        return torch.tensor(
            weights.conj(), dtype=frequency.dtype.to_complex(), device=frequency.device
        )

    def sampled(self, frequencies: Tensor) -> "Sampled":
        weights = self.weights_at(frequencies)
        slopes = (_rises if self.is_smooth else _tangents)(weights) * (len(self.curves) - 1)
        peaks = weights.abs().flatten(0, -2).amax(0)
        strong = (peaks >= _HALF_POWER * peaks.max()).nonzero() / (len(self.curves) - 1)
        ends = (float(strong.min()), float(strong.max())) if len(strong) > 2 else (0.0, 1.0)
        return Sampled(weights, _rises(weights), slopes, ends, self.quantiser)

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        return Tabulated.sampled(self, frequency).response(parameters, frequency)

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return Tabulated.sampled(self, frequency).derivative(block, parameters, frequency, weights)

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        return Tabulated.sampled(self, frequencies).start(spread, frequencies)

    def states(self) -> Parameters:
        return (Quantiser(0, 1, len(self.curves)).sample(2 * SEARCH_STATES),)

    def check_passive(self, frequency: Tensor, guide_damping: float, air_damping: float) -> None:
        s = self.weights_at(frequency).T
        given_out = abs(1 + s) ** 2 + abs(s) ** 2 * (1 + 2 * air_damping / guide_damping)
        if given_out.max() > 1 + PASSIVITY_SLACK:
            worst = self.curves[given_out.amax(1).argmax()]
            raise InputError(
                f"hardware.path: on a loaded feed, state {worst.label} "
                f"would give out {given_out.max():.3g} times the power that it takes. The table "
                "must hold S21 - 1 of a passive cell, and feed.air_damping / feed.guide_damping "
                "must not be higher than the cell's."
            )

    def check_reflection(self, frequencies: np.ndarray) -> None:
        highest = self.weights_at(torch.tensor(frequencies)).abs().max() ** 2
        if highest > 1 + PASSIVITY_SLACK:
            raise InputError(f"hardware.path: a state reflects {highest:.3g} times its input.")

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        return {"state": Quantiser(0, 1, len(self.curves)).index(parameters[0])}

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        return (Quantiser(0, 1, len(self.curves)).value(settings["state"]),)

    def labels(self, carrier_hz: float) -> list[str]:
        return [curve.label for curve in self.curves]

    @property
    def assumed(self) -> ElementModel:
        return self if self.is_smooth else with_attributes(self, is_smooth=True)


@dataclass(frozen=True)
class Sampled(ElementModel):
    """A table at the subcarriers, as [subcarrier, state].

    A start lies between `strong_states`, which are strong somewhere in the band.
    """

    weights: Tensor
    rises: Tensor
    slopes: Tensor
    strong_states: tuple[float, float]
    quantiser: Quantiser | None = None

    names, first_steps, is_rugged = Tabulated.names, Tabulated.first_steps, True
    ranges = ((0.0, 1.0),)

    def _place(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The state below, and the share of the way to the next."""
        last = self.weights.shape[-1] - 1
        below = (parameters[0].detach() * last + 1e-3).floor().clamp(0, last)
        return below, parameters[0] * last - below

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        below, along = self._place(parameters)
        weight, rise = (_looked_up(x, below, frequency) for x in (self.weights, self.rises))
        return weight + rise * along

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return _looked_up(self.slopes, self._place(parameters)[0], frequency)

    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        low, high = self.strong_states
        return (low + (high - low) * spread,)

    def peak(self, frequency: Tensor) -> Tensor:
        return self.weights.abs().amax(-1)

    def least_damping(self, frequency: Tensor, guide_damping: float) -> Tensor:
        """Re(1/s) = -κ/κ_g."""
        return guide_damping * (-1 / self.weights).real.nan_to_num(torch.inf).amin(-1).clamp_max(
            1e6
        )

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return torch.complex(torch.ones_like(frequency), torch.zeros_like(frequency))


def _looked_up(table: Tensor, state: Tensor, frequency: Tensor) -> Tensor:
    shape = torch.broadcast_shapes(state.shape, frequency.shape)
    table = table.reshape(*frequency.shape, -1).expand(*shape, -1)
    return table.gather(-1, state.long().expand(shape)[..., None])[..., 0]


def _rises(table: Tensor) -> Tensor:
    """From each state to the next."""
    rises = table.diff(dim=-1)
    return torch.cat([rises, rises[..., -1:]], -1)


def _tangents(table: Tensor) -> Tensor:
    """The slope at each state, along the circle through it and its neighbours.

    A tuned resonator moves on a circle. Its states can lie far apart on it, so that the straight
    line to the next one points the wrong way. The formula is exact for (a + bx) / (c + dx).
    """
    if table.shape[-1] < 3:
        return _rises(table)
    before, after = table.diff(dim=-1)[..., :-1], table.diff(dim=-1)[..., 1:]
    across = (before + after) / 2

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        least = _LEAST_CHORD * (abs(before) + abs(after)) + 1e-12
        return top / bottom.abs().maximum(least) * bottom.sgn().conj()

    first, last = ratio(before * across, after), ratio(after * across, before)
    return torch.cat([first[..., :1], ratio(before * after, across), last[..., -1:]], -1)
