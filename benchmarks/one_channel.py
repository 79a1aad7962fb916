"""Prints, as JSON, what the importable unfolded_isac needs for each of 100 channels on one core.

It uses only what every release has, so that any of them can run it.
"""

import json
import time

import numpy as np
import torch

import unfolded_isac as isac

torch.set_num_threads(1)
figures = {}
for utility in ("sinr", "rate"):
    batch = isac.make_problem(isac.make_channels(), isac.Objective(utility=utility))
    model = isac.load_model("structured", batch)
    scores = isac.score(batch, isac.solve(batch, model).design)
    seconds = []
    for problem in [batch[row : row + 1] for row in range(len(batch))] * 30:
        start = time.perf_counter()
        isac.solve(problem, model)
        seconds.append(time.perf_counter() - start)
    times = 1e3 * np.array([np.median(seconds), np.mean(seconds), np.percentile(seconds, 99)])
    figures[utility] = [scores.objective.mean().item(), scores.feasible.sum().item(), *times]
print(json.dumps(figures))
