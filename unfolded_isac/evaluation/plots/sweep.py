"""The plot of a sweep: curves with intervals, from the rows of its table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from unfolded_isac.evaluation.columns import AHEAD, metric_for
from unfolded_isac.evaluation.plots.style import (
    COLUMN_INCHES,
    LEGEND_LETTERS,
    distinct_looks,
    drawing,
    iteration_axis,
    legend_columns,
    plain_log_axis,
    short_names,
    untangle,
)
from unfolded_isac.problem.metrics import METRICS, decibels

Rows = Sequence[Mapping[str, Any]]
_AXES = {
    "system.spacing": "Spacing (wavelengths)",
    "objective.min_rate": "Minimum rate (bit per OFDM symbol)",
    "iteration": "Iteration",
    "task": "Task",
    "fractional_bandwidth": "Fractional bandwidth",
    "system.power_db": "Power over the noise (dB)",
    "system.power_dbm": "Transmit power (dBm)",
    "system.bandwidth_hz": "Bandwidth (GHz)",
    "system.carrier_hz": "Carrier (GHz)",
    "system.num_users": "Users",
    "system.user_antennas": "Antennas of a user",
    "system.streams_per_user": "Streams of a user",
    "system.subband_size": "Subcarriers in a subband",
    "system.num_targets": "Targets",
    "system.num_subcarriers": "Subcarriers",
    "system.num_microstrips": "Microstrips",
    "system.elements_per_microstrip": "Elements per microstrip",
    "objective.weight": "Weight ξ",
    "objective.min_sinr_db": "Minimum SINR (dB)",
    "objective.position_weight": "Position weight η",
    "errors.channel_db": "Channel error (dB)",
    "errors.resonance": "Resonance error (%)",
    "hardware.bits": "Bits",
    "model.num_layers": "Layers",
}
_FACTORS = {"(%)": 100, "(GHz)": 1e-9}
_DASHES = ("-", "--", ":", "-.")
_LOG_SPAN, _MOST_COLUMNS, _MOST_STACKED = 60, 3, 4


@dataclass(frozen=True)
class Chart:
    """Which column of the rows goes where. A column `y_ci95` gives the interval of `y`.

    `along` labels the points of a curve whose `x` is itself a measured figure.
    """

    x: str
    ys: tuple[str, ...]
    colours: str
    dashes: str | None = None
    panels: tuple[str, ...] = ()
    along: str | None = None
    title: str = ""
    note: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What the legend calls each solver."""


def _figure_of(name: str) -> str:
    return name.removeprefix("under_errors.").removeprefix("before_errors.")


def label_of(name: str) -> str:
    own = _figure_of(name)
    label = _AXES.get(own, own)
    if own in METRICS or own.startswith(f"{AHEAD}."):
        metric = metric_for(own)
        label = metric.label + (f" ({metric.unit})" if metric.unit else "")
    return label if own == name else f"{label},\n{name.partition('.')[0].replace('_', ' ')}"


def grouped(rows: Rows, *keys: str | None) -> dict[tuple[Any, ...], Rows]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys if key)].append(row)
    return dict(groups)


def in_units(rows: Rows, name: str) -> np.ndarray:
    """The mean and the ends of its interval, in the unit of the label."""
    own = _figure_of(name)
    mean = np.array([row.get(name) for row in rows], float)
    spread = np.array([row.get(f"{name}_ci95") or 0 for row in rows], float)
    values = np.stack([mean, mean - spread, mean + spread])
    if any(f"{name}_ci95_low" in row for row in rows):
        ends = [[row.get(f"{name}_ci95_{end}") for row in rows] for end in ("low", "high")]
        values[1:] = np.array(ends, float)
    if own not in METRICS:
        return values * _FACTORS.get(_AXES.get(own, "").rpartition(" ")[2], 1)
    if METRICS[own].in_unit is decibels:  # An interval that reaches zero has no lower end there.
        values = np.maximum(values, mean / 10 + 1e-30)
    return METRICS[own].in_unit(values)


def _is_numeric(rows: Rows, name: str) -> bool:
    try:
        return all(np.isfinite(float(row[name])) for row in rows if row.get(name) is not None)
    except ValueError:
        return False


