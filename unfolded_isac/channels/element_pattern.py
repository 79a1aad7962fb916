"""An element's radiation pattern, and the coupling between two elements that follows from it.

The coupling A is for exp(+jωt), and A_nn = 1. The far field of the amplitudes x carries the power
xᴴ Re(A) x. Offsets are in radians: metres times the wavenumber.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.channels.system import SPEED_OF_LIGHT, System

PATTERNS = ("cosine", "dipole")


@dataclass(frozen=True)
class Cosine:
    """The paper's gain, 2(b + 1) cosᵇθ. No real element has it, so Im A is only a causal choice."""

    exponent: float = 2.0

    @property
    def unit_gain(self) -> float:
        """The gain at which `amplitude` is 1."""
        return 2 * (self.exponent + 1)

    def amplitude(self, across: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """In the direction whose x and z are these."""
        return np.where(ahead >= 0, np.abs(ahead) ** (self.exponent / 2), 0.0)

    def log_slope(self, offset: Any, distance: Any) -> Any:
        """∂ ln(amplitude) / ∂ offset, but for a term that all share. Axis -2 is x, y, z."""
        return -self.exponent / 2 * offset / distance**2

    def coupling(self, across: np.ndarray, distance: np.ndarray) -> np.ndarray:
        from scipy.special import hankel2  # Slow to import.

        order = (self.exponent + 1) / 2
        return math.gamma(order + 1) * (2 / distance) ** order * hankel2(order, distance)


@dataclass(frozen=True)
class Dipole(Cosine):
    """A slot: a magnetic dipole along x in a ground plane, with the gain 3(1 - n_x²).

    Its unit is that of the paper's element, so that the two can be compared at one power.
    """

    def amplitude(self, across: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return np.where(ahead >= 0, np.sqrt(3 / self.unit_gain * np.abs(1 - across**2)), 0.0)

    def log_slope(self, offset: Any, distance: Any) -> Any:
        sideways = offset * offset.new_tensor([[0], [1], [1]])
        return sideways / sideways.square().sum(-2, keepdim=True) - offset / distance**2

    def coupling(self, across: np.ndarray, distance: np.ndarray) -> np.ndarray:
        along, u = (across / distance) ** 2, distance
        return 1.5j * np.exp(-1j * u) * ((1 - along) / u + (3 * along - 1) * (1j / u**2 + 1 / u**3))


def pattern_of(name: str | None, exponent: float = 2.0) -> Cosine:
    """A pattern that is not known is taken for the paper's."""
    return Dipole() if name == "dipole" else Cosine(exponent)


def coupling_by_offset(
    system: System, frequencies_hz: np.ndarray, pattern: Cosine
) -> Complex[np.ndarray, "subcarrier microstrips_apart positions_apart"]:
    wavenumber = 2 * np.pi * frequencies_hz[:, None, None] / SPEED_OF_LIGHT
    across = wavenumber * system.microstrip_spacing_m * np.arange(system.num_microstrips)[:, None]
    along = wavenumber * system.spacing_m * np.arange(system.elements_per_microstrip)
    distance = np.hypot(across, along)
    distance[:, 0, 0] = 1
    coupling = pattern.coupling(across, distance)
    coupling[:, 0, 0] = 1
    return coupling


def for_each_pair(by_offset: np.ndarray) -> Complex[np.ndarray, "subcarrier element element"]:
    microstrip, position = np.indices(by_offset.shape[1:]).reshape(2, -1)
    return by_offset[:, abs(microstrip[:, None] - microstrip), abs(position[:, None] - position)]


def far_field_power(
    by_offset: np.ndarray, sent: Complex[np.ndarray, "realisation subcarrier element column"]
) -> Float[np.ndarray, "realisation subcarrier"]:
    """xᴴ Re(A) x. On a grid that is a convolution, so no N × N matrix is needed."""
    sides = by_offset.shape[1:]
    rows, columns = (
        abs(np.fft.fftfreq(2 * x - 1, 1 / (2 * x - 1))).round().astype(int) for x in sides
    )
    spectrum = np.fft.fft2(by_offset.real[:, rows][:, :, columns]).real
    power = np.zeros(sent.shape[:2])
    for column in np.moveaxis(sent, -1, 0):
        waves = np.fft.fft2(column.reshape(*power.shape, *sides), spectrum.shape[1:])
        power += ((waves.real**2 + waves.imag**2) * spectrum).mean((2, 3))
    return power
