"""Which candidates take which layers, with which steps. Both back ends read this one table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.search import BEGIN, LAYER, Round, completed
from unfolded_isac.structured.presets import Course, Preset
from unfolded_isac.structured.steps import FOLLOWING

JUMPS = LAYER + 1
"""The stage of a layer with jumps."""
SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
JUMPS_UNTIL = 0.8
"""A share of a race's layers."""
REJOIN_DELAY = 2
"""Layers that the long race's winner runs alone, before it meets the winner of the short race."""
NEW_START_LAYERS = 4
"""How long a design that continues from another races a new start."""


@dataclass(frozen=True)
class Schedule:
    """`steps` has the `Steps` of each round."""

    rounds: tuple[Round, ...]
    steps: Float[Tensor, "round step"]
    iterations: int


class Race(NamedTuple):
    """Some starts, of which the worse ones drop out. The real numbers are shares of its layers."""

    layers: range
    seeds: range
    halved_at: float = 0.15
    decided_at: float = 0.34
    soft_until: float = 0.375


def races_of(depth: int, starts: int = 1, course: Course | None = None) -> tuple[Race, ...]:
    """A short race with half of the starts, and then a long one, if there are enough layers."""
    starts = min(starts, MAX_STARTS)
    if depth < TWO_RACES:
        return (Race(range(depth), range(starts)),)
    half = math.ceil(starts / 2)
    if course is None:
        first = Race(range(round(SHORT_SHARE * depth)), range(half), 0.125, 0.19, 0.125)
        return first, Race(range(len(first.layers), depth), range(half, half + starts))
    layers, count = course.pace * round(course.layers * depth), math.ceil(course.starts * starts)
    first = Race(range(layers), range(count))
    second = Race(range(layers, course.pace * depth), range(count, half + max(count, starts)))
    return (first, second) if second.layers else (first,)


def stretched(depth: int, new_depth: int, course: Course | None = None) -> list[int]:
    """For each new layer, the layer at the same point of the same race.

    Both races of a course take the layers of the long race.
    """
    short, long = races_of(depth)[0], races_of(depth)[-1]
    sources = (long, long) if course else (short, long)
    return [
        old.layers[place * len(old.layers) // len(new.layers)]
        for old, new in zip(sources, races_of(new_depth, course=course), strict=False)
        for place in range(len(new.layers))
    ]


def racing(learned: Tensor, starts: int, iterations: int, preset: Preset) -> Schedule:
    """From new starts, with a row of steps for each layer. Later iterations repeat the last."""
    rounds, layers, softness = _racing(len(learned), starts, iterations, preset)
    steps = learned[layers] * learned.new_tensor(preset.factors)
    if preset.course:
        steps = steps * steps.new_tensor(preset.course.factors)
    soft = (steps[:, -1:] * steps.new_tensor(softness)[:, None]).clamp_max(1)
    return Schedule(rounds, torch.cat([steps[:, :-1], soft], 1), iterations)


@lru_cache
def _racing(
    depth: int, starts: int, iterations: int, preset: Preset
) -> tuple[tuple[Round, ...], np.ndarray, np.ndarray]:
    races, sources = races_of(depth, starts, preset.course), stretched(depth, depth, preset.course)
    rounds, layers, softness = zip(*_race_rounds(races, iterations, preset), strict=True)
    return completed(rounds), np.take(sources, layers, mode="clip"), np.array(softness)


def _race_rounds(
    races: tuple[Race, ...], iterations: int, preset: Preset
) -> Iterator[tuple[Round, int, float]]:
    """Each round, with its layer and the planned softness of the barrier."""
    pace = preset.course.pace if preset.course else 1
    for race in races:
        first, depth, starts = race.layers.start, len(race.layers), len(race.seeds)
        end = pace * iterations if race is races[-1] else min(race.layers.stop, pace * iterations)
        if first and end <= first:
            return
        yield Round(BEGIN, starts, -1 if first else 0, race.seeds.start), first, 1.0
        halved, decided = (max(1, round(x * depth)) for x in (race.halved_at, race.decided_at))
        for place, layer in enumerate(range(first, end)):
            jumps = preset.always_jumps or (place % 3 == 1 and place < JUMPS_UNTIL * depth)
            candidates = starts if place < halved else math.ceil(starts / 2)
            column = -1 if (layer + 1) % pace else (layer + 1) // pace
            is_judged = race is not races[-1] and place == depth - 1
            found = Round(
                JUMPS if jumps else LAYER,
                candidates if place < decided else 1,
                column,
                rejoins=bool(first) and not preset.course and place == decided + REJOIN_DELAY,
                compared_column=_compared_column(column, preset) if is_judged else -1,
            )
            yield found, layer, max(0.0, 1 - (place + 1) / (race.soft_until * depth))


def _compared_column(last: int, preset: Preset) -> int:
    """The short race must have gained little in its last third. A course's race is long enough."""
    if preset.course:
        return last
    return 2 * last // 3 if preset.may_settle else -1


def following(iterations: int, candidates: int, preset: Preset, like: Tensor) -> Schedule:
    """From an earlier design, and from a new start if there are two candidates."""
    rounds = [Round(BEGIN, candidates, 0)]
    for layer in range(iterations):
        stage = JUMPS if preset.always_jumps or layer % 2 == 0 else LAYER
        rounds.append(Round(stage, candidates if layer < NEW_START_LAYERS else 1, layer + 1))
    steps = like.new_tensor(FOLLOWING) * like.new_tensor(preset.factors)
    return Schedule(completed(rounds), steps.expand(len(rounds), -1), iterations)
