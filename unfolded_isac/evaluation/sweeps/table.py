"""The table and the plot of an evaluation's sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tabulate import tabulate

from unfolded_isac.files.spreadsheet import write_csv
from unfolded_isac.plots.sweep import Chart, draw_chart
from unfolded_isac.problem.metrics import short
from unfolded_isac.settings.building import flatten
from unfolded_isac.settings.errors import InputError, nearest_hint

Row = dict[str, Any]
FILES = ("sweep.csv", "sweep.png", "sweep.pdf")
_USED_POWER = ("used_power_db", "used_power_dbm")
_PRINTED = ("objective", *_USED_POWER, "sum_rate", "feasible_share", "under_errors.feasible_share")


@dataclass(frozen=True)
class Plot:
    """The `plot` section. Each of `y` gets a row of panels.

    `x` is a swept setting, the first by default, or a figure. `curves` is a swept setting whose
    values share a panel. Any other swept setting gives panels.
    """

    x: str | None = None
    y: str | tuple[str, ...] = "objective"
    curves: str | None = None


def scalars(summary: Mapping[str, Any]) -> Row:
    """A solver's entry in results.json, without its lists."""
    return {name: value for name, value in flatten(summary).items() if not isinstance(value, list)}


def write_sweep(folder: Path, points: list[tuple[Row, Mapping[str, Row]]], plot: Plot) -> str:
    """Write the files, from each point's swept settings and solvers. Returns a table to print."""
    swept = list(points[0][0])
    rows = [
        {**figures, **labels, "solver": name}
        for labels, solvers in points
        for name, figures in solvers.items()
    ]
    columns = list(dict.fromkeys([*swept, "solver", *(name for row in rows for name in row)]))
    write_csv(folder / FILES[0], columns, rows)
    chart = _chart(plot, swept, [x for x in columns if any(_is_number(row.get(x)) for row in rows)])
    if chart.dashes and len({row["solver"] for row in rows}) == 1:
        chart = replace(chart, colours=chart.dashes, dashes=None)
    draw_chart(rows, chart, *(folder / name for name in FILES[1:]))

    figures = [
        x for x in dict.fromkeys([*chart.ys, chart.x, *_PRINTED]) if x in columns[len(swept) :]
    ]
    cells = [
        [*(row[x] for x in (*swept, "solver")), *(_cell(row, x) for x in figures)] for row in rows
    ]
    return tabulate(cells, [*swept, "solver", *figures], disable_numparse=True)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _cell(row: Row, name: str) -> str:
    value, spread = row.get(name), row.get(f"{name}_ci95")
    return "" if value is None else short(value) + (f" ± {short(spread)}" if spread else "")


def _chart(plot: Plot, swept: list[str], figures: list[str]) -> Chart:
    ys = (plot.y,) if isinstance(plot.y, str) else plot.y
    if plot.y == Plot.y:
        ys = tuple(name for name in _USED_POWER if name in figures) or ys
    wanted = [("y", y, figures) for y in ys or ("",)]
    for setting, name, known in (
        *wanted,
        ("x", plot.x, swept + figures),
        ("curves", plot.curves, swept),
    ):
        if name is not None and name not in known:
            raise InputError(
                f"plot.{setting} is {name!r}, which this sweep does not have."
                f"{nearest_hint(name, known)}"
                f" {FILES[0]} is written, and its columns are the choices."
            )
    free = [name for name in swept if name != plot.curves] or swept
    along = plot.x if plot.x in swept else free[0]
    panels = tuple(name for name in free if name != along)
    return Chart(
        plot.x or along,
        ys,
        "solver",
        plot.curves,
        panels,
        None if plot.x in (None, along) else along,
    )
