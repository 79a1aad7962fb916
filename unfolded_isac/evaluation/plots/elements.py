"""How the elements are set, and the table that a user's element was read as."""

from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps

from unfolded_isac.evaluation.plots.style import Margins, distinct_looks, drawing, plain_log_axis
from unfolded_isac.hardware.elements.tabulated import Tabulated
from unfolded_isac.io.npz import read_row

_MOST_LABELS = 8
_AT_PORTS = {
    "state": ("State", 1),
    "bias_v": ("Bias (V)", 1),
    "capacitance_f": ("Capacitance (pF)", 1e12),
    "phase_rad": ("Phase of the reflection (°)", 180 / np.pi),
}


def draw_elements(
    designs: dict[str, Path], problem_file: Path, ports: list[int], row: int, path: Path
) -> None:
    """A map of the states or of the one knob; for two knobs, damping against resonance."""
    with np.load(problem_file) as problem:
        band, labels = problem["frequencies_hz"] / 1e9, problem.get("state_labels")
        resonances, has_one_knob = (
            problem["resonance_range_hz"] / 1e9,
            not np.ptp(problem["damping_range_hz"]),
        )
    if ports:
        return _draw_ports(designs, labels, ports, row, path)
    key = "state" if labels is not None else "resonance_hz"
    if read_row(next(iter(designs.values())), key, row) is None:
        return
    columns, looks = min(len(designs), 3), distinct_looks(list(designs))
    rows, image = -(-len(designs) // columns), None
    margins = Margins(0.65, 0.4, 0.5, 0.3, across=0.1, down=0.25)
    with drawing(2.3 * columns + 1.6, 1.9 * rows + 0.6, path, margins=margins) as figure:
        axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        for axis, (name, design) in zip(axes, designs.items(), strict=False):
            values = np.asarray(read_row(design, key, row))
            if labels is not None:
                colours = colormaps["viridis"].resampled(len(labels))
                image = _map(axis, values, colours, (-0.5, len(labels) - 0.5))
            elif has_one_knob:
                image = _map(axis, values / 1e9, "viridis", resonances)
            else:
                damping = np.asarray(read_row(design, "damping_hz", row))
                axis.axvspan(band.min(), band.max(), color="grey", alpha=0.15, linewidth=0)
                axis.plot(values.ravel() / 1e9, damping.ravel() / 1e9, linestyle="", **looks[name])
                axis.set_yscale("log")
                plain_log_axis(axis.yaxis)
            axis.set_title(fill(name, 36))
        for axis in axes[len(designs) :]:
            axis.set_visible(False)
        names = ("Resonance (GHz), with the band shaded", "Damping (GHz)")
        if image is not None:
            names = ("Position from the feed", "Microstrip")
            bar = figure.colorbar(
                image,
                ax=axes,
                fraction=0.9 / figure.get_figwidth(),
                pad=0.03,
                label="Resonance (GHz)" if labels is None else "State",
            )
            if labels is not None:
                bar.set_ticks(
                    _some(len(labels)), labels=[f"{i}: {labels[i]}" for i in _some(len(labels))]
                )
        figure.supxlabel(f"{names[0]}; realisation {row}", fontsize=8)
        figure.supylabel(names[1], fontsize=8)


def _draw_ports(
    designs: dict[str, Path], labels: Any, ports: list[int], row: int, path: Path
) -> None:
    """Each port's state, or else its setting."""
    first = next(iter(designs.values()))
    if not (key := next((x for x in _AT_PORTS if read_row(first, x, row) is not None), None)):
        return
    label, factor = _AT_PORTS[key]
    with drawing(6.0, 2.6, path) as figure:
        axis, looks = figure.subplots(), distinct_looks(list(designs))
        for name, design in designs.items():
            values = np.asarray(read_row(design, key, row)) * factor
            axis.plot(ports, values, linestyle="", fillstyle="none", label=name, **looks[name])
        axis.set(
            xlabel=f"Port; realisation {row}",
            ylabel=label,
        )
        axis.locator_params("x", integer=True)
        if labels is not None:
            axis.set_yticks(_some(len(labels)), [f"{i}: {labels[i]}" for i in _some(len(labels))])
        figure.legend(loc="outside right upper")


def _map(axis: Any, values: np.ndarray, colours: Any, limits: Any) -> Any:
    axis.grid(False)
    axis.locator_params(integer=True)
    return axis.imshow(
        values, colours, vmin=limits[0], vmax=limits[1], aspect="auto", origin="lower"
    )


def _some(count: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, _MOST_LABELS).round().astype(int)).tolist()


def draw_table(table: Tabulated, frequencies_hz: np.ndarray, path: Path) -> None:
    """Each state's weight as it was read, for exp(+jωt)."""
    count, band = len(table.curves), frequencies_hz / 1e9
    with drawing(7.0, 2.6, path) as figure:
        size, phase = figure.subplots(1, 2, sharex=True)
        for state, curve in enumerate(table.curves):
            colour, x = colormaps["viridis"](0.95 * state / (count - 1)), curve.frequencies_hz / 1e9
            label = f"{state}: {curve.label}" if state in _some(count) else None
            size.plot(x, 20 * np.log10(abs(curve.weights) + 1e-6), color=colour, label=label)
            phase.plot(x, np.degrees(np.unwrap(np.angle(curve.weights))), color=colour)
        for axis, label in ((size, "|weight| (dB)"), (phase, "Phase (°)")):
            axis.axvspan(band.min(), band.max(), color="grey", alpha=0.15, linewidth=0)
            axis.set(xlabel="Frequency (GHz), with the band shaded", ylabel=label)
        figure.legend(loc="outside right upper", title="State")
