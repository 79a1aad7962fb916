"""python -m benchmarks.streams: users with two antennas, against WMMSE and against Adam."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import table

RAYLEIGH = ((4, 2, 2, 2, 10), (8, 4, 2, 2, 10), (8, 4, 2, 2, 20), (8, 4, 2, 1, 20))
SOLVERS = ("structured", "gauss_newton")


def rayleigh(
    antennas: int,
    users: int,
    user_antennas: int,
    streams: int,
    power_db: float,
    count: int,
    **settings: Any,
) -> isac.Problem:
    """The textbook problem: a digital array on one subcarrier, with no target and no QoS."""
    sizes: dict[str, Any] = {
        "num_users": users,
        "user_antennas": user_antennas,
        "streams_per_user": streams,
    }
    system = isac.System(antennas, 1, num_subcarriers=1, power_db=power_db, **sizes)
    channels = isac.make_channels(system, count=count, model=isac.Rayleigh(reflection=0.0))
    objective = isac.Objective(utility="rate", weight=1.0, barrier_weight=0.0)
    return isac.make_problem(channels, objective, hardware=isac.Digital(), **settings)


def matrix_wmmse(problem: isac.Problem, iterations: int) -> Tensor:
    """The sum rate of WMMSE as it is printed, with matrices. It shares no code with our solvers."""
    system = problem.system
    h = (
        problem.gains[:, 0, problem.users]
        .conj()
        .to(torch.cdouble)
        .unflatten(1, (system.num_users, -1))
    )
    v = torch.linalg.svd(h)[2][:, :, : system.streams_per_user].mH
    for _ in range(iterations):
        v = v * (problem.power / v.abs().square().sum((1, 2, 3), keepdim=True)).sqrt()
        heard = torch.eye(h.shape[2]) + h @ (v @ v.mH).sum(1, keepdim=True) @ h.mH
        u = torch.linalg.solve(heard, h @ v)
        w = torch.linalg.inv(torch.eye(v.shape[3]) - u.mH @ h @ v)
        weights = u @ w @ u.mH
        multiplier = weights.diagonal(0, -2, -1).sum((1, 2)).view(-1, 1, 1, 1) / problem.power
        gram = (h.mH @ weights @ h).sum(1, keepdim=True) + multiplier * torch.eye(h.shape[3])
        v = torch.linalg.solve(gram, h.mH @ u @ w)
    return torch.linalg.slogdet(w)[1].sum(1) / math.log(2)


def _solved(problem: isac.Problem) -> list[isac.Solution]:
    return [isac.solve(problem, isac.load_model(x, problem)) for x in SOLVERS]


def _means(solutions: list[isac.Solution], yardstick: Tensor) -> list[str]:
    return [f"{x.mean():.2f}" for x in (*(y.history[:, -1] for y in solutions), yardstick)]


def report() -> str:
    rows = []
    for case in RAYLEIGH:
        problem = rayleigh(*case, count=500)
        found = _solved(problem)
        name = "{} antennas, {} users × {} antennas, {} streams, {} dB".format(*case)
        rows.append([name, *_means(found, matrix_wmmse(problem, 3000))])
    for antennas, streams in ((1, 1), (2, 1), (2, 2)):
        system = isac.System(power_db=30, user_antennas=antennas, streams_per_user=streams)
        channels = isac.make_channels(system, count=24, model=isac.Umi())
        found = _solved(problem := isac.make_problem(channels, isac.Objective(utility="rate")))
        adam = adam_objective(problem, 800, 1, found[0].design)
        name = f"DMA, 3 users × {antennas} antennas, {streams} streams, 30 dB"
        rows.append([name, *_means(found, adam)])
    return table("The objective on test channels", ["Problem", *SOLVERS, "WMMSE, or Adam"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(report())
