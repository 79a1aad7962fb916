"""The range profile of each solver's echo, for one realisation."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.evaluation.plots.style import in_a_column
from unfolded_isac.io.npz import read_row
from unfolded_isac.problem.range_profile import MAIN_LOBE, OVERSAMPLING, range_profile

_FLOOR_DB = -40
_MOST_CELLS = 32
"""A grid of thousands of subcarriers has as many range cells. The nearest ones are drawn."""


def draw_range_profile(
    folder: Path, looks: dict[str, Any], hertz: np.ndarray, limit_db: float | None, row: int
) -> None:
    """With several targets, it is that with the highest sidelobe."""
    names = [*(x["label"] for x in looks.values()), "the limit"]
    cell_m = SPEED_OF_LIGHT / (2 * len(hertz) * np.diff(np.sort(hertz)).mean())
    with in_a_column(names, folder / "range_profile.png") as axis:
        for name, look in looks.items():
            design = folder / "designs" / f"{name}.npz"
            ratios = read_row(design, "target_snr", row)
            ratios = np.asarray(read_row(design, "radar_snr", row) if ratios is None else ratios)
            profile = range_profile(
                torch.tensor(ratios).view(1, len(hertz), -1), torch.tensor(hertz)
            )[0]
            level = 20 * profile[:, profile[MAIN_LOBE:].amax(0).argmax()].log10().numpy()
            level = level[: _MOST_CELLS * OVERSAMPLING + 1]
            metres = np.arange(len(level)) * cell_m / OVERSAMPLING
            axis.plot(metres, level.clip(_FLOOR_DB), markevery=0.15, **look)
        axis.axvspan(0, MAIN_LOBE * cell_m / OVERSAMPLING, color="grey", alpha=0.15, linewidth=0)
        if limit_db is not None:
            axis.axhline(limit_db, color="grey", linestyle=":", label=names[-1])
        axis.set(xlabel="Range from the target (m)", ylabel="Below the peak (dB)")
        axis.set(xlim=(0, metres[-1]), ylim=(min(_FLOOR_DB, (limit_db or 0) - 5), 1))
        axis.set_title(f"Realisation {row}; the main lobe is shaded")
