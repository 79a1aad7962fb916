"""python -m benchmarks.rules [NAME ...]: what each rule of `structured` is worth.

Each rule is left out in turn, in every case to which it applies, on validation channels.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from typing import Any
from unittest.mock import patch

import unfolded_isac as isac
from benchmarks.baselines import miso
from benchmarks.report import ROOT, table
from benchmarks.surface import surface
from unfolded_isac.structured.search import as_known
from unfolded_isac.structured.tuning import RULES, Rule

CHANNELS = 200
VARACTOR: dict[str, Any] = {"hardware": isac.Varactor()}
LOADED: dict[str, Any] = {**VARACTOR, "feed": isac.LoadedFeed()}
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "QoS of 15 dB": {"objective": {"min_sinr_db": 15.0}},
    "radar only": {"objective": {"weight": 0.0}},
    "12 users": {"num_users": 12},
    "7 users on 2 feeds": {"num_users": 7, "num_microstrips": 2},
    "fed power": {"budget": "fed"},
    "a budget for each feed": {"budget": "per_feed"},
    "phase shifters": {"hardware": isac.PhaseShifter()},
    "phase shifters, 2 bits": {"hardware": isac.PhaseShifter(bits=2)},
    "varactor": VARACTOR,
    **{f"varactor, {n} bit{'s' * (n > 1)}": {"hardware": isac.Varactor(bits=n)} for n in (1, 2, 4)},
    "table": {"hardware": isac.Table(str(ROOT / "examples/cell"))},
    "loaded line": LOADED,
    "loaded line, each feed": {**LOADED, "budget": "per_feed"},
    "loaded line, 2 bits": {**LOADED, "hardware": isac.Varactor(bits=2)},
    "each feed, 2 bits": {**LOADED, "hardware": isac.Varactor(bits=2), "budget": "per_feed"},
    "coupled": {**VARACTOR, "feed": isac.CoupledFeed()},
    "errors, outage 1%": {"errors": isac.Errors(-15.0, outage=0.01)},
    "feeds listen": {"radar": isac.Radar("feeds")},
    "feeds listen, clutter": {"radar": isac.Radar("feeds", num_clutter=4)},
    "sidelobes": {"objective": {"max_sidelobe_db": -20.0}},
    "fairness": {"objective": {"goal": "fairness"}},
    "fairness, loaded line": {"objective": {"goal": "fairness"}, **LOADED},
    "least power": {"objective": {"goal": "least_power"}, "power_db": 20},
}
SURFACES = ((4, 2, 0.2), (4, 2, 0.3), (6, 4, 0.5))
"""The side, the feeds and the spacing of each multiport."""
POWERS_DB = (0, 30)
"""Each case is also run with these powers, unless it sets its own."""


def problems() -> Iterator[tuple[str, isac.Problem]]:
    for (name, settings), utility in product(CASES.items(), ("sinr", "rate")):
        system = dict(settings)
        objective = isac.Objective(utility=utility, **system.pop("objective", {}))
        parts = {x: system.pop(x) for x in ("hardware", "feed", "errors", "radar") if x in system}
        if objective.goal != "utility" and utility == "rate":
            continue
        for power in ({}, *({"power_db": x} for x in POWERS_DB if "power_db" not in system)):
            sizes = isac.System(**{**system, **power})
            channels = isac.make_channels(
                sizes, count=CHANNELS, split="validation", radar=parts.get("radar")
            )
            label = f"{name}, {utility}, {sizes.power_db:g} dB"
            yield label, isac.make_problem(channels, objective, **parts)
    for size, decibels in product((4, 8), (10, 20)):
        yield f"miso, {size} antennas, {decibels} dB", miso(size, decibels, CHANNELS, "validation")
    for (side, feeds, spacing), utility, bits in product(SURFACES, ("sinr", "rate"), (None, 2)):
        label = f"{side**2} ports at {spacing} λ{f', {bits} bits' if bits else ''}, {utility}"
        yield label, surface(side, feeds, spacing, CHANNELS // 4, utility, isac.Diode(bits=bits))


def _figures(problem: isac.Problem, follows: bool) -> tuple[float, float, float]:
    """The mean objective, its scale, and the share of QoS met.

    The scale is the utility, if that is larger in size. Objectives in decibels count as ratios.
    """
    model = isac.load_model("structured", problem)
    model.courses = False  # Their factors were fitted with the rules in place.
    design = isac.solve(problem, model).design
    if follows:  # From its own design, as in a scene that stands still, and from another's.
        model.iterations, half = 4, len(problem) // 2
        start = isac.Design.cat([design[:half], design[half - 1 : -1]])
        design = isac.solve(problem, model, start=start).design
    found = {x: y.mean().item() for x, y in isac.score_under_errors(problem, design).items()}
    objective, met = found["objective"], found["feasible_share"]
    if problem.objective.goal != "utility":
        return 10 ** (objective / 10), 10 ** (objective / 10), met
    return objective, max(abs(objective), found["utility"]), met


def main(names: list[str]) -> None:
    gains = defaultdict(list)
    for label, problem in problems():
        known, figures = as_known(problem), cache(partial(_figures, problem))
        for name in (name for name in names if RULES[name].applies(known)):
            follows = "has_rival" in RULES[name].changes
            objective, scale, met = figures(follows)
            with patch.dict(RULES, {name: Rule(lambda _: False)}):
                without, _, met_without = _figures(problem, follows)
            gains[name].append(((objective - without) / scale, 100 * (met - met_without), label))
    rows = [
        [name, f"{max(x)[0]:.1%}", max(x)[2], f"{min(x)[0]:.1%}", f"{max(y[1] for y in x):.1f}"]
        for name in names
        for x in [gains[name]]
    ]
    headers = ["Rule", "Largest gain", "Where", "Least gain", "Most QoS gained, points"]
    print(table("What each rule adds to the objective", headers, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main([name for name in RULES if name.startswith(tuple(sys.argv[1:] or [""]))])
