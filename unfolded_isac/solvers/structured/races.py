"""Which starts run in which layers."""

from functools import cache
from typing import NamedTuple

from unfolded_isac.solvers.layered import MAX_STARTS, Plan

SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
SEARCH_UNTIL = 0.8
"""A share of a race's layers."""
REJOIN_DELAY = 2
"""Layers that the second race's winner runs alone before it meets the first one's."""
UNAIMED_FACTOR = 5


class Race(NamedTuple):
    """`halved_at`, `decided_at` and `soft_until` are shares of its layers."""

    layers: range
    seeds: range
    halved_at: float = 0.15
    decided_at: float = 0.34
    soft_until: float = 0.375
    final_trust: float = 1.0
    """Multiplies the trust region once the winner runs alone."""


@cache
def races_of(depth: int, starts: int, can_aim: bool) -> tuple[Race, ...]:
    """Starts that cannot aim must be more, and show only later which of them is good.

    Such an antenna has sharp resonances of its own, which the learned steps would overshoot.
    """
    if not can_aim:
        races = races_of(depth, min(UNAIMED_FACTOR * starts, MAX_STARTS), True)
        return tuple(
            race._replace(halved_at=0.3, decided_at=0.6, final_trust=0.4) for race in races
        )
    if depth < TWO_RACES:
        return (Race(range(depth), range(starts)),)
    short, half = round(SHORT_SHARE * depth), -(-starts // 2)
    hasty = Race(range(short), range(half), halved_at=0.125, decided_at=0.19, soft_until=0.125)
    return hasty, Race(range(short, depth), range(half, half + starts))


def plan_of(races: tuple[Race, ...], layer: int) -> Plan:
    race = next((x for x in races if layer in x.layers), races[-1])
    layer, depth, starts = layer - race.layers.start, len(race.layers), len(race.seeds)
    halved, decided = (max(1, round(x * depth)) for x in (race.halved_at, race.decided_at))
    return Plan(
        survivors=starts if layer < halved else -(-starts // 2) if layer < decided else 1,
        searches=layer % 3 == 1 and layer < SEARCH_UNTIL * depth,
        extras=(
            max(0.0, 1 - (layer + 1) / (race.soft_until * depth)),
            1.0 if layer < decided else race.final_trust,
        ),
        seeds=race.seeds[: starts * (layer == 0)],
        rejoins=race is not races[0] and layer == decided + REJOIN_DELAY,
    )


def stretched(depth: int, new_depth: int) -> list[int]:
    """For each layer of the new depth, the layer at the same point of the same race."""
    pairs = zip(races_of(depth, 1, True), races_of(new_depth, 1, True), strict=True)
    return [
        old.layers[place * len(old.layers) // len(new.layers)]
        for old, new in pairs
        for place in range(len(new.layers))
    ]
