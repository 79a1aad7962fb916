"""An element's states from Touchstone files."""

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.element_tables.entries import Choice, Reading, choose
from unfolded_isac.io.element_tables.headings import Entry
from unfolded_isac.io.touchstone import Touchstone

MOUNTINGS = ("series", "shunt")
"""How a part with two leads sits between the ports of its maker's two-port."""


def readings_in(
    networks: list[Touchstone], labels: list[str], wanted: str | None
) -> tuple[list[Reading], Choice]:
    """`wanted` is `hardware.entry`."""
    if len(sizes := {x.scattering.shape[1] for x in networks}) > 1:
        raise InputError(f"its files differ in their number of ports: {sorted(sizes)}.")
    matrices = [x.scattering for x in networks]
    if (mounting := (wanted or "").lower()) in MOUNTINGS:
        matrices, wanted = [_part_alone(x, mounting)[:, None, None] for x in networks], None
    places: dict[Entry, tuple[int, ...]] = {
        ((str(row + 1), 1), (str(column + 1), 1)): (row, column)
        for row, column in np.ndindex(matrices[0].shape[1:])
    }
    choice, readings = choose(places, wanted), []
    for label, network, matrix in zip(labels, networks, matrices, strict=True):
        frequencies, first = np.unique(network.frequencies_hz, return_index=True)
        entries = {x: matrix[first, *places[x]] for x in choice.beside(places)}
        ohms = network.reference_ohm[first, places[choice.source][1]]
        readings.append(
            Reading(label, frequencies, entries, ohms if network.has_reference else None)
        )
    return readings, choice


def _part_alone(network: Touchstone, mounting: str) -> np.ndarray:
    """The reflection of the two-port's series impedance B, or of its shunt admittance C."""
    if network.scattering.shape[1] != 2 or np.ptp(network.reference_ohm.real, 1).any():
        raise InputError(f"hardware.entry={mounting} needs two-ports with one reference for both.")
    (s11, s12), (s21, s22) = network.scattering.transpose(1, 2, 0)
    sign = 1 if mounting == "series" else -1
    own, passed = (1 + sign * s11) * (1 + sign * s22) - s12 * s21, 2 * s21
    misfit = abs(s21 + sign * s11 - 1)
    if np.median(misfit) > max(np.median(abs(s21 - sign * s11 - 1)), 0.1):
        other = "shunt" if mounting == "series" else "series"
        raise InputError(f"its part is not in {mounting}: hardware.entry={other} fits it better.")
    return sign * (own - passed) / (own + passed)
