"""A multiport of any size: small antennas on a square grid, which couple through free space."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import skrf

import unfolded_isac as isac

OHMS, LOSS = 50.0, 0.1


def surface(
    side: int, feeds: int, spacing: float, count: int, utility: str, diode: isac.Diode, **sizes: Any
) -> isac.Problem:
    """On validation channels. Some antennas are feeds, and the others hold the diode."""
    sizes = {"num_microstrips": side, "elements_per_microstrip": side, **sizes}
    system = isac.System(spacing=spacing, **sizes)
    channels, places = (
        isac.make_channels(system, count=count, split="validation"),
        system.element_positions_m(),
    )
    band, own = channels.frequencies_hz, np.eye(size := len(places))
    distance = np.linalg.norm(places[:, None] - places, axis=-1) + own
    phase = 2 * np.pi * band[:, None, None] * distance / 299_792_458
    impedance = OHMS * np.where(own, 1 + LOSS, 1j * np.exp(-1j * phase) / phase)
    network = skrf.Network(f=band, f_unit="Hz", z=impedance, z0=OHMS)
    ports = tuple(np.linspace(1, size, 2 * feeds + 1)[1::2].round().astype(int).tolist())
    with TemporaryDirectory() as folder:
        network.write_touchstone(path := str(Path(folder, f"surface.s{size}p")))
        np.savez(Path(folder, "h.npz"), H=channels.gains @ (own - network.s), frequencies_hz=band)
        feed = isac.MultiportFeed(path, ports)
        channels = isac.load_channels(Path(folder, "h.npz"), feed.system())
        return isac.make_problem(
            channels, isac.Objective(utility=utility), hardware=diode, feed=feed
        )
