"""The line-of-sight, spherical-wave channel."""

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.physics.pattern import Cosine
from unfolded_isac.physics.system import SPEED_OF_LIGHT, System


def near_field_channel(
    system: System,
    frequencies_hz: Float[np.ndarray, "subcarrier"],
    positions_m: Float[np.ndarray, "*batch receiver 3"],
    pattern: Cosine = Cosine(),  # noqa: B008 It is frozen.
) -> Complex[np.ndarray, "*batch subcarrier receiver element"]:
    """g = amplitude · (f_c / f) · exp(-j 2πf r / c) / r, where the paper's amplitude is √(cosᵇθ).

    This is eqs. (4) to (6) divided by one constant, so that its element has gain 1 at 1 m on
    boresight at the carrier.
    """
    elements = system.element_positions_m().astype(np.result_type(positions_m, np.float32))
    x, y, z = (positions_m[..., None, :, None, axis] - elements[:, axis] for axis in range(3))
    distance = np.sqrt(x * x + y * y + z * z)
    amplitude = pattern.amplitude(x / distance, z / distance)
    frequency = frequencies_hz[:, None, None]
    phase = 2 * np.pi * (frequency * distance / SPEED_OF_LIGHT)
    delay = np.cos(phase) - 1j * np.sin(phase)
    return amplitude / distance * (system.carrier_hz / frequency) * delay
