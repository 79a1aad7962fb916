"""The pictures of an evaluation, drawn from its saved files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.files.npz import read_row
from unfolded_isac.files.results import read_results
from unfolded_isac.plots.background import in_background
from unfolded_isac.plots.beams import draw_beams
from unfolded_isac.plots.elements import draw_elements
from unfolded_isac.plots.style import Margins, drawing, iteration_axis, look

_FLOOR_DB = -30
_FAR_CEILING = 4
"""A ceiling this many times above the curves would flatten them, and is not drawn."""


def draw_evaluation(folder: Path, row: int, ports: list[int]) -> None:
    """Convergence over all realisations; the rest for one. The beams are the best solver's.

    `ports` are those of a multiport's elements.
    """
    results = read_results(folder)
    solvers = results["solvers"]
    with np.load(folder / "problem.npz") as problem:
        gigahertz = problem["frequencies_hz"] / 1e9
    designs = {name: folder / "designs" / f"{name}.npz" for name in solvers}
    best = max(solvers, key=lambda x: solvers[x]["objective"])
    with in_background(partial(draw_beams, folder, results["config"], best, row)):
        _convergence(results, folder / "convergence.png")
        _subcarriers(designs, gigahertz, row, folder / "subcarriers.png")
        draw_elements(designs, folder / "problem.npz", ports, row, folder / "elements.png")


def _legend(figure: Any, handles: list[Any], names: list[str]) -> None:
    figure.legend(handles, names, loc="upper right")


def _legend_inches(names: list[str]) -> float:
    return 0.55 + 0.058 * max(map(len, names))


def _convergence(results: dict[str, Any], path: Path) -> None:
    margins = Margins(0.7, _legend_inches([*results["solvers"], "ceiling on utility"]), 0.45, 0.3)
    with drawing(5.6, 3.2, path, margins=margins) as figure:
        axis, handles = figure.subplots(), []
        for name, solver in results["solvers"].items():
            mean, spread = np.array(solver["history"]), np.array(solver["history_ci95"])
            handles += axis.plot(mean, markevery=[-1], **look(name))
            band = (range(len(mean)), mean - spread, mean + spread)
            axis.fill_between(*band, color=look(name)["color"], alpha=0.12, linewidth=0)
        ceiling, names = np.mean(np.array(results["ceiling"], float)), list(results["solvers"])
        if ceiling < _FAR_CEILING * abs(axis.dataLim.intervaly).max():
            handles.append(axis.axhline(ceiling, color="grey", linestyle=":"))
            names.append("ceiling on utility")
        iteration_axis(axis)
        count = results["realisations"]["count"]
        title = f"Mean of {count} channels, with 95% confidence bands"
        axis.set(
            xlabel="Iteration", ylabel="Objective", title=title if count > 1 else "One channel"
        )
        _legend(figure, handles, names)


def _subcarriers(designs: dict[str, Path], gigahertz: np.ndarray, row: int, path: Path) -> None:
    panels = {
        "subcarrier_power": "Power (dB)",
        "sinr": "Sum of users' SINR (dB)",
        "radar_snr": "Radar SNR (dB)",
    }
    order = np.argsort(gigahertz)
    with drawing(
        8.2, 2.7, path, margins=Margins(0.55, _legend_inches(list(designs)), 0.45, 0.3)
    ) as figure:
        for axis, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            handles = []
            for name, design in designs.items():
                values = np.asarray(read_row(design, key, row)).reshape(len(gigahertz), -1).sum(1)
                level = 10 * np.log10(np.maximum(values, 10 ** (_FLOOR_DB / 10)))
                handles += axis.plot(gigahertz[order], level[order], **look(name))
            axis.set(xlabel="Frequency (GHz)", ylabel=label)
        figure.suptitle(f"Realisation {row}; values below {_FLOOR_DB} dB are drawn at it")
        _legend(figure, handles, list(designs))
