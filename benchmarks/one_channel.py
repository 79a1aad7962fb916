"""Prints, as JSON, what the importable unfolded_isac needs for each of 100 channels on one core.

It uses only what the latest release has, so that the release can run it too.
"""

import json
import time
from itertools import product

import numpy as np
import torch

import unfolded_isac as isac

torch.set_num_threads(1)
figures = {}
antennas = {
    "Default": {},
    "Varactor, loaded line": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()},
    "2 bits": {"hardware": isac.Varactor(bits=2)},
}
for (name, parts), utility in product(antennas.items(), ("sinr", "rate")):
    batch = isac.make_problem(isac.make_channels(), isac.Objective(utility=utility), **parts)  # type: ignore[arg-type]
    model = isac.load_model("structured", batch)
    scores = isac.score(batch, isac.solve(batch, model).design)
    seconds = []
    for problem in [batch[row : row + 1] for row in range(len(batch))] * 10:
        start = time.perf_counter()
        isac.solve(problem, model)
        seconds.append(time.perf_counter() - start)
    times = 1e3 * np.array([np.median(seconds), np.mean(seconds), np.percentile(seconds, 99)])
    figures[f"{name}, {utility}"] = [
        scores.objective.mean().item(),
        scores.feasible.sum().item(),
        *times,
    ]
print(json.dumps(figures))
