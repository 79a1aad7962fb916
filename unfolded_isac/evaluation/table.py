"""The results of an evaluation, as text for a terminal."""

import math
from typing import Any

from tabulate import tabulate

_MAX_NAMED = 4


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def _percent(share: float) -> int:
    """Rounded, but 100 only for all."""
    return min(round(100 * share), 100 if share == 1 else 99)


def _milliseconds(seconds: float) -> str:
    value = 1e3 * seconds
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def results_table(results: dict[str, Any]) -> str:
    """A row for each solver, then the ceiling, then who misses QoS."""
    count, solvers = results["realisations"]["count"], results["solvers"]
    rows = [
        {
            "\nSolver": name,
            "Objective\n± 95% CI": f"{x['objective']:.1f}"
            + f" ± {x['objective_ci95']:.1f}" * (count > 1),
            "Utility /\nceiling": f"{x['share_of_ceiling']:.3f}",
            "SINR\ndB": f"{decibels(x['user_sinr']):.1f}",
            "Radar\nSNR dB": f"{decibels(x['radar_snr']):.1f}",
            "Rate\nbit/s/Hz": f"{x['sum_rate']:.1f}",
            "QoS\nmet": f"{_percent(x['feasible_share'])}%",
            "Itera-\ntions": f"{x['iterations']:.0f}",
            "ms per\ndesign": _milliseconds(x["seconds_per_design"]),
            "Back\nend": x["backend"],
        }
        for name, x in solvers.items()
    ]
    alignment = ("left", *["right"] * (len(rows[0]) - 2), "left")
    table = tabulate(rows, "keys", disable_numparse=True, colalign=alignment)
    ceiling = sum(results["ceiling"]) / count
    channels = f"{count} channel{'s' * (count > 1)}"
    lines = [table, "", f"Means over {channels}. Digital ceiling on the utility: {ceiling:.1f}."]
    if "bound" in results:
        bound, best = (
            sum(results["bound"]) / count,
            max(solvers, key=lambda x: solvers[x]["objective"]),
        )
        share = solvers[best]["objective"] / bound
        lines.append(
            f"No design for this hardware has an objective above {bound:.1f}."
            + f" {best} reaches {share:.1%} of that." * (bound > 0 and share > 0)
        )
    lines += [_unmet(name, x["unmet_qos"]) for name, x in solvers.items() if x["unmet_qos"]]
    return "\n".join(lines)


def _unmet(name: str, misses: list[dict[str, Any]]) -> str:
    named = ", ".join(f"{x['realisation']} {x['users']}" for x in misses[:_MAX_NAMED])
    more = f" and {len(misses) - _MAX_NAMED} more in results.json" * (len(misses) > _MAX_NAMED)
    return f"{name} misses QoS at realisation [users] {named}{more}."
