"""The paper's figures that are not sweeps, each drawn from its CSV file."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.evaluation.plots.style import COLUMN_INCHES, drawing, plain_log_axis

Rows = list[dict[str, str]]
_PATHS = {"dense": "dense, autograd", "torch": "PyTorch", "compiled": "compiled"}


def _read(path: Path) -> Rows:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def _grouped(rows: Rows, *keys: str) -> dict[tuple[str, ...], Rows]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


def _columns(rows: Rows, *keys: str) -> np.ndarray:
    return np.array([[float(row[key]) for row in rows] for key in keys])


def _figure(path: Path, height: float, columns: int = 1) -> Any:
    return drawing(
        columns * COLUMN_INCHES, height, path.with_suffix(".png"), path.with_suffix(".pdf")
    )


def draw_error_map(path: Path) -> None:
    rows = _read(path)
    key = list(rows[0])[-1]
    count = len(_grouped(rows, "resonance_ghz"))
    resonance, offset, error = _columns(rows, "resonance_ghz", "offset_mhz", key).reshape(
        3, count, -1
    )
    label = "Phase error (°)" if "phase" in key else "Magnitude error (dB)"
    with _figure(path, 3.6) as figure:
        above, below = figure.subplots(2, 1, sharex=True)
        image = above.contourf(offset, resonance, error, levels=14, cmap="viridis")
        figure.colorbar(image, ax=above, label=label)
        above.set(ylabel="Resonance (GHz)", title="Error of a flat model set at the 10 GHz carrier")
        above.grid(False)
        for row in np.flatnonzero(np.isin(resonance[:, 0], (9.95, 10, 10.05))):
            below.plot(offset[row], error[row], label=f"{resonance[row, 0]:g} GHz")
        below.set(xlabel="Offset from the carrier (MHz)", ylabel=label)
        figure.legend(loc="outside lower center", ncols=3, title="Resonance")


def draw_complexity(path: Path) -> None:
    """Table I is a count of operations, so it is scaled to meet the dense path's last point."""
    groups = _grouped(_read(path), "grows")
    with _figure(path, 2.8, columns=2) as figure:
        axes = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
        for axis, ((grows,), rows) in zip(axes, groups.items(), strict=True):
            for (name,), curve in _grouped(rows, "path").items():
                x, operations = _columns(curve, "x", "table_one_operations")
                low, median, high = 1e3 * _columns(curve, "low_s", "median_s", "high_s")
                axis.plot(x, median, marker="o", label=_PATHS[name])
                axis.fill_between(x, low, high, alpha=0.15, linewidth=0)
                if name == "dense":
                    scaled = operations * median[-1] / operations[-1]
                    axis.plot(x, scaled, "k:", label="Table I, scaled")
            axis.set(xscale="log", yscale="log", xticks=x)
            axis.set_xlabel("Elements N" if grows == "elements" else "Users K")
            plain_log_axis(axis.xaxis)
            plain_log_axis(axis.yaxis)
        axes[0].set_ylabel("Time of one iteration (ms)")
        figure.suptitle("One channel on one core: medians, and 95% of the samples", fontsize=8)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
