"""The physical link budget, against the textbook equations."""

import numpy as np
import pytest

from tests.cases import NO_PICTURES, results_in

WATTS, HERTZ, GAIN = 1.0, 28e9, 6.0
WAVELENGTH = 299_792_458 / HERTZ
NOISE = 1.380649e-23 * 290 * 400e6 * 10**0.7
ONE_ELEMENT = (
    "experiment=link_28ghz",
    *(f"system.{x}=1" for x in ("num_microstrips", "elements_per_microstrip", "num_subcarriers")),
    *("objective.weight=1", "channels.count=1", "solvers=[structured]", "backend=torch"),
    *(NO_PICTURES, "output_dir=out"),
)


def friis(metres):
    return WATTS * GAIN * (WAVELENGTH / (4 * np.pi * metres)) ** 2 / NOISE


def assert_textbook(cross_section):
    figures = results_in("out")["solvers"]["structured"]
    echo = WATTS * GAIN**2 * WAVELENGTH**2 * cross_section / ((4 * np.pi) ** 3 * 20**4)
    assert figures["user_sinr"] == pytest.approx(friis(10), rel=0.01)
    assert figures["radar_snr"] == pytest.approx(echo / NOISE, rel=0.01)
    assert figures["sum_rate_bps"] == pytest.approx(400e6 * np.log2(1 + friis(10)), rel=0.01)


def test_generated_channels_follow_friis_and_the_radar_equation(command):
    places = ("channels.user_positions_m=[[0,0,10]]", "channels.target_position_m=[0,0,20]")
    printed = command(
        "evaluate", *ONE_ELEMENT, "system.num_users=1", *places, "channels.cross_section_m2=3"
    )
    assert_textbook(3)
    assert "Mbit/s" in printed


def test_so_does_a_file_in_physical_scale(command):
    np.save("h.npy", np.full((1, 1, 1, 1), 1j * np.sqrt(friis(10) * NOISE / WATTS)))
    link = ("system.carrier_hz=28e9", "system.bandwidth_hz=400e6", "system.power_dbm=30")
    file = ("channels=file", "channels.path=h.npy", "channels.target_position_m=[0,0,20]")
    command("evaluate", *ONE_ELEMENT[1:], *link, "system.noise_figure_db=7", *file)
    assert_textbook(1)
