"""A scene that moves: the objective against the time for each update."""

import copy
from functools import partial

import numpy as np

from benchmarks.report import table
from benchmarks.speed import warm_seconds
from unfolded_isac import (
    Channels,
    NearField,
    Problem,
    load_model,
    solve,
)
from unfolded_isac.physics.near_field import near_field_channel
from unfolded_isac.solvers.threads import threads

STEP_M, UPDATES = 0.02, 10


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
        scenes.append(first.with_channels(first.gains.new_tensor(gains), first.reflection))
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
