"""A scene that moves: the objective against the time for each update."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.report import table
from benchmarks.speed import warm_seconds
from unfolded_isac import Objective, Problem, load_model, make_channels, make_problem, solve
from unfolded_isac.physics.near_field import near_field_channel
from unfolded_isac.solvers.threads import threads

STEP_M, UPDATES = 0.02, 10


def moving_scene(utility: str, count: int, distances_m: Sequence[float]) -> list[Problem]:
    """Test channels, after each receiver has gone these distances in a direction of its own."""
    channels, scenes = make_channels(count=count), []
    assert channels.positions_m is not None
    directions = np.random.default_rng(0).normal(size=channels.positions_m.shape)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    for distance in distances_m:
        positions = channels.positions_m + distance * directions
        gains = near_field_channel(channels.system, channels.frequencies_hz, positions)
        moved = replace(channels, gains=gains, positions_m=positions)
        scenes.append(make_problem(moved, Objective(utility=utility)))
    return scenes


def tracking() -> str:
    rows = []
    for utility in ("sinr", "rate"):
        first, *scenes = moving_scene(utility, 100, [STEP_M * n for n in range(UPDATES + 1)])
        model = load_model("structured", first)
        afresh = [solve(scene, model).history[:, -1].mean().item() for scene in scenes]
        for layers in (0, 1, 2, 4):
            short, design, shares = copy.copy(model), solve(first, model).design, []
            short.iterations = layers
            for scene, full in zip(scenes, afresh, strict=True):
                solution = solve(scene, short, start=design)
                design = solution.design
                shares.append(f"{solution.history[:, -1].mean() / full:.1%}")
            with threads(1):
                seconds = warm_seconds(partial(solve, scene[:1], short, start=design[:1]), 0.5)
            rows.append([utility, layers, 1e3 * np.median(seconds), shares[0], shares[-1]])
    headers = ["Utility", "Layers", "ms", "After one update", f"After {UPDATES}"]
    title = f"Share of a fresh design's objective, at {100 * STEP_M:g} cm an update"
    return table(title, headers, rows)
