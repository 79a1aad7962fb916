"""The pictures of an evaluation, drawn from its saved files."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.evaluation.plots.beams import draw_beams
from unfolded_isac.evaluation.plots.cut import draw_cut
from unfolded_isac.evaluation.plots.elements import draw_elements
from unfolded_isac.evaluation.plots.pattern import draw_pattern
from unfolded_isac.evaluation.plots.range_profile import draw_range_profile
from unfolded_isac.evaluation.plots.style import (
    distinct_looks,
    in_a_column,
    iteration_axis,
    legend,
    with_legend,
)
from unfolded_isac.hardware.patterns.embedded import Patterns
from unfolded_isac.io.npz import read_row
from unfolded_isac.io.results import read_results
from unfolded_isac.problem.metrics import METRICS

_FLOOR_DB = -30
_LINEAR_LAYERS = 60
"""More iterations than this get a logarithmic axis."""
_MARKED_SUBCARRIERS = 64
_CDF_POINTS = 2000
_FAR_CEILING = 4
"""A ceiling this many times above the curves would flatten them, and is not drawn."""


@contextmanager
def in_background(draw: Callable[[], None]) -> Iterator[None]:
    """Run `draw` while the block runs. Where that fails, it runs afterwards, with its error."""
    child = None
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About PyTorch's threads, which the child never uses.
            child = os.fork()
    if child == 0:
        try:
            torch.set_num_threads(1)  # It would wait for ever for the parent's threads.
            draw()
            os._exit(0)
        finally:
            os._exit(1)
    try:
        yield
    finally:
        has_failed = child is None or os.waitpid(child, 0)[1]
    if has_failed:
        draw()


def draw_evaluation(
    folder: Path, row: int, chosen: str | None, ports: list[int], patterns: Patterns | None
) -> None:
    """Convergence and rates over all realisations; the rest for one.

    The beams are those of the `chosen` solver, or else of the best. `ports` are those of a
    multiport's elements.
    """
    results = read_results(folder)
    solvers = results["solvers"]
    with np.load(folder / "problem.npz") as problem:
        gigahertz = problem["frequencies_hz"] / 1e9
        streams = int(problem.get("streams_per_user", 1))
    designs = {name: folder / "designs" / f"{name}.npz" for name in solvers}
    best = max(solvers, key=lambda x: solvers[x].get("under_errors", solvers[x])["objective"])
    best = chosen or best
    looks = {
        x: {**y, "label": solvers[x]["label"]} for x, y in distinct_looks(list(solvers)).items()
    }
    with in_background(partial(_one_realisation, folder, results, best, ports, row)):
        _convergence(results, looks, folder)
        _rates(designs, looks, streams, "under_errors" in solvers[best], folder)
        if len(gigahertz) > 1 or METRICS["radar_snr"].is_shown(results):
            _subcarriers(designs, looks, gigahertz, row, folder / "subcarriers.png")
        if not ports:
            draw_cut(folder, results["config"], looks, row)
        if patterns:
            draw_pattern(folder, patterns, best, row)
        if "range_sidelobe_db" in solvers[best]:
            limit = results["config"]["objective"]["max_sidelobe_db"]
            draw_range_profile(folder, looks, 1e9 * gigahertz, limit, row)


def _one_realisation(
    folder: Path, results: dict[str, Any], best: str, ports: list[int], row: int
) -> None:
    designs = {name: folder / "designs" / f"{name}.npz" for name in results["solvers"]}
    if not ports:
        draw_beams(folder, results["config"], best, row)
    draw_elements(designs, folder / "problem.npz", ports, row, folder / "elements.png")


def _convergence(results: dict[str, Any], looks: dict[str, Any], folder: Path) -> None:
    """A network without layers is a level line."""
    names = [*(x["label"] for x in looks.values()), "ceiling on utility"]
    with in_a_column(names, folder / "convergence.png", folder / "convergence.pdf") as axis:
        longest = max(len(x["history"]) for x in results["solvers"].values()) - 1
        for name, solver in results["solvers"].items():
            mean, spread = np.array(solver["history"]), np.array(solver["history_ci95"])
            layers: Any = range(len(mean))
            if is_level := len(mean) == 1:
                layers, mean, spread = [0, max(longest, 1)], mean.repeat(2), spread.repeat(2)
            dashes = "--" if is_level else "-"
            axis.plot(layers, mean, linestyle=dashes, markevery=[-1], **looks[name])
            band = (layers, mean - spread, mean + spread)
            axis.fill_between(*band, color=looks[name]["color"], alpha=0.12, linewidth=0)
        ceiling = np.mean(np.array(results["ceiling"], float))
        if ceiling < _FAR_CEILING * abs(axis.dataLim.intervaly).max():
            axis.axhline(ceiling, color="grey", linestyle=":", label=names[-1])
        if longest > _LINEAR_LAYERS:
            iteration_axis(axis)
        else:
            axis.locator_params("x", integer=True)
        count = results["realisations"]["count"]
        is_estimate = bool(results["config"]["pilots"]["slots"]) or "under_errors" in solver
        title = f"Mean of {count} channels, with 95% confidence bands"
        axis.set(
            xlabel="Layer or iteration",
            ylabel="Objective" + (" on the estimate" if is_estimate else ""),
        )
        axis.set_title(title if count > 1 else "One channel")


def _rates(
    designs: dict[str, Path], looks: dict[str, Any], streams: int, has_errors: bool, folder: Path
) -> None:
    """The distribution of a user's rate, over all users of all realisations."""
    names = [x["label"] for x in looks.values()]
    with in_a_column(names, folder / "cdf.png", folder / "cdf.pdf") as axis:
        for name, design in designs.items():
            with np.load(design) as arrays:
                rates = np.sort(np.log2(1 + arrays["sinr"]).mean(1).reshape(-1, streams).sum(1))
            kept = np.unique(np.linspace(0, len(rates) - 1, _CDF_POINTS).round().astype(int))
            steps = np.append(rates[0], rates[kept]), np.append(0, kept + 1) / len(rates)
            style = {"drawstyle": "steps-post", "markevery": 0.15, **looks[name]}
            axis.plot(*steps, **style)
        axis.set(xlabel="A user's spectral efficiency (bit/s/Hz)", ylim=(0, 1.02))
        axis.set_ylabel("Share of users with at most this")
        axis.set_title(f"{len(rates):,} users" + (", before the errors" if has_errors else ""))


