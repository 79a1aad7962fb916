"""python -m benchmarks.features: what real hardware and errors cost, and a check against Adam."""

import warnings
from dataclasses import replace
from typing import Any

from benchmarks.adam import adam_objective
from benchmarks.report import problem_of, table
from unfolded_isac import (
    Design,
    Errors,
    LoadedFeed,
    Objective,
    Point,
    Problem,
    Varactor,
    load_model,
    make_channels,
    make_problem,
    score_under_errors,
    solve,
)

UTILITIES = ("sinr", "rate")
LOADED: dict[str, Any] = {"hardware": Varactor(), "feed": LoadedFeed()}
STEPS: dict[str, dict[str, Any]] = {
    "One knob": {"hardware": Varactor()},
    **{f"One knob, {n} bit{'s' * (n > 1)}": {"hardware": Varactor(bits=n)} for n in (4, 2, 1)},
    "One knob, loaded line": LOADED,
    "The same, with a limit on each feed": {**LOADED, "budget": "per_feed"},
    "The same, with 2 bits": {**LOADED, "budget": "per_feed", "hardware": Varactor(bits=2)},
}


def _designed(problem: Problem) -> Point:
    return Point.at(problem, solve(problem, load_model("structured", problem)).design)


def _cell(point: Point) -> str:
    return f"{point.objective.mean():.1f} ({point.feasible.double().mean():.0%})"


def hardware_costs() -> str:
    """The design for the paper's array has physical signs, and takes the nearest real settings."""
    channels = make_channels().physical()
    ideal = {x: _designed(make_problem(channels, Objective(utility=x))) for x in UTILITIES}
    rows = [["The paper's array", *(cell for x in ideal.values() for cell in (_cell(x), ""))]]
    for name, parts in STEPS.items():
        rows.append([name])
        for utility, point in ideal.items():
            problem = problem_of(len(channels), utility, **parts)
            settings = problem.hardware.deploy(
                (problem.hardware.clamp(0, point.design.parameters[0]),)
            )
            carried = Point.at(problem, Design(settings, point.precoder)).scaled()
            rows[-1] += [_cell(_designed(problem)), _cell(carried)]
    headers = ["Hardware", *(f"{x}, {y}" for x in UTILITIES for y in ("designed for it", "not"))]
    return table("Mean objective on 100 test channels, and QoS met", headers, rows)


def against_adam() -> str:
    cases: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
        ("Loaded line", {}, LOADED),
        ("Three targets, floor of 0 dB", {"min_radar_snr_db": 0.0}, {"num_targets": 3}),
        ("Position weight of 20", {"position_weight": 20.0}, {}),
    ]
    rows = []
    for name, objective, parts in cases:
        for utility in UTILITIES:
            problem = problem_of(100, Objective(utility=utility, **objective), **parts)
            rows.append(
                [name, utility, _cell(_designed(problem)), f"{adam_objective(problem).mean():.1f}"]
            )
    return table(
        "Mean objective on 100 test channels", ["Case", "Utility", "structured", "Adam"], rows
    )


def error_costs() -> str:
    usual, strong = Errors(-20.0, 0.003), Errors(-10.0, 0.01)
    unaware, rows = replace(usual, aware=False), []
    for name, errors, margin_db, utility, power_db in (
        ("Unaware", unaware, 0, "sinr", 10),
        ("Unaware, with a margin of 3 dB", unaware, 3, "sinr", 10),
        *(
            (f"Aware, outage {x:.0%}", replace(usual, outage=x), 0, "sinr", 10)
            for x in (0.01, 0.05, 0.2)
        ),
        ("rate, 30 dB, large errors: unaware", replace(strong, aware=False), 0, "rate", 30),
        ("rate, 30 dB, large errors: aware", strong, 0, "rate", 30),
    ):
        problem = problem_of(100, utility, errors=errors, power_db=power_db)
        raised = problem_of(
            100, Objective(utility=utility, min_sinr_db=margin_db), errors=errors, power_db=power_db
        )
        figures = score_under_errors(problem, _designed(raised).design)
        exact = _designed(problem_of(100, utility, power_db=power_db)).utility.mean()
        kept = figures["utility"].mean() / exact
        rows.append([name, f"{figures['feasible_share'].mean():.1%}", f"{kept:.1%}"])
    return table("Under errors, on 100 test channels", ["Design", "QoS met", "Utility kept"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measure in (hardware_costs, error_costs, against_adam):
        print(measure(), flush=True)
