"""From the chosen figures to their files."""

from dataclasses import replace
from pathlib import Path

from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.plots.sweep import Chart, draw_chart
from unfolded_isac.evaluation.sweeps.points import Settings
from unfolded_isac.io.atomic import write_text
from unfolded_isac.io.delimited import write_csv
from unfolded_isac.paper import csv_rows, plots
from unfolded_isac.paper.claims import claims_page
from unfolded_isac.paper.figures import NAMES, SWEEPS, Size
from unfolded_isac.paper.points import Launcher, Points

_HARDWARE = {
    "digital": "fully digital",
    "lorentzian": "selective",
    "varactor": "selective, one knob",
    "flat": "flat, ideal hardware",
    "flat_deployed": "flat, deployed",
}


def output_files(folder: Path) -> list[Path]:
    figures = [f"figure_{name}.{suffix}" for name in NAMES for suffix in ("csv", "png", "pdf")]
    return [folder / name for name in ("claims.md", *figures)]


def reproduce(
    base: Scenario, names: list[str], size: Size, launcher: Launcher, points: Points
) -> dict[str, str]:
    """Measure what is missing, then write the figures and claims. Returns the failed points."""

    def labelled(name: str, found: list[tuple[csv_rows.Row, Settings]]) -> dict[str, Settings]:
        return {f"figure {name}, {' '.join(map(str, row.values()))}": x for row, x in found}

    scores: dict[str, Settings] = {}
    for sweep in SWEEPS:
        if sweep.name in names:
            scores |= labelled(sweep.name, csv_rows.sweep_points(base, sweep, size))
    failures = points.measure(scores, launcher)
    if "complexity" in names:  # Alone on the machine, because they are times.
        timings = labelled("complexity", csv_rows.timing_points(base, size))
        failures |= points.measure(timings, replace(launcher, kind="joblib", jobs=1))

    rows = {sweep.name: csv_rows.sweep_rows(base, sweep, size, points) for sweep in SWEEPS}
    rows |= {name: csv_rows.error_rows(name) for name in ("2", "3")}
    rows["complexity"] = csv_rows.timing_rows(base, size, points)
    for name in names:
        if rows[name]:
            path = points.folder / f"figure_{name}.csv"
            write_csv(path, list(rows[name][0]), rows[name])
            _draw(name, path, rows[name])
    # Claims draw on every complete figure in the folder, also those of earlier calls.
    complete = {
        sweep.name: rows[sweep.name]
        for sweep in SWEEPS
        if all(points.get(x) for _, x in csv_rows.sweep_points(base, sweep, size))
    }
    write_text(points.folder / "claims.md", claims_page(complete, base.count or size.channels))
    return failures


def _draw(name: str, path: Path, rows: list[csv_rows.Row]) -> None:
    sweep = next((sweep for sweep in SWEEPS if sweep.name == name), None)
    if sweep is None:
        return (plots.draw_complexity if name == "complexity" else plots.draw_error_map)(path)
    x, y = sweep.setting or "iteration", sweep.metric
    by_hardware = len({curve.hardware for curve in sweep.curves}) > 1
    styles = ("hardware", "solver") if by_hardware else ("solver", None)
    note = f"Channels: {rows[0]['channels']}. Bands: 95%. {rows[0]['steps']}"
    points = [
        {
            **row,
            "hardware": _HARDWARE[row["hardware"]],
            x: row["x"],
            y: row["mean"],
            f"{y}_ci95": row["high"] - row["mean"],
        }
        for row in rows
    ]
    chart = Chart(x, (y,), styles[0], styles[1], title=sweep.title, note=note)
    draw_chart(points, chart, path.with_suffix(".png"), path.with_suffix(".pdf"))