def draw_chart(rows: Rows, chart: Chart, *paths: Path) -> None:
    """One column of a journal wide, or two if there are many panels."""
    panels = [(y, *group) for y in chart.ys for group in grouped(rows, *chart.panels).items()]
    across = min(len(panels) // len(chart.ys) if chart.panels else len(panels), _MOST_COLUMNS)
    across = 1 if len(panels) <= _MOST_STACKED else across
    down = -(-len(panels) // across)
    dashes: dict[Any, Any] = dict(zip(grouped(rows, chart.dashes), cycle(_DASHES)))
    names = [] if _is_numeric(rows, chart.x) else list(dict.fromkeys(x[chart.x] for x in rows))
    looks = distinct_looks([name for (name,) in grouped(rows, chart.colours)])
    with drawing(COLUMN_INCHES * min(across, 2), 1.1 + 1.8 * down, *paths) as figure:
        axes = figure.subplots(down, across, squeeze=False).ravel()
        for axis, (y, values, own) in zip(axes, panels, strict=False):
            _panel(axis, own, chart, y, dashes, names, looks)
            pairs = zip(chart.panels, values, strict=True)
            axis.set_title(fill(", ".join(f"{name} = {value}" for name, value in pairs), 40))
        for axis in axes[len(panels) :]:
            axis.set_visible(False)
        if chart.note:
            axes[0].set_title(fill(chart.note, 54), fontsize=7, color="dimgrey")
        if chart.title:
            figure.suptitle(chart.title, fontsize=8)
        prefix = f"{chart.colours} = " if "." in chart.colours else ""
        legend = {prefix + chart.labels.get(x, str(x)): Line2D([], [], **looks[x]) for x in looks}
        for values, style in dashes.items() if chart.dashes else ():
            prefix = "" if chart.dashes == "solver" else f"{chart.dashes} = "
            label = prefix + chart.labels.get(values[0], str(values[0]))
            legend[label] = Line2D([], [], color="grey", linestyle=style)
        columns = legend_columns(legend, letters := LEGEND_LETTERS * min(across, 2))
        labels = [fill(x, letters) for x in legend]
        figure.legend(legend.values(), labels, loc="outside lower center", ncols=columns)
        untangle(figure, are_names=bool(names))


def _panel(
    axis: Any,
    rows: Rows,
    chart: Chart,
    y: str,
    dashes: dict[Any, str],
    names: list[str],
    looks: dict[str, Any],
) -> None:
    by_iteration, order = chart.x == "iteration", chart.along or chart.x
    for number, (key, curve) in enumerate(grouped(rows, chart.colours, chart.dashes).items()):
        if _is_numeric(curve, order):
            curve = sorted(curve, key=lambda row: float(row[order]))
        style = {**looks[key[0]], "linestyle": dashes[key[1:]]}
        mean, low, high = in_units(curve, y)
        if names or chart.along:
            across = (
                np.array([[names.index(row[chart.x]) for row in curve]] * 3)
                if names
                else in_units(curve, chart.x)
            )
            spreads = {"xerr": abs(across[1:] - across[0]), "yerr": (mean - low, high - mean)}
            axis.errorbar(
                across[0],
                mean,
                **spreads,
                fmt="none",
                ecolor=style["color"],
                alpha=0.3,
                elinewidth=0.8,
            )
            x = across[0]
        else:
            x = in_units(curve, chart.x)[0]
            axis.fill_between(x, low, high, color=style["color"], alpha=0.1, linewidth=0)
        axis.plot(x, mean, markevery=[-1] if by_iteration else 1, **style)
        for row, *place in zip(curve, x, mean, strict=True) if chart.along and not number else ():
            axis.annotate(row[order], place, (3, 3), textcoords="offset points", fontsize=7)
    axis.set(xlabel=label_of(chart.x), ylabel=label_of(y))
    if chart.along:
        axis.set_xlabel(f"{label_of(chart.x)}\nLabels: {label_of(chart.along)}")
    if by_iteration:
        return iteration_axis(axis)
    if names:
        axis.set_xticks(range(len(names)), short_names(names))
    elif not chart.along and len(ticks := np.unique(in_units(rows, chart.x)[0])) <= 8:
        _widen(axis, "x", chart.x, ticks)
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    _widen(axis, "y", y, in_units(rows, y)[0])


def _widen(axis: Any, side: str, name: str, values: np.ndarray) -> None:
    """A logarithmic scale for values that span decades. It is linear near 0, if some are below."""
    sizes = abs(values[np.isfinite(values)])
    if "dB" in label_of(name) or "%" in label_of(name) or not sizes.size:
        return
    if values.min() > 0 and sizes.max() > _LOG_SPAN * sizes.min():
        axis.set(**{f"{side}scale": "log"})
    elif side == "y" and sizes.max() > _LOG_SPAN * np.quantile(sizes, 0.25) > 0:
        axis.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.quantile(sizes, 0.1) + 1)))
    else:
        return
    plain_log_axis(getattr(axis, f"{side}axis"))
