"""The results of an evaluation, as text for a terminal and for LaTeX."""

import math
from collections.abc import Iterator
from typing import Any

from tabulate import tabulate

from unfolded_isac.channels.radar import Radar
from unfolded_isac.common.building import flatten
from unfolded_isac.common.errors import counted
from unfolded_isac.evaluation.columns import metric_for
from unfolded_isac.evaluation.intervals import with_ends, with_spread
from unfolded_isac.evaluation.latex import tabular
from unfolded_isac.problem.metrics import METRICS, Metric, decibels, precise

_BEST_ROUNDING = 1e-4


def _with_interval(figures: dict[str, Any], name: str, count: int) -> str:
    value, spread = figures[name], figures.get(f"{name}_ci95")
    return with_spread(value, spread) if spread and count > 1 else precise(value)


def _cell(metric: Metric, figures: dict[str, Any], count: int) -> str:
    if metric.name not in figures:
        return ""
    value = figures[metric.name]
    if value is None or not math.isfinite(value := metric.in_unit(value)):
        return "none"
    return (
        _with_interval(figures, metric.name, count) if metric.shows_interval else metric.cell(value)
    )


def _table(rows: list[dict[str, str]]) -> str:
    return tabulate(
        rows, "keys", disable_numparse=True, colalign=("left", *["right"] * (len(rows[0]) - 1))
    )


def _row_under_errors(name: str, x: dict[str, Any], count: int) -> dict[str, str]:
    percent = [100 * x[f"feasible_share{end}"] for end in ("", "_ci95_low", "_ci95_high")]
    qos = with_ends(*percent) if count > 1 and percent[1] < percent[2] else f"{percent[0]:.1f}"
    row = {
        "Solver": name,
        "Utility ± 95% CI": _with_interval(x, "utility", count),
        "QoS met, %": qos,
        "Objective": _with_interval(x, "objective", count),
        "Rate, bit/s/Hz": _with_interval(x, "spectral_efficiency", count),
    }
    if "throughput_bps" in x:
        row["Throughput, Mbit/s"] = _cell(METRICS["throughput_bps"], x, count)
    return row


def _columns(results: dict[str, Any], is_latex: bool) -> list[Metric]:
    if chosen := results["config"].get("table", {}).get("columns"):
        return list(map(metric_for, dict.fromkeys(chosen)))
    first = next(iter(results["solvers"].values()))
    usual = [
        x
        for x in METRICS.values()
        if x.heading and x.name in first and (x.in_latex or not is_latex)
        if x.is_shown(results) and x.is_usual(results)
    ]
    return [*usual[:-1], *map(metric_for, results.get("own_figures", ())), usual[-1]]


def _heading(metric: Metric) -> str:
    return metric.heading or "\n".join(filter(None, (metric.label, metric.unit)))


def _rows(results: dict[str, Any], is_latex: bool) -> list[dict[str, str]]:
    """Under errors, table.tex has the figure on the truth wherever there is one."""
    count, columns, rows = results["realisations"]["count"], _columns(results, is_latex), []
    for name, own in results["solvers"].items():
        figures = flatten({**own, **own.get("under_errors", {})} if is_latex else own)
        cells = {_heading(x): _cell(x, figures, count) for x in columns}
        rows.append({"\nSolver": own.get("label", name), **cells})
    return rows


def latex_table(results: dict[str, Any]) -> str:
    return tabular(_rows(results, is_latex=True))


def results_table(results: dict[str, Any]) -> str:
    """The figures under errors, if there are any; then a row for each solver, and notes."""
    count, solvers = results["realisations"]["count"], results["solvers"]
    lines, first = [], next(iter(solvers.values()))
    if all("under_errors" in x for x in solvers.values()):
        rows = [_row_under_errors(x["label"], x["under_errors"], count) for x in solvers.values()]
        if not METRICS["feasible_share"].is_shown(results):
            rows = [{x: cell for x, cell in row.items() if x != "QoS met, %"} for row in rows]
        lines = [
            "Under errors, on the true channels and elements:",
            _table(rows),
            "",
            "With exact elements:" if "estimate_nmse_db" in first else "On the estimate:",
        ]
    return "\n".join([*lines, _table(_rows(results, is_latex=False)), "", *_notes(results)])


def _notes(results: dict[str, Any]) -> Iterator[str]:
    count, solvers = results["realisations"]["count"], results["solvers"]
    channels, first = counted(count, "channel"), next(iter(solvers.values()))
    if first["ceiling"] is None:
        yield f"Means over {channels}. No ceiling: nothing limits what these elements radiate."
    else:
        yield f"Means over {channels}. Digital ceiling on the utility: {first['ceiling']:.1f}."
    if slow := [name for name, x in solvers.items() if x["backend"] == "torch"]:
        yield f"Timed in PyTorch, and not compiled: {', '.join(slow)}."
    for name, x in solvers.items():
        if x.get("share_of_best", 0) > 1 + _BEST_ROUNDING:
            gain = x["share_of_best"] - 1
            yield f"{name} beats the best known objective of this task, by {gain:.2%}."
    if "bound" in results:
        bound, best = (
            sum(results["bound"]) / count,
            max(solvers, key=lambda x: solvers[x]["objective"]),
        )
        share = solvers[best]["objective"] / bound
        reach = f" {best} reaches {share:.1%} of that." if bound > 0 and share > 0 else ""
        yield f"No design for this hardware has an objective above {bound:.1f}.{reach}"
    if Radar(**results["config"]["radar"]).scatterers:
        bounds = (
            "ceiling and the position bound leave"
            if "position_bound_m" in first
            else "ceiling leaves"
        )
        yield f"Radar SNR is the ratio to clutter and noise. The {bounds} the clutter out."
    for name, metric in reversed(METRICS.items()):
        if metric.is_shown(results):
            yield from metric.notes({own: x[name] for own, x in solvers.items() if name in x})
    for name, x in solvers.items() if METRICS["feasible_share"].is_shown(results) else ():
        if x["unmet_qos"]:
            misses = len(x["unmet_qos"])
            worst = float(decibels(min(each["worst_user"] for each in x["unmet_qos"])))
            distance = f", by up to {-worst:.1f} dB" if worst < 0 else ""
            where = " before the errors" if "under_errors" in x else ""
            yield (
                f"{name} misses QoS in {misses} of {channels}{where}{distance}; results.json lists "
                "them."
            )
