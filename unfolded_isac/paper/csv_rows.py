"""The numbers behind each figure, as the rows of its CSV file."""

from typing import Any

import torch

from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.sweeps.points import Settings
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.paper import complexity
from unfolded_isac.paper.figures import Size, Sweep, point_settings
from unfolded_isac.paper.points import Points

Row = dict[str, Any]
QUALITY = 40
"""Resonance over damping. The paper says 50, but 40 gives all six of its printed figures."""


def error_rows(name: str) -> list[Row]:
    """Figures 2 and 3: q across the band against q at the 10 GHz carrier."""
    resonance = torch.linspace(0.99, 1.01, 41, dtype=torch.float64)[:, None]
    frequency = torch.linspace(0.95, 1.05, 101, dtype=torch.float64)
    weights = Lorentzian().response((resonance, resonance / QUALITY), frequency)
    ratio = weights / weights[:, 50:51]
    errors = (ratio.angle().rad2deg() if name == "2" else 20 * ratio.abs().log10()).abs()
    column = "phase_error_deg" if name == "2" else "magnitude_error_db"
    return [
        {"resonance_ghz": round(10 * r, 3), "offset_mhz": round(1e4 * (f - 1)), column: error}
        for r, row in zip(resonance.flatten().tolist(), errors.tolist(), strict=True)
        for f, error in zip(frequency.tolist(), row, strict=True)
    ]


def sweep_points(base: Scenario, sweep: Sweep, size: Size) -> list[tuple[Row, Settings]]:
    """Each point of a sweep: the columns that identify it, and its settings."""
    return [
        ({**vars(curve), "x": value}, point_settings(base, sweep, curve, value, size))
        for curve in sweep.curves
        for value in sweep.points(size)
    ]


def sweep_rows(base: Scenario, sweep: Sweep, size: Size, points: Points) -> list[Row]:
    """Means with the ends of their 95% confidence intervals. A failed point has no row."""
    rows = []
    for labels, settings in sweep_points(base, sweep, size):
        if (found := points.get(settings)) is None:
            continue
        shared = {"channels": settings["scenario"]["channels"]["count"], "steps": sweep.steps(size)}
        if sweep.setting is None:
            for x, values in enumerate(zip(found["history"], found["history_ci95"], strict=True)):
                rows.append({**labels, "x": x, **_interval(*values), **shared})
        else:
            interval = _interval(found[sweep.metric], found[f"{sweep.metric}_ci95"])
            rows.append({**labels, **interval, "qos_met": found["feasible_share"], **shared})
    return rows


def _interval(mean: float, half_width: float) -> Row:
    return {"mean": mean, "low": mean - half_width, "high": mean + half_width}


def timing_points(base: Scenario, size: Size) -> list[tuple[Row, Settings]]:
    scale = {"elements_per_microstrip": base.system.num_microstrips, "num_users": 1}
    return [
        (
            {
                "grows": "users" if setting == "num_users" else "elements",
                "x": value * scale[setting],
            },
            complexity.timing_settings(base, setting, value, size.timing_seconds),
        )
        for setting, values in complexity.GROWTH.items()
        for value in values[:: min(size.stride, 4)]
    ]


def timing_rows(base: Scenario, size: Size, points: Points) -> list[Row]:
    return [
        {
            **labels,
            "path": path,
            **dict(zip(("low_s", "median_s", "high_s"), found[path], strict=True)),
            "table_one_operations": found["operations"],
        }
        for labels, settings in timing_points(base, size)
        if (found := points.get(settings)) is not None
        for path in complexity.PATHS
    ]
