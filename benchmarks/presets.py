"""python -m benchmarks.presets [ROW ...]: what each row of the table of `structured` is worth.

Each row is left out in turn, on validation channels of a problem for which it is meant.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

import unfolded_isac as isac
from benchmarks.baselines import miso
from benchmarks.ofdm import urban
from benchmarks.report import problem_of, table
from benchmarks.surface import surface
from unfolded_isac.jit.compiled import CompiledSearch
from unfolded_isac.solvers.base import Run, Solution
from unfolded_isac.solvers.search import LAYER
from unfolded_isac.structured.presets import TABLE, Row
from unfolded_isac.structured.search import StructuredSearch

CHANNELS = 200
LOADED: dict[str, Any] = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
CLUTTER = isac.Radar("feeds", num_clutter=4)
LIMIT, FAIR = isac.Objective(max_sidelobe_db=-20.0), isac.Objective(goal="fairness")


def _case(objective: str | isac.Objective, **settings: Any) -> Callable[[int], isac.Problem]:
    return lambda count: problem_of(count, objective, split="validation", **settings)


CASES: dict[str, Callable[[int], isac.Problem]] = {
    "concave utility": _case("rate"),
    "nothing to tune": lambda count: miso(8, 20, count, "validation"),
    "rugged elements": _case("sinr", hardware=isac.Varactor(bits=1)),
    "few states": _case("sinr", hardware=isac.Varactor(bits=2)),
    "multiport": partial(surface, 4, 2, 0.2, utility="sinr", diode=isac.Diode()),
    "budget on the input": _case("sinr", budget="fed"),
    "budget for each feed": _case("sinr", budget="per_feed"),
    "sharp resonances": _case("sinr", budget="fed"),
    "many users": _case("sinr", num_users=12),
    "another goal": _case(FAIR, **LOADED),
    "errors": _case("sinr", errors=isac.Errors(-20.0, 0.003, outage=0.01), power_db=0),
    "subbands": lambda count: urban(264, 264, 30, count, "validation"),
    "feeds listen": _case("sinr", radar=CLUTTER, power_db=20, **LOADED),
    "loaded line": _case("rate", **LOADED),
    "clutter": _case("rate", radar=CLUTTER),
    "clutter, loaded line": _case(
        isac.Objective(utility="rate", max_sidelobe_db=-20.0), radar=CLUTTER, power_db=20, **LOADED
    ),
    "clutter, linear utility": _case("sinr", radar=CLUTTER),
    "sidelobes": _case(LIMIT),
    "sidelobes, feeds listen": _case(LIMIT, radar=CLUTTER),
}


class Figures(NamedTuple):
    """`scale` is the objective or the utility, whichever is larger. `layers` stand for time."""

    objective: float
    scale: float
    qos_met: float
    layers: float


class Worth(NamedTuple):
    """What a row gains: a share of the objective, points of QoS, and a factor on the speed."""

    objective: float
    qos_met: float
    speed: float


@torch.no_grad()
def figures(problem: isac.Problem, runner: Callable[[StructuredSearch], Run]) -> Figures:
    layers = [0]

    def counting(search: StructuredSearch) -> Run:
        run, so_far, by_column = runner(search), 0, {}
        for each in search.rounds:
            so_far += each.candidates * (each.stage >= LAYER)
            by_column[each.column] = so_far

        def counted(problem: isac.Problem, start: isac.Design | None) -> Solution:
            solution = run(problem, start)
            layers[0] += sum(by_column[x] for x in solution.iterations.tolist())
            return solution

        return counted

    model = isac.load_model("structured", problem)
    design = model.plan(problem, False, counting)(problem, None).design
    found = {x: y.mean().item() for x, y in isac.score_under_errors(problem, design).items()}
    objective, scale = found["objective"], max(abs(found["objective"]), found["utility"])
    if problem.objective.goal != "utility":  # It is in decibels.
        objective = scale = 10 ** (objective / 10)
    return Figures(objective, scale, 100 * found["feasible_share"], layers[0])


def worth(name: str, count: int, runner: Callable[[StructuredSearch], Run]) -> Worth:
    found = figures(problem := CASES[name](count), runner)
    with patch.dict(TABLE, {name: Row(lambda _: False)}):
        without = figures(problem, runner)
    gain = (found.objective - without.objective) / found.scale
    return Worth(gain, found.qos_met - without.qos_met, without.layers / found.layers)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        [name, f"{x.objective:+.1%}", f"{x.qos_met:+.1f}", f"{x.speed:.2f}×"]
        for name in sys.argv[1:] or TABLE
        for x in [worth(name, CHANNELS, CompiledSearch)]
    ]
    print(table("What each row gains", ["Row", "Objective", "QoS met, points", "Speed"], rows))
