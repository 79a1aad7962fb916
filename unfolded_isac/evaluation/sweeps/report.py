"""The table and the plot of an evaluation's sweep."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from unfolded_isac.common.building import flatten
from unfolded_isac.common.errors import InputError, nearest_hint
from unfolded_isac.evaluation.columns import AHEAD, Table
from unfolded_isac.evaluation.intervals import ENDS, half_width, of_share, with_ends, with_spread
from unfolded_isac.evaluation.latex import tabular
from unfolded_isac.evaluation.own_figures import TERM
from unfolded_isac.evaluation.plots.sweep import Chart, draw_chart, grouped, in_units, label_of
from unfolded_isac.evaluation.sweeps.runs import MODEL, SEEDS
from unfolded_isac.io.atomic import write_text
from unfolded_isac.io.delimited import write_csv
from unfolded_isac.problem.metrics import METRICS, short

Row = dict[str, Any]
FILES = ("sweep.csv", "sweep.png", "sweep.pdf", "table.tex")
_COSTS = ("parameters", "seconds_per_design")
_LEADERBOARD = ("share_of_best", "feasible_share", "parameters", "flops", "seconds_per_design")
_USED_POWER = ("used_power_db", "used_power_dbm")
_PRINTED = ("objective", *_USED_POWER, "spectral_efficiency")


@dataclass(frozen=True)
class Plot:
    """The `plot` section. Each of `y` gets a row of panels.

    `x` is a swept setting, the first by default, or a figure. `curves` is a swept setting whose
    values share a panel. Any other swept setting gives panels.
    """

    x: str | None = None
    y: str | tuple[str, ...] = "objective"
    curves: str | None = None

    @property
    def ys(self) -> tuple[str, ...]:
        return (self.y,) if isinstance(self.y, str) else self.y


def scalars(summary: Mapping[str, Any]) -> Row:
    """A solver's entry in results.json, without its lists."""
    return {name: value for name, value in flatten(summary).items() if not isinstance(value, list)}


def expected_figures(plot: Plot, table: Table, own: Sequence[str]) -> list[str]:
    """Before any job has run: every figure that an evaluation can have, beside those of `METRICS`.

    Only a job knows its solvers and its terms, so any name of such a figure counts as known.
    """
    asked = (*plot.ys, plot.x or "", *(table.columns or ()))
    return [*own, *(x for x in asked if x.startswith((TERM, f"{AHEAD}.")))]


def plot_figures(others: Sequence[str]) -> list[str]:
    drawn = [x.name for x in METRICS.values() if x.under_errors]
    known = [*METRICS, *others, "singular_share"]
    known += [f"under_errors.{x}" for x in (*drawn, "behind_best", "bits_per_joule")]
    return [name + end for name in known for end in ("", *ENDS)]


def check_plot(plot: Plot, swept: list[str], figures: list[str]) -> None:
    listed = [x for x in figures if "." not in x and not x.endswith(ENDS)]
    wanted: list[tuple[str, str | None, list[str]]] = [("y", y, figures) for y in plot.ys or ("",)]
    wanted += [("x", plot.x, swept + figures), ("curves", plot.curves, swept)]
    for setting, name, choices in wanted:
        if name is not None and name not in choices:
            raise InputError(
                f"plot.{setting} is {name!r}, which this sweep does not have."
                f"{nearest_hint(name, choices)} It sweeps {', '.join(swept) or 'nothing'}. Its "
                f"figures are {', '.join(listed)}."
            )


@dataclass(frozen=True)
class Look:
    """What the jobs say about the sweep's table and plot. `labels` are those of the solvers.

    `of_runs` are the settings that a training swept, and `own` the user's own figures.
    """

    plot: Plot
    table: Table
    labels: Mapping[str, str]
    of_runs: Collection[str]
    own: Sequence[str]
    has_qos: bool


def write_sweep(folder: Path, points: list[tuple[Row, Mapping[str, Row]]], look: Look) -> str:
    """Write the files, from each point's swept settings and solvers. Returns a table to print.

    All but the CSV show the mean over a training's seeds.
    """
    plot, of_runs = look.plot, look.of_runs
    swept = list(points[0][0])
    rows = [
        {**figures, **labels, "solver": name, "label": look.labels.get(name, name)}
        for labels, solvers in points
        for name, figures in solvers.items()
    ]
    columns = list(dict.fromkeys([*swept, "solver", *(name for row in rows for name in row)]))
    write_csv(folder / "sweep.csv", columns, rows)
    figures = [x for x in columns[len(swept) :] if any(_is_number(row.get(x)) for row in rows)]
    check_plot(plot, swept, figures)

    rows, headline = _on_the_truth(rows, figures)
    figures = list(dict.fromkeys([*figures, *headline.values()]))
    seeds = [x for x in SEEDS if x in of_runs and x not in (plot.x, plot.curves)]
    kept, note = [x for x in swept if x not in seeds], ""
    if len(grouped(rows, *kept, "solver")) < len(rows):
        rows, note = _over_seeds(rows, kept, figures)
    else:
        kept = swept
    drawn = [x for x in kept if x in (plot.x, plot.curves) or not _is_in_the_name(rows, x)]
    chart = _chart(plot, drawn, figures)
    ys = tuple(dict.fromkeys(headline.get(y, y) for y in chart.ys))
    chart = replace(chart, x=headline.get(chart.x, chart.x), ys=ys)
    if chart.dashes and len({row["solver"] for row in rows}) == 1:
        chart = replace(chart, colours=chart.dashes, dashes=None)
    draw_chart(
        rows,
        replace(chart, note=note, labels=look.labels),
        folder / "sweep.png",
        folder / "sweep.pdf",
    )

    shown = [headline.get(x, x) for x in look.table.columns or _usual(chart, look, kept)]
    shown = [x for x in dict.fromkeys(shown) if x in figures or look.table.columns]
    if "share_of_best" in shown and not note:  # All meet the same channels of a task.
        rows = [{x: y for x, y in row.items() if "feasible_share_ci95" not in x} for row in rows]
    names = [{**{x: row[x] for x in kept}, "solver": row["label"]} for row in rows]
    write_text(folder / "table.tex", _latex(names, rows, shown))
    cells = [
        {**own, **{x: _cell(row, x) for x in shown}} for own, row in zip(names, rows, strict=True)
    ]
    return tabulate(cells, "keys", disable_numparse=True) + (f"\n\n{note}" if note else "")


