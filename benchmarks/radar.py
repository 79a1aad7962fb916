"""python -m benchmarks.radar: `structured` with a real radar: its gap to Adam, and its time."""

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


def radars(antenna: str, utility: str) -> list[list[Any]]:
    rows: list[list[Any]] = []
    for name, (radar, limit) in RADARS.items():
        objective = isac.Objective(utility=utility, max_sidelobe_db=limit)
        problem = problem_of(CHANNELS, objective, radar=radar, **ANTENNAS[antenna])
        model = isac.load_model("structured", problem)
        design = isac.solve(problem, model).design
        scores = isac.score(problem, design)
        solves = (partial(isac.solve, problem[row], model) for row in range(CHANNELS))
        seconds = float(np.median([warm_seconds(x, 0).min() for x in solves]))
        adam = adam_objective(problem[:POLISHED], starts=1, answer=design[:POLISHED]).mean()
        rows.append(
            [
                antenna,
                utility,
                name,
                scores.objective.mean().item(),
                f"{1 - scores.objective[:POLISHED].mean() / adam:.1%}",
                f"{scores.range_sidelobe_db.mean():.1f}",
                f"{(scores.range_sidelobe_db <= -20).double().mean():.0%}",
                f"{scores.feasible.double().mean():.0%}",
                1e3 * seconds,
            ]
        )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    headers = ["Feed", "Utility", "Radar", "Objective", "Gap to Adam", "Sidelobe, dB"]
    headers += ["Under -20 dB", "QoS met", "Design, ms"]
    for case in product(ANTENNAS, ("rate", "sinr")):
        print(table(f"{CHANNELS} test channels", headers, radars(*case)), flush=True)