def _subcarriers(
    designs: dict[str, Path], looks: dict[str, Any], gigahertz: np.ndarray, row: int, path: Path
) -> None:
    panels = {
        "subcarrier_power": "Power (dB)",
        "sinr": "Sum of users' SINR (dB)",
        "radar_snr": "Radar SNR (dB)",
    }
    order = np.argsort(gigahertz)
    marks = {"markevery": 0.2, "linewidth": 0.8} if len(order) > _MARKED_SUBCARRIERS else {}
    # Each of thousands of subcarriers has only a small share of the power.
    floor_db = _FLOOR_DB - 10 * max(0, round(np.log10(len(order) / 10)))
    names = [x["label"] for x in looks.values()]
    with with_legend(7.8, 2.7, names, path) as figure:
        for axis, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            handles = []
            for name, design in designs.items():
                values = np.asarray(read_row(design, key, row)).reshape(len(gigahertz), -1).sum(1)
                level = 10 * np.log10(np.maximum(values, 10 ** (floor_db / 10)))
                handles += axis.plot(gigahertz[order], level[order], **marks, **looks[name])
            axis.set(xlabel="Frequency (GHz)", ylabel=label)
        figure.suptitle(f"Realisation {row}; values below {floor_db} dB are drawn at it")
        legend(figure, handles, names)