def _usual(chart: Chart, look: Look, swept: list[str]) -> list[str]:
    if "task" in swept and "share_of_best" in chart.ys:
        return [*chart.ys, *_LEADERBOARD, *look.own]
    shown = [*chart.ys, chart.x, *_PRINTED, *(["feasible_share"] if look.has_qos else [])]
    return [*shown, *look.own, *(_COSTS if look.of_runs else ())]


def _on_the_truth(rows: list[Row], figures: list[str]) -> tuple[list[Row], dict[str, str]]:
    """The rows, and the column that the plot and the tables show for each figure.

    That is the one under errors, if any point has errors. A point without any is its own truth.
    A design's figure that is known only before the errors is called so.
    """
    if "under_errors.objective" not in figures:
        return rows, {}
    headline = {}
    for name in figures:
        if f"under_errors.{name}" in figures:
            headline[name] = f"under_errors.{name}"
        elif name == "share_of_ceiling" or (name in METRICS and METRICS[name].value):
            headline |= {name + end: f"before_errors.{name}{end}" for end in ("", "_ci95")}
    rows = [{**{new: row.get(old) for old, new in headline.items()}, **row} for row in rows]
    return rows, headline


def _is_in_the_name(rows: list[Row], setting: str) -> bool:
    """A model's class needs no axis, if each value gives solvers of other names."""
    if setting not in MODEL:
        return False
    solvers = [{x["solver"] for x in own} for own in grouped(rows, setting).values()]
    return len(set(map(frozenset, solvers))) == len(solvers)


def _over_seeds(rows: list[Row], kept: list[str], figures: list[str]) -> tuple[list[Row], str]:
    """Each mean has the interval of its seeds, which all met the same channels."""
    groups, means = grouped(rows, *kept, "solver").values(), []
    for group in groups:
        means.append(mean := dict(group[0]))
        for name in (x for x in figures if not x.endswith(ENDS)):
            values = np.array([row.get(name) for row in group], float)
            is_known, spread = np.isfinite(values).all(), np.var(values - values[0])
            mean[name] = values.mean() if is_known else None
            mean[f"{name}_ci95"] = half_width(spread, len(values)) if is_known else None
            if is_known and f"{name}_ci95_low" in mean:
                mean |= of_share(name, values.tolist(), len(values) if spread else math.inf)
    counts = " to ".join(map(str, dict.fromkeys(x(map(len, groups)) for x in (min, max))))
    return means, f"Means over {counts} training seeds, with their 95% intervals."


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _interval(mean: float, low: float, high: float, has_ends: bool) -> str:
    if not low < high:
        return "" if np.isnan(mean) else short(mean)
    return with_ends(mean, low, high) if has_ends else with_spread(mean, (high - low) / 2)


def _cell(row: Row, name: str) -> str:
    """As in sweep.csv."""
    if (mean := row.get(name)) is None:
        return ""
    if f"{name}_ci95_low" in row:
        return _interval(mean, row[f"{name}_ci95_low"], row[f"{name}_ci95_high"], has_ends=True)
    spread = row.get(f"{name}_ci95") or 0
    return _interval(mean, mean - spread, mean + spread, has_ends=False)


def _latex(names: list[Row], rows: list[Row], shown: list[str]) -> str:
    """With the headings and the units of the plot."""

    def cell(row: Row, name: str) -> str:
        mean, low, high = in_units([row], name)[:, 0]
        return _interval(mean, low, high, has_ends=f"{name}_ci95_low" in row)

    def heading(name: str) -> str:
        return "Solver" if name == "solver" else label_of(name).replace(" (", "\n(")

    cells = [
        {heading(x): own[x] if x in own else cell(row, x) for x in (*own, *shown)}
        for own, row in zip(names, rows, strict=True)
    ]
    return tabular(cells, len(names[0]))


def _chart(plot: Plot, swept: list[str], figures: list[str]) -> Chart:
    ys = plot.ys
    if plot.y == Plot.y:
        first = ("share_of_best",) if "task" in swept else _USED_POWER
        ys = tuple(name for name in first if name in figures) or ys
    free = [name for name in swept if name != plot.curves] or swept or ["solver"]
    along = plot.x if plot.x in swept else free[0]
    panels = tuple(name for name in free if name != along)
    labelled = None if plot.x in (None, along) else along
    return Chart(plot.x or along, ys, "solver", plot.curves, panels, labelled)
