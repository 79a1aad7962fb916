"""python -m benchmarks.radar [ANTENNA]: the gap of `structured` to Adam, and its time."""

import sys
import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import problem_of, table
from benchmarks.speed import warm_seconds

CHANNELS, POLISHED = 100, 24
ANTENNAS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "loaded": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed(), "power_db": 20},
}
RADARS = {
    "The paper's": (isac.Radar(), None),
    "Feeds": (isac.Radar("feeds"), None),
    "Clutter": (isac.Radar(num_clutter=4), None),
    "Limit": (isac.Radar(), -20.0),
    "Feeds, clutter": (isac.Radar("feeds", num_clutter=4), None),
    "All three": (isac.Radar("feeds", num_clutter=4), -20.0),
}


def _problem(antenna: str, utility: str, radar: str) -> isac.Problem:
    objective = isac.Objective(utility=utility, max_sidelobe_db=RADARS[radar][1])
    return problem_of(CHANNELS, objective, radar=RADARS[radar][0], **ANTENNAS[antenna])


def _milliseconds(*problems: isac.Problem) -> np.ndarray:
    """The median over the channels. The problems take turns."""
    model = isac.load_model("structured", problems[0])
    times = [
        [warm_seconds(partial(isac.solve, x[row], model), 0).min() for x in problems]
        for row in range(CHANNELS)
    ]
    return 1e3 * np.median(times, 0)


def radars(antenna: str, utility: str) -> list[list[Any]]:
    rows: list[list[Any]] = []
    usual, *others = RADARS
    for name in others:
        problem = _problem(antenna, utility, name)
        design = isac.solve(problem, isac.load_model("structured", problem)).design
        scores = isac.score(problem, design)
        own, plain = _milliseconds(problem, _problem(antenna, utility, usual))
        adam = adam_objective(problem[:POLISHED], starts=1, answer=design[:POLISHED]).mean()
        gap = f"{1 - scores.objective[:POLISHED].mean() / adam:.1%}"
        shares = (
            f"{x.double().mean():.0%}" for x in (scores.range_sidelobe_db <= -20, scores.feasible)
        )
        rows.append(
            [name, scores.objective.mean().item(), gap, *shares, own, f"{own / plain:.1f}×"]
        )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    headers = ["Radar", "Objective", "Gap to Adam", "Under -20 dB", "QoS met", "Design, ms"]
    for antenna, utility in product(sys.argv[1:] or ANTENNAS, ("rate", "sinr")):
        title = f"{antenna}, {utility}, on {CHANNELS} test channels"
        print(table(title, [*headers, "Of the paper's"], radars(antenna, utility)), flush=True)
