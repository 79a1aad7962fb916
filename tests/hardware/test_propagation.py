import numpy as np
import pytest

from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.channels.system import SPEED_OF_LIGHT, System
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.feeds.microstrip import (
    Substrate,
    propagation_constant,
    waveguide_response,
)


def test_default_grid_and_geometry():
    system = System()
    frequencies = system.frequencies_hz()
    assert frequencies[5] == 10e9
    np.testing.assert_allclose(np.diff(frequencies), 1e9 / 11)
    positions = system.element_positions_m()
    np.testing.assert_allclose(positions.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(positions[1] - positions[0], [0, 0.01499, 0], atol=1e-5)
    assert system.rayleigh_distance_m == pytest.approx(1.45, abs=0.005)


def test_microstrip_is_near_the_static_closed_form():
    substrate = Substrate()
    (constant,) = propagation_constant(substrate, 10e9, (10e9,))
    fill = (1 + 12 * substrate.height_m / substrate.width_m) ** -0.5
    effective = (2.2 + 1) / 2 + (2.2 - 1) / 2 * fill
    assert constant.imag == pytest.approx(2 * np.pi * 10e9 * effective**0.5 / SPEED_OF_LIGHT, 0.02)
    assert 0.2 < constant.real < 0.35


def test_every_microstrip_starts_at_its_feed_and_fades():
    system = System()
    response = waveguide_response(system, Substrate(), system.frequencies_hz()).reshape(11, 5, 10)
    np.testing.assert_allclose(response[..., 0], 1)
    assert (np.diff(abs(response)) < 0).all()


def test_one_element_has_unit_gain_at_one_metre_and_none_behind():
    system = System(num_microstrips=1, elements_per_microstrip=1)
    positions = np.array([[0, 0, 1], [0, 0, 2], [3**0.5 / 2, 0, 0.5], [0, 0, -1]])
    gains = near_field_channel(system, np.array([10e9, 20e9]), positions)[..., 0]
    np.testing.assert_allclose(abs(gains), [[1, 0.5, 0.5, 0], [0.5, 0.25, 0.25, 0]], atol=1e-12)
    assert gains[0, 0] == pytest.approx(np.exp(-2j * np.pi * 10e9 / SPEED_OF_LIGHT))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_users": 0}, "system.num_users"),
        ({"carrier_hz": 10}, "in hertz"),
        ({"bandwidth_hz": 20e9}, "reaches zero frequency"),
        ({"power_db": float("nan")}, "system.power_db"),
        ({"num_microstrips": 1000, "elements_per_microstrip": 4000}, "past the limit"),
    ],
)
def test_impossible_systems_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        System(**settings)
