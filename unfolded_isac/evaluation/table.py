"""The results of an evaluation, as text for a terminal."""

import math
from collections.abc import Iterator
from typing import Any

from tabulate import tabulate

USELESS_BOUND_M = 100.0
"""A position bound above this locates nothing, and is not printed."""
CLEARLY_OVER = 1.05
"""A far field of more than this share of the budget is pointed out."""


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def _percent(share: float) -> str:
    """Rounded, but 100 only for all."""
    return f"{min(round(100 * share), 100 if share == 1 else 99)}%"


def short(value: float) -> str:
    """Three digits or more, and no exponent up to a million."""
    return f"{value:.0f}" if 999 <= abs(value) < 1e6 else f"{value:.3g}"


def _with_interval(figures: dict[str, Any], name: str, count: int) -> str:
    return f"{figures[name]:.1f}" + f" ± {figures[f'{name}_ci95']:.1f}" * (count > 1)


def _table(rows: list[dict[str, str]]) -> str:
    return tabulate(
        rows, "keys", disable_numparse=True, colalign=("left", *["right"] * (len(rows[0]) - 1))
    )


def _row_under_errors(name: str, x: dict[str, Any], count: int) -> dict[str, str]:
    qos = f"{x['feasible_share']:.1%}" + f" ± {100 * x['feasible_share_ci95']:.1f}" * (count > 1)
    return {
        "Solver": name,
        "Utility ± 95% CI": _with_interval(x, "utility", count),
        "QoS met": qos,
        "Objective": _with_interval(x, "objective", count),
        "Rate, bit/s/Hz": _with_interval(x, "sum_rate", count),
    }


def _row(name: str, x: dict[str, Any], count: int, config: dict[str, Any]) -> dict[str, str]:
    share, bound = x["share_of_ceiling"], x.get("position_bound_m") or math.inf
    is_physical, objective = config["system"]["power_dbm"] is not None, config["objective"]
    unit = "dBm" if is_physical else "dB"
    used = x.get(f"used_power_{unit.lower()}")
    cells = {
        "\nSolver": name,
        "Objective\n± 95% CI": _with_interval(x, "objective", count),
        "Behind\nthe best": len(config["solvers"]) > 1 and _with_interval(x, "behind_best", count),
        "Worst\nuser": (objective["goal"], objective["qos"]) != ("utility", "soft")
        and f"{x['worst_user']:.3g}",
        f"Power\n{unit}": used is not None and f"{used:.2f}",
        "Utility /\nceiling": "none" if share is None else f"{share:.3f}",
        "SINR\ndB": f"{decibels(x['user_sinr']):.1f}",
        "Radar\nSNR dB": f"{decibels(x['radar_snr']):.1f}" if x["radar_snr"] else "none",
        "Rate\nbit/s/Hz": f"{x['sum_rate']:.1f}",
        "Rate\nMbit/s": is_physical and short(x["sum_rate_bps"] / 1e6),
        "Energy\nMbit/J": is_physical and short(x["bits_per_joule"] / 1e6),
        "QoS\nmet": _percent(x["feasible_share"]),
        "Position\nbound, m": "position_bound_m" in x
        and (f"{bound:.3g}" if bound < USELESS_BOUND_M else "none"),
        "Radiated\nshare": "radiated_share" in x and _percent(x["radiated_share"]),
        "Far field\n/ budget": "far_field_share" in x and f"{x['far_field_share']:.2f}",
        "Itera-\ntions": f"{x['iterations']:.0f}",
        "ms per\ndesign": short(1e3 * x["seconds_per_design"]),
        "Back\nend": x["backend"],
    }
    return {heading: cell for heading, cell in cells.items() if cell}


def results_table(results: dict[str, Any]) -> str:
    """The figures under errors, if there are any; then a row for each solver, and notes."""
    count, solvers = results["realisations"]["count"], results["solvers"]
    lines = []
    if all("under_errors" in x for x in solvers.values()):
        rows = [_row_under_errors(name, x["under_errors"], count) for name, x in solvers.items()]
        lines = [
            "Under errors, on the true channels and elements:",
            _table(rows),
            "",
            "On the estimate:",
        ]
    table = _table([_row(name, x, count, results["config"]) for name, x in solvers.items()])
    return "\n".join([*lines, table, "", *_notes(results)])


def _notes(results: dict[str, Any]) -> Iterator[str]:
    count, solvers = results["realisations"]["count"], results["solvers"]
    channels, first = f"{count} channel{'s' * (count > 1)}", next(iter(solvers.values()))
    if first["ceiling"] is None:
        yield f"Means over {channels}. No ceiling: nothing limits what these elements radiate."
    else:
        yield f"Means over {channels}. Digital ceiling on the utility: {first['ceiling']:.1f}."
    if "bound" in results:
        bound, best = (
            sum(results["bound"]) / count,
            max(solvers, key=lambda x: solvers[x]["objective"]),
        )
        share = solvers[best]["objective"] / bound
        reach = f" {best} reaches {share:.1%} of that." * (bound > 0 and share > 0)
        yield f"No design for this hardware has an objective above {bound:.1f}.{reach}"
    shares = {name: x.get("far_field_share") or 0 for name, x in solvers.items()}
    if shares[worst := max(shares, key=shares.__getitem__)] > CLEARLY_OVER:
        yield (
            f"{worst} really radiates {shares[worst]:.2f} times its budget, which this model does "
            "not count. For a real antenna's figures, use hardware=varactor feed=coupled."
        )
    if "position_bound_m" not in first:
        yield "No position bound: it needs the target's position."
    elif any((x["position_bound_m"] or math.inf) >= USELESS_BOUND_M for x in solvers.values()):
        yield "A position bound of none is (nearly) singular: the target cannot be located."
    for name, x in solvers.items():
        if x["unmet_qos"]:
            misses = len(x["unmet_qos"])
            worst = decibels(min(each["worst_user"] for each in x["unmet_qos"]))
            distance = f", by up to {-worst:.1f} dB" * (worst < 0)
            yield f"{name} misses QoS in {misses} of {channels}{distance}; results.json lists them."
