"""python -m benchmarks.baselines FOLDER: the field's usual methods on its usual channels.

Every network is trained here, with the default settings of its model, on one core.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import table, trained
from benchmarks.speed import warm_seconds

NETWORKS = ("unfolded_wmmse", "unfolded", "gnn", "mlp")
RATE = isac.Objective(utility="rate")


def miso(size: int, power_db: float, count: int, split: str = "test") -> isac.Problem:
    """`experiment=miso`, with as many users as antennas."""
    system = isac.System(size, 1, num_users=size, num_subcarriers=1, power_db=power_db)
    channels = isac.make_channels(
        system, count=count, split=split, model=isac.Rayleigh(reflection=0.0)
    )
    objective = replace(RATE, weight=1.0, barrier_weight=0.0)
    return isac.make_problem(channels, objective, hardware=isac.Digital())


def _objective(problem: isac.Problem, solver: Any) -> Tensor:
    return isac.solve(problem, solver).history[:, -1]


def with_users_left_out(problem: isac.Problem) -> Tensor:
    """WMMSE, and then without the user whose absence helps most, for as long as that helps."""
    best, gains, rows = _objective(problem, isac.Wmmse()), problem.gains, torch.arange(len(problem))
    masks = 1 - torch.eye(gains.shape[2])[problem.users, None, :, None]
    while len(rows):
        tried = gains[:, None] * masks
        found = _objective(
            replace(problem[rows.repeat_interleave(len(masks))], gains=tried.flatten(0, 1)),
            isac.Wmmse(),
        )
        highest, user = found.view(len(rows), -1).max(1)
        helps = highest > best[rows] + 1e-3
        gains, rows = tried[helps, user[helps]], rows[helps]
        best[rows] = highest[helps]
    return best


def textbook() -> str:
    rows = []
    for size, power_db, count in ((4, 10, 2000), (4, 20, 1000), (8, 10, 300), (8, 20, 300)):
        problem = miso(size, power_db, count)
        solvers = (isac.Wmmse(), isac.load_model("structured", problem))
        wmmse, ours = (_objective(problem, x) for x in solvers)
        cells = (f"{x.mean():.2f}" for x in (with_users_left_out(problem), ours))
        spread = f"{wmmse.mean():.2f} ± {1.96 * wmmse.std() / count**0.5:.2f}"
        rows.append([f"{size} × {size}, {power_db} dB", count, spread, *cells])
    headers = ["Antennas × users", "Channels", "wmmse", "With users left out", "structured"]
    return table("Sum rate on the textbook problem, bit/s/Hz", headers, rows)


def _cells(problem: isac.Problem, solver: Any, seconds: float | None) -> list[Any]:
    def latency(row: int) -> float:
        return np.median(warm_seconds(partial(isac.solve, problem[row], solver), 0.02, 1)).item()

    return [
        f"{_objective(problem, solver).mean():.2f}",
        f"{sum(x.numel() for x in solver.parameters()):,}",
        "" if seconds is None else f"{seconds:.0f}",
        1e3 * np.median([latency(row) for row in range(9)]).item(),
    ]


def every_method(folder: Path) -> str:
    multipath = isac.make_problem(isac.make_channels(model=isac.Multipath()), RATE)
    rows: dict[str, list[Any]] = {name: [] for name in ("structured", "wmmse", *NETWORKS)}
    for problem, settings in (
        (miso(4, 10, 1000), ["experiment=miso"]),
        (multipath, ["channels=multipath", "objective.utility=rate"]),
    ):
        rows["structured"] += _cells(problem, isac.load_model("structured", problem), None)
        rows["wmmse"] += _cells(problem, isac.Wmmse(), None)
        for name in NETWORKS:
            seconds = trained(
                run := folder / settings[0].split("=")[1] / name, f"model={name}", *settings
            )
            rows[name] += _cells(problem, isac.load_model(run, problem), seconds)
    columns = ("parameters", "training, s", "design, ms")
    headers = ["Method", "Textbook: sum rate", *columns, "DMA: objective", *columns]
    return table("Every method", headers, [[name, *cells] for name, cells in rows.items()])


def against_adam() -> str:
    """Adam starts at a random design, and at the answer of `structured`."""
    rows = []
    for model in (isac.Rayleigh(), isac.Rician(), isac.Multipath()):
        for utility in ("sinr", "rate"):
            channels = isac.make_channels(count=24, model=model)
            problem = isac.make_problem(channels, isac.Objective(utility=utility))
            found = isac.solve(problem, isac.load_model("structured", problem))
            ours = found.history[:, -1].mean().item()
            adam = adam_objective(problem, starts=1, answer=found.design).mean().item()
            rows.append([model.kind, utility, ours, adam, f"{1 - ours / adam:.1%}"])
    headers = ["Channels", "Utility", "structured", "Adam", "Gap"]
    return table("Mean objective of the DMA on 24 test channels", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for measure in (partial(every_method, Path(sys.argv[1])), textbook, against_adam):
        print(measure(), flush=True)
