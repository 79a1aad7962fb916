"""From the chosen figures to their files."""

import csv
import io
from dataclasses import replace
from pathlib import Path

from unfolded_isac.evaluation.paper import tables
from unfolded_isac.evaluation.paper.claims import claims_page
from unfolded_isac.evaluation.paper.figures import NAMES, SWEEPS, Size
from unfolded_isac.evaluation.paper.points import Launcher, Points, Settings
from unfolded_isac.files.atomic import write_text
from unfolded_isac.plots import paper as plots
from unfolded_isac.scenario import Scenario


def output_files(folder: Path) -> list[Path]:
    figures = [f"figure_{name}.{suffix}" for name in NAMES for suffix in ("csv", "png", "pdf")]
    return [folder / name for name in ("claims.md", *figures)]


def reproduce(
    base: Scenario, names: list[str], size: Size, launcher: Launcher, points: Points
) -> dict[str, str]:
    """Measure what is missing, then write the figures and claims. Returns the failed points."""

    def labelled(name: str, found: list[tuple[tables.Row, Settings]]) -> dict[str, Settings]:
        return {f"figure {name}, {' '.join(map(str, row.values()))}": x for row, x in found}

    scores: dict[str, Settings] = {}
    for sweep in SWEEPS:
        if sweep.name in names:
            scores |= labelled(sweep.name, tables.sweep_points(base, sweep, size))
    failures = points.measure(scores, launcher)
    if "complexity" in names:  # Alone on the machine, because they are times.
        timings = labelled("complexity", tables.timing_points(base, size))
        failures |= points.measure(timings, replace(launcher, kind="joblib", jobs=1))

    rows = {sweep.name: tables.sweep_rows(base, sweep, size, points) for sweep in SWEEPS}
    rows |= {name: tables.error_rows(name) for name in ("2", "3")}
    rows["complexity"] = tables.timing_rows(base, size, points)
    for name in names:
        if rows[name]:
            path = points.folder / f"figure_{name}.csv"
            write_text(path, _as_csv(rows[name]))
            _draw(name, path)
    # Claims draw on every complete figure in the folder, also those of earlier calls.
    complete = {
        sweep.name: rows[sweep.name]
        for sweep in SWEEPS
        if all(points.get(x) for _, x in tables.sweep_points(base, sweep, size))
    }
    write_text(points.folder / "claims.md", claims_page(complete, base.count or size.channels))
    return failures


def _draw(name: str, path: Path) -> None:
    sweep = next((sweep for sweep in SWEEPS if sweep.name == name), None)
    if sweep is not None:
        plots.draw_sweep(path, sweep.title, sweep.x_label, sweep.metric)
    elif name == "complexity":
        plots.draw_complexity(path)
    else:
        plots.draw_error_map(path)


def _as_csv(rows: list[tables.Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
