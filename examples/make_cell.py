"""python examples/make_cell.py FOLDER: a 2-bit element, as a network analyser would save it.

The data is computed, and not measured. A varactor is in series with a fixed capacitor, and the
resonance rises as the bias shrinks its capacitance.
"""

import sys
from pathlib import Path

import numpy as np

BIASES_V = (0.0, 1.0, 2.5, 10.0)
GUIDE_DAMPING_GHZ, DAMPING_GHZ = 0.1, 0.25


def resonance_ghz(bias_v: float) -> float:
    varactor = 1 / np.sqrt(1 + bias_v / 0.7)  # An abrupt junction, as a share of its value at 0 V.
    return float(9.17 * np.sqrt(1 + 0.085 / varactor))


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    f = np.linspace(9, 11, 101)
    for bias in BIASES_V:
        s11 = -1j * GUIDE_DAMPING_GHZ * f / (resonance_ghz(bias) ** 2 - f**2 + 1j * DAMPING_GHZ * f)
        parts = [part for s in (s11, 1 + s11, 1 + s11, s11) for part in (s.real, s.imag)]
        header = "! Computed by make_cell.py\n# GHz S RI R 50"
        path = folder / f"cell_{bias:g}V.s2p"
        np.savetxt(path, np.column_stack([f, *parts]), "%.5f", header=header, comments="")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
