"""The line-of-sight, spherical-wave channel."""

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.physics.system import SPEED_OF_LIGHT, System


def near_field_channel(
    system: System,
    frequencies_hz: Float[np.ndarray, "subcarrier"],
    positions_m: Float[np.ndarray, "*batch receiver 3"],
    pattern_exponent: float,
) -> Complex[np.ndarray, "*batch subcarrier receiver element"]:
    """g = √(cosᵇθ) · (f_c / f) · exp(-j 2πf r / c) / r, and 0 behind the array.

    This is eqs. (4) to (6) divided by one constant, so that an element has gain 1 at 1 m on
    boresight at the carrier.
    """
    offset = positions_m[..., None, :, None, :] - system.element_positions_m()
    distance = np.linalg.norm(offset, axis=-1)
    cosine = offset[..., 2] / distance
    pattern = np.where(cosine >= 0, np.abs(cosine) ** (pattern_exponent / 2), 0.0)
    frequency = frequencies_hz[:, None, None]
    delay = np.exp(-2j * np.pi * (frequency * distance / SPEED_OF_LIGHT))
    return pattern / distance * (system.carrier_hz / frequency) * delay
