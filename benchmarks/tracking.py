"""A scene that moves: the objective against the time for each update."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.report import table
from benchmarks.speed import warm_seconds
from unfolded_isac import (
    Channels,
    NearField,
    Objective,
    Point,
    Problem,
    Solution,
    load_model,
    make_channels,
    make_problem,
    solve,
)
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.common.operations import threads

STEP_M, UPDATES = 0.02, 100
LAYERS = (1, 2, 3, 4)


def _is_inside(positions: np.ndarray) -> np.ndarray:
    region, distance = NearField(), np.linalg.norm(positions, axis=-1)
    is_ahead = positions[..., 2] >= distance * np.cos(np.radians(region.max_angle_deg))
    return is_ahead & (region.range_m[0] <= distance) & (distance <= region.range_m[1])


def moving_scene(first: Problem, channels: Channels, moves: int) -> list[Problem]:
    """Each receiver goes straight on, and turns at random at the edge of the scenario's region."""
    assert channels.positions_m is not None
    stream, positions, scenes = np.random.default_rng(0), channels.positions_m, []
    steps, turns = np.zeros_like(positions), np.ones(positions.shape[:2], bool)
    for _ in range(moves):
        while turns.any():
            drawn = stream.normal(size=(turns.sum(), 3))
            steps[turns] = STEP_M * drawn / np.linalg.norm(drawn, axis=-1, keepdims=True)
            turns = ~_is_inside(positions + steps)
        positions = positions + steps
        turns = ~_is_inside(positions + steps)
        gains = near_field_channel(channels.system, channels.frequencies_hz, positions)
        scenes.append(replace(first, gains=first.gains.new_tensor(gains)))
    return scenes


def _mean_ms(groups: Sequence[Sequence[Callable[[], Any]]]) -> np.ndarray:
    """Of each group's calls. The groups take turns, because a shared machine's speed drifts."""
    with threads(1):
        times = [
            [np.median(warm_seconds(x, 0.0, 9)) for x in own] for own in zip(*groups, strict=True)
        ]
    return 1e3 * np.mean(times, 0)


def tracking() -> str:
    """Each share is the mean objective over the channels, over that of fresh designs."""
    rows: list[list[Any]] = []
    for utility in ("sinr", "rate"):
        channels = make_channels()
        first = make_problem(channels, Objective(utility=utility))
        scenes, model = moving_scene(first, channels, UPDATES), load_model("structured", first)
        afresh = np.array([_figures(solve(scene, model)) for scene in scenes])
        alone = [(update, slice(update, update + 1)) for update in range(UPDATES)]
        calls = [[partial(solve, scenes[n][row], model) for n, row in alone]]
        shares = [[1.0, 1.0, afresh[:, 1].mean()]]
        for layers in LAYERS:
            short, designs, found = copy.copy(model), [solve(first, model).design], []
            short.iterations = layers
            for scene in scenes:
                solution = solve(scene, short, start=designs[-1])
                designs.append(solution.design)
                found.append(_figures(solution))
            calls.append(
                [partial(solve, scenes[n][row], short, start=designs[n][row]) for n, row in alone]
            )
            objectives, met = np.transpose(found)
            kept = objectives / afresh[:, 0]
            shares.append([kept.mean(), kept.min(), met.mean()])
        times = _mean_ms(calls)
        for name, time, own in zip(("new start", *LAYERS), times, shares, strict=True):
            rows.append([utility, name, time, *(f"{x:.1%}" for x in (time / times[0], *own))])
    headers = [
        "Utility",
        "Layers",
        "Mean ms",
        "Of a new start",
        "Mean share",
        "Worst update",
        "QoS met",
    ]
    return table(f"{UPDATES} updates, each after a move of {100 * STEP_M:g} cm", headers, rows)


def _figures(solution: Solution) -> tuple[float, float]:
    point = Point.at(solution.problem, solution.design)
    return point.objective.mean().item(), point.feasible.double().mean().item()
