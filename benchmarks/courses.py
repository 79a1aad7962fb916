"""python -m benchmarks.courses [--generations N] [NAME ...]: what the courses of `structured` gain.

With generations, it first improves their factors on training channels, and rewrites courses.yaml.
The table is on validation channels, against the same solver without courses.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import product
from typing import Any

import numpy as np
import torch
import yaml

import unfolded_isac as isac
from benchmarks.report import table
from unfolded_isac.io.atomic import write_text
from unfolded_isac.jit.compiled import CompiledSearch
from unfolded_isac.structured.courses import FILE, Course, shipped
from unfolded_isac.structured.tuning import tuning_for

POOL, LAYERS_A_TRIAL = 1024, 16_000
LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
FEEDS, CLUTTER = isac.Radar("feeds"), isac.Radar("feeds", num_clutter=4)
IDEAL = [{"power_db": x} for x in (0, 10, 20)]
PASSIVE = [{"power_db": x, **LOADED} for x in (5, 20, 30)]
ON_THE_LINE = [{"power_db": x, **LOADED} for x in (-1, 3, 6, 15)] + [
    {"power_db": 10, **sizes, **LOADED} for sizes in ({"num_users": 5}, {"bandwidth_hz": 5e8})
]
CASES: dict[str, tuple[str, list[dict[str, Any]], list[tuple[Any, float | None]]]] = {
    "loaded line, concave": ("rate", ON_THE_LINE, [(isac.Radar(), None)]),
    "loaded line, linear": ("sinr", ON_THE_LINE, [(isac.Radar(), None)]),
    "clutter, concave": ("rate", IDEAL, [(CLUTTER, None), (CLUTTER, -20.0)]),
    "clutter on the line, concave": ("rate", PASSIVE, [(CLUTTER, None), (CLUTTER, -20.0)]),
    "clutter, linear": ("sinr", IDEAL + PASSIVE, [(CLUTTER, None)]),
    "limit": ("sinr", IDEAL + PASSIVE, [(isac.Radar(), -20.0)]),
    "feeds and limit": ("sinr", IDEAL + PASSIVE, [(FEEDS, -20.0), (CLUTTER, -20.0)]),
}
"""For each course: the utility, the antennas, and the radars with their limits."""
SPREADS = {"step": 1, "momentum": 0.4, "braking": 2, "trust": 1, "jump_curvature": 2}
SPREADS |= {"over_relaxation": 2, "price_damping": 2, "soft_weight": 2, "softness": 1}
"""Of the trials, in the logarithm of each factor."""
WORTH_OF_QOS, WEIGHT_OF_A_LOSS = 0.5, 3.0


class Case:
    """Some channels, and what the solver reaches on them without a course or retries."""

    def __init__(self, name: str, problem: isac.Problem) -> None:
        self.name, self.problem = name, problem
        self.model = model = isac.load_model("structured", problem)
        model.courses, model.retries = False, 0
        self.plain = isac.Point.at(problem, isac.solve(problem, model).design)
        self.scale = self.plain.utility.abs().maximum(self.plain.objective.abs())

    def solved(self, course: Course, rows: slice) -> isac.Point:
        problem, model, steps = self.problem[rows], self.model, self.model.log_steps.detach().exp()
        search = course.search(problem, tuning_for(problem), steps, model.num_starts, len(steps))
        return isac.Point.at(problem, CompiledSearch(search)(problem, None).design)

    def gain(self, course: Course, rows: slice) -> float:
        """Strong channels count more than weak ones, but less than in a mean objective."""
        found, plain, scale = self.solved(course, rows), self.plain, self.scale
        gains = (found.objective - plain.objective[rows]) / (scale[rows] * scale.mean()).sqrt()
        met = found.feasible.double() - plain.feasible[rows].double()
        return (gains.clamp(-1, 1) + WORTH_OF_QOS * met).mean().item()


def cases(name: str, split: str) -> Iterator[Case]:
    utility, antennas, radars = CASES[name]
    for antenna, (radar, limit) in product(antennas, radars):
        sizes = {x: y for x, y in antenna.items() if x not in LOADED}
        channels = isac.make_channels(isac.System(**sizes), count=POOL, split=split, radar=radar)
        parts = {x: y for x, y in antenna.items() if x in LOADED}
        objective = isac.Objective(utility=utility, max_sidelobe_db=limit)
        label = [*(f"{x}={y}" for x, y in sizes.items()), *(["loaded"] if parts else [])]
        label += (["clutter"] if radar.num_clutter else []) + (["limit"] if limit else [])
        yield Case(", ".join(label), isac.make_problem(channels, objective, radar=radar, **parts))


def _with_factors(course: Course, logarithms: np.ndarray) -> Course:
    factors = np.exp(logarithms).round(3).reshape(len(course.legs), -1, 2).tolist()
    pairs = zip(course.legs, factors, strict=True)
    legs = (leg._replace(factors=dict(zip(SPREADS, x, strict=True))) for leg, x in pairs)
    return replace(course, legs=tuple(legs))


def improved(course: Course, on: list[Case], generations: int) -> Course:
    """By CMA-ES, with other channels in each generation. A loss in any case counts more."""
    import cma

    first = np.log([[leg.factors.get(x, [1, 1]) for x in SPREADS] for leg in course.legs]).ravel()
    spreads = np.tile(np.repeat(list(SPREADS.values()), 2), len(course.legs))
    options = {"CMA_stds": spreads, "bounds": [-4, 4], "popsize": 20, "seed": 1, "verbose": -9}
    search, stream = cma.CMAEvolutionStrategy(first, 0.15, options), np.random.default_rng(0)
    size = max(LAYERS_A_TRIAL // (len(on) * 40 * course.pace), 8)

    def loss(logarithms: np.ndarray, starts: np.ndarray) -> float:
        trial = _with_factors(course, logarithms)
        gains = [case.gain(trial, slice(x, x + size)) for case, x in zip(on, starts, strict=True)]
        weighted = np.minimum(gains, WEIGHT_OF_A_LOSS * np.array(gains))
        return 1e-4 * np.square(logarithms).sum() - weighted.mean()

    for _ in range(generations):
        trials, starts = search.ask(), stream.integers(POOL - size, size=len(on))
        search.tell(trials, [loss(x, starts) for x in trials])
    return _with_factors(course, np.array(search.result.xfavorite))


def _store(name: str, course: Course) -> None:
    stored = yaml.safe_load(FILE.read_text())
    stored[name] = {**asdict(course), "legs": [leg._asdict() for leg in course.legs]}
    text = yaml.safe_dump(stored, default_flow_style=None, sort_keys=False, width=100)
    write_text(FILE, f"# See unfolded_isac/structured/courses.py.\n{text}")


def _row(case: Case, course: Course) -> list[Any]:
    points = (case.plain, case.solved(course, slice(None)))
    before, after = (x.objective.mean().item() for x in points)
    met = (f"{x.feasible.double().mean():.1%}" for x in points)
    return [case.name, before, after, f"{(after - before) / case.scale.mean():+.1%}", *met]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--generations", type=int, default=0)
    asked = parser.parse_args()
    for name in asked.names:
        course = shipped()[name]
        if asked.generations:
            _store(name, course := improved(course, list(cases(name, "train")), asked.generations))
        headers = ["Case", "Without", "With", "Gain", "QoS met without", "With"]
        rows = [_row(case, course) for case in cases(name, "validation")]
        print(table(name, headers, rows), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main()
