"""The time of one layer as the array and the number of users grow, beside the paper's Table I."""

import statistics
from typing import Any

import torch

from unfolded_isac.backend import solve
from unfolded_isac.channels.system import System
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.timing import repeated_seconds
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.problem.dense import dense_figures
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem

PATHS = ("dense", "torch", "compiled")
GROWTH = {"elements_per_microstrip": (5, 10, 20, 40, 80), "num_users": (1, 2, 4, 8, 16, 32)}


def table_one(system: System) -> int:
    """The multiplications and additions of one iteration: the last row of Table I."""
    n, d, k = system.num_elements, system.num_microstrips, system.num_users
    with_n = 8 * d**2 + 3 * k * d + 7 * n + 2 * k + 6 * k * n + 2 * k**2 + 2 * k**2 * d + 1
    without_n = 6 * k * d**2 + k**2 + k * d + 2 * d**3 + 2 * k**2 * d
    return system.num_subcarriers * (n * with_n + without_n)


def dense_iteration(problem: Problem, design: Design) -> Design:
    """One iteration of Algorithm 1 on the printed formulas, with gradients from autograd."""
    blocks = [*design.parameters, design.precoder]
    for block, values in enumerate(blocks):
        blocks[block] = leaf = values.detach().requires_grad_()
        objective, power = dense_figures(problem, Design(tuple(blocks[:-1]), blocks[-1]))
        blocks[block] = values + 1e-6 * torch.autograd.grad(objective.sum(), leaf)[0]
    scale = (problem.power / power.detach()).sqrt()  # Of the last pass, to spare a fourth.
    return Design(tuple(blocks[:-1]), blocks[-1] * scale[:, None, None, None])


def layer_seconds(problem: Problem, path: str, budget: float) -> list[float]:
    """Samples of the time of one iteration for the whole batch. The start is shared out."""
    if path == "dense":
        design = dense_iteration(problem, Point.start(problem).design)
        return repeated_seconds(lambda: dense_iteration(problem, design), budget, at_least=3)
    network = Unfolded()
    solve(problem, network, path)  # It compiles.
    samples = repeated_seconds(lambda: solve(problem, network, path), budget, at_least=3)
    return [sample / network.iterations for sample in samples]


def timing_settings(base: Scenario, setting: str, value: int, budget: float) -> dict[str, Any]:
    config = base.config()
    config["system"][setting] = value
    return {"task": "time", "scenario": config, "seconds": budget}


def measure_time(settings: dict[str, Any]) -> dict[str, Any]:
    """The 2.5th, 50th and 97.5th percentile of each path's time, for one channel."""
    scenario = Scenario.from_config({**settings["scenario"], "device": "cpu"})
    problem = scenario.problem(scenario.channels("test", [0]))
    measured: dict[str, Any] = {"operations": table_one(scenario.system)}
    for path in PATHS:
        samples = layer_seconds(problem, path, settings["seconds"])
        cuts = statistics.quantiles(samples, n=40, method="inclusive")
        measured[path] = [cuts[0], cuts[19], cuts[-1]]
    return measured
