"""A cut through each solver's beam, in the plane of boresight and the first target."""

from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.channels.element_pattern import pattern_of
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.channels.system import System
from unfolded_isac.evaluation.plots.beams import sent_by
from unfolded_isac.evaluation.plots.style import in_a_column
from unfolded_isac.io.npz import read_row

ANGLES_DEG = np.linspace(-89, 89, 357)
_FLOOR_DB = -35


def cut_of(folder: Path, system: System, solver: str, row: int, target_m: np.ndarray) -> np.ndarray:
    """The power of all beams and subcarriers, at the target's range and at `ANGLES_DEG`."""
    with np.load(folder / "problem.npz") as problem:
        frequencies = problem["frequencies_hz"]
        element = pattern_of(str(problem.get("pattern")), float(problem["pattern_exponent"]))
    angles, azimuth = np.radians(ANGLES_DEG), np.arctan2(target_m[1], target_m[0])
    across = np.sin(angles)[:, None] * [np.cos(azimuth), np.sin(azimuth)]
    points = np.linalg.norm(target_m) * np.c_[across, np.cos(angles)]
    power = np.zeros(len(angles))
    for hertz, sent in zip(frequencies, sent_by(folder, solver, row), strict=True):
        channel = near_field_channel(system, np.array([hertz]), points.astype(np.float32), element)
        power += (abs(channel[0].conj() @ sent) ** 2).sum(-1)
    return power


def draw_cut(folder: Path, config: dict[str, Any], looks: dict[str, Any], row: int) -> None:
    """It needs generated channels, for which the target's place and the phasors are known."""
    positions = read_row(folder / "problem.npz", "positions_m", row)
    if (
        positions is None
        or config["channels"]["kind"] == "file"
        or not config["channels"].get("reflection", 1)
    ):
        return
    system = System(**config["system"])
    target = positions[system.num_users]
    cuts = {name: cut_of(folder, system, name, row, target) for name in looks}
    peak = max(x.max() for x in cuts.values()) + 1e-30
    names = [*(x["label"] for x in looks.values()), "the target"]
    with in_a_column(names, folder / "cut.png", folder / "cut.pdf") as axis:
        for name, power in cuts.items():
            level = 10 * np.log10(power / peak + 1e-12)
            axis.plot(ANGLES_DEG, level, markevery=0.2, **looks[name])
        angle = np.degrees(np.arccos(target[2] / np.linalg.norm(target)))
        axis.axvline(angle, color="grey", linestyle=":", label="the target")
        axis.set(xlim=(-90, 90), ylim=(_FLOOR_DB, 1), xticks=range(-90, 91, 30))
        axis.set(xlabel="Angle from boresight (degrees)", ylabel="Below the highest peak (dB)")
        axis.set_title(f"Realisation {row}: all beams and subcarriers")
