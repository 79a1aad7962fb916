"""Propagation along a microstrip, from the feed to each element."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError, check_range


@dataclass(frozen=True)
class Substrate:
    """The cross section of a microstrip: the settings under `substrate`.

    The default is a line of 50 Ω, of smooth copper on Duroid 5880. `MLine` of scikit-rf computes
    the propagation along it.

    Args:
        permittivity: The relative permittivity at the carrier.
        loss_tangent: The loss tangent at the carrier.
        height_m: The height of the substrate, in metres.
        width_m: The width of the strip, in metres.
        thickness_m: The thickness of the strip, in metres.
        resistivity_ohm_m: The resistivity of the strip, in ohm metres.
        roughness_m: The root mean square roughness of its surface, in metres.
    """

    permittivity: float = 2.2
    loss_tangent: float = 0.0009
    height_m: float = 0.787e-3
    width_m: float = 2.4e-3
    thickness_m: float = 35e-6
    resistivity_ohm_m: float = 1.68e-8
    roughness_m: float = 0.0

    def __post_init__(self) -> None:
        metres = "It is in metres."
        check_range("substrate.permittivity", self.permittivity, 1.01, 128)
        check_range("substrate.loss_tangent", self.loss_tangent, 0, 0.2)
        check_range("substrate.height_m", self.height_m, 1e-6, 0.02, metres)
        check_range("substrate.width_m", self.width_m, 1e-6, 0.1, metres)
        check_range("substrate.thickness_m", self.thickness_m, 1e-8, 1e-3, metres)
        check_range("substrate.resistivity_ohm_m", self.resistivity_ohm_m, 1e-10, 1e-5)
        check_range("substrate.roughness_m", self.roughness_m, 0, 1e-4, metres)


@lru_cache(maxsize=16)
def propagation_constant(
    substrate: Substrate, carrier_hz: float, frequencies_hz: tuple[float, ...]
) -> Complex[np.ndarray, "subcarrier"]:
    """α + jβ in Np/m and rad/m, from scikit-rf's dispersive microstrip model."""
    from skrf import Frequency  # Slow to import, and not needed to reject a bad setting.
    from skrf.media.mline import MLine

    distinct, order = np.unique(frequencies_hz, return_inverse=True)
    line = MLine(
        frequency=Frequency.from_f(distinct, unit="Hz"),
        w=substrate.width_m,
        h=substrate.height_m,
        t=substrate.thickness_m,
        ep_r=substrate.permittivity,
        tand=substrate.loss_tangent,
        rho=substrate.resistivity_ohm_m,
        rough=substrate.roughness_m,
        f_epr_tand=carrier_hz,
    )
    return np.asarray(line.gamma)[order]


def waveguide_response(
    system: System, substrate: Substrate, frequencies_hz: Float[np.ndarray, "subcarrier"]
) -> Complex[np.ndarray, "subcarrier element"]:
    """h = exp(-ρ (α + jβ)), eq. (1), with the first element of each microstrip at its feed."""
    is_set = system.microstrip_spacing != System.microstrip_spacing and system.num_microstrips > 1
    if is_set and system.microstrip_spacing_m <= substrate.width_m:
        raise InputError(
            f"system.microstrip_spacing is {1e3 * system.microstrip_spacing_m:.3g} mm, so "
            f"microstrips of substrate.width_m={substrate.width_m:g} would overlap."
        )
    constant = propagation_constant(substrate, system.carrier_hz, tuple(frequencies_hz))
    distance = system.spacing_m * np.arange(system.elements_per_microstrip)
    return np.tile(np.exp(-np.outer(constant, distance)), system.num_microstrips)
