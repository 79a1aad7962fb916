"""The physical link budget: Friis's gain, thermal noise and a target's cross-section."""

import math

import numpy as np

from unfolded_isac.channels.element_pattern import Cosine
from unfolded_isac.channels.system import SPEED_OF_LIGHT, System

NOISE_W_PER_HZ = 1.380649e-23 * 290
"""Boltzmann's constant at the standard temperature."""


def unit_amplitude(system: System, pattern: Cosine) -> float:
    """The physical |g| where `near_field_channel` is 1: √(gain) · λ / 4π."""
    return math.sqrt(pattern.unit_gain) * SPEED_OF_LIGHT / (4 * math.pi * system.carrier_hz)


def reflection(frequencies_hz: np.ndarray, cross_section_m2: float) -> np.ndarray:
    """|ζ| = √(4πσ) / λ."""
    return math.sqrt(4 * math.pi * cross_section_m2) * frequencies_hz / SPEED_OF_LIGHT


def power_w(power_dbm: float) -> float:
    return 10 ** (power_dbm / 10 - 3)


def channel_scale(system: System) -> float:
    """The factor on physical channels that makes the noise 1 and the power `system.power`.

    The design is then the same as in watts, but its numbers suit single precision.
    """
    return math.sqrt(power_unit(system) / noise_power(system))


def power_unit(system: System) -> float:
    """One unit of `system.power`: in watts under a link budget, and otherwise 1."""
    return 1.0 if system.power_dbm is None else power_w(system.power_dbm) / system.power


def noise_power(system: System) -> float:
    """On one subcarrier: in watts under a link budget, and otherwise 1."""
    if system.power_dbm is None:
        return 1.0
    return NOISE_W_PER_HZ * system.subcarrier_spacing_hz * 10 ** (system.noise_figure_db / 10)
