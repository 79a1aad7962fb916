"""Which candidates take which layers, with which steps. Both back ends read this one table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.search import BEGIN, LAYER, Round, completed
from unfolded_isac.structured.steps import FOLLOWING, Steps
from unfolded_isac.structured.tuning import Tuning

JUMPS = LAYER + 1
"""The stage of a layer with jumps."""
SHORT_SHARE = 0.31
"""The share of the layers that the first race gets, if there are `TWO_RACES` layers or more."""
TWO_RACES = 40
SEARCH_UNTIL = 0.8
"""A share of a race's layers."""
RIVAL_LAYERS = 4
"""How long a design that continues from another races a new start."""


@dataclass(frozen=True)
class Schedule:
    """`steps` has the `Steps` of each round. The rounds may end before the `iterations` do."""

    rounds: tuple[Round, ...]
    steps: Float[Tensor, "round step"]
    iterations: int


class Race(NamedTuple):
    """The real numbers are shares of its layers."""

    layers: range
    seeds: range
    halved_at: float = 0.15
    decided_at: float = 0.34
    soft_until: float = 0.375
    jumps_from: float = 0.0
    """Jumps cost most while many candidates race."""
    judged_from: float = 2 / 3
    """A design has settled if it has gained little since then."""
    rejoin_delay: int = 2
    """Layers that its winner runs alone, before it meets the winner of the race before."""


def races_of(depth: int, starts: int = 1, tuning: Tuning = Tuning()) -> tuple[Race, ...]:  # noqa: B008
    """A short race with half of the starts, and then a long one, if there are enough layers."""
    starts = min(tuning.starts * starts, MAX_STARTS)
    races: tuple[Race, ...] = (Race(range(depth), range(starts)),)
    if depth >= TWO_RACES:
        short, half = round(SHORT_SHARE * depth), -(-starts // 2)
        first = Race(range(short), range(half), halved_at=0.125, decided_at=0.19, soft_until=0.125)
        races = first, Race(range(short, depth), range(half, half + starts))
    late = {"halved_at": 0.3, "decided_at": 0.6} if tuning.decides_late else {}
    return tuple(race._replace(**late) for race in races)  # type: ignore[arg-type]


def stretched(depth: int, new_depth: int) -> list[int]:
    """For each layer of the new depth, the layer at the same point of the same race."""
    return [
        old.layers[place * len(old.layers) // len(new.layers)]
        for old, new in zip(races_of(depth), races_of(new_depth), strict=True)
        for place in range(len(new.layers))
    ]


def racing(steps: Tensor, races: tuple[Race, ...], iterations: int, tuning: Tuning) -> Schedule:
    """From new starts, with one row of `steps` for each layer. Later iterations repeat the last."""
    rounds, layers, factors = _racing(races, iterations, tuning)
    steps = steps[layers] * steps.new_tensor(factors)
    return Schedule(rounds, torch.cat([steps[:, :-1], steps[:, -1:].clamp_max(1)], 1), iterations)


def paced(schedule: Schedule, pace: int, iterations: int) -> Schedule:
    """The same rounds, of which the history shows only one layer in `pace`."""

    def shown(column: int) -> int:
        return -1 if column < 0 or column % pace else column // pace

    rounds = (
        x._replace(column=shown(x.column), compared_column=shown(x.compared_column))
        for x in schedule.rounds
    )
    return Schedule(tuple(rounds), schedule.steps, iterations)


@lru_cache
def _racing(
    races: tuple[Race, ...], iterations: int, tuning: Tuning
) -> tuple[tuple[Round, ...], list[int], list[Steps]]:
    rounds, layers, factors = zip(*_race_rounds(races, iterations, tuning), strict=True)
    return completed(rounds), [min(x, races[-1].layers[-1]) for x in layers], list(factors)


def _race_rounds(
    races: tuple[Race, ...], iterations: int, tuning: Tuning
) -> Iterator[tuple[Round, int, Steps]]:
    """Each round, with its layer and the factors on that layer's steps."""
    for race in races:
        first, depth, starts = race.layers.start, len(race.layers), len(race.seeds)
        if first and iterations <= first:
            return
        yield Round(BEGIN, starts, -1 if first else 0, race.seeds.start), first, _factors(tuning)
        halved, decided = (max(1, round(x * depth)) for x in (race.halved_at, race.decided_at))
        is_judged = race is not races[-1] and tuning.may_settle
        for layer in range(iterations - first if race is races[-1] else min(depth, iterations)):
            may_jump = race.jumps_from * depth <= layer < SEARCH_UNTIL * depth
            searches = tuning.always_searches or (layer % 3 == 1 and may_jump)
            found = Round(
                JUMPS if searches else LAYER,
                candidates=starts if layer < halved else -(-starts // 2) if layer < decided else 1,
                column=first + layer + 1,
                rejoins=first > 0 and layer == decided + race.rejoin_delay,
                compared_column=int(race.judged_from * depth + 1e-9)
                if is_judged and layer == depth - 1
                else -1,
            )
            softness = max(0.0, 1 - (layer + 1) / (race.soft_until * depth))
            trust = 1.0 if layer < decided else tuning.final_trust
            yield found, first + layer, _factors(tuning, trust, softness)


def following(iterations: int, candidates: int, tuning: Tuning, like: Tensor) -> Schedule:
    """From an earlier design, and its rival if there are two candidates."""
    rounds = [Round(BEGIN, candidates, 0)]
    for layer in range(iterations):
        stage = JUMPS if tuning.always_searches or layer % 2 == 0 else LAYER
        rounds.append(Round(stage, candidates if layer < RIVAL_LAYERS else 1, layer + 1))
    steps = like.new_tensor(FOLLOWING) * like.new_tensor(_factors(tuning))
    return Schedule(completed(rounds), steps.expand(len(rounds), -1), iterations)


def _factors(tuning: Tuning, trust: float = 1.0, softness: float = 1.0) -> Steps:
    factors = Steps(*(getattr(tuning, name, 1.0) for name in Steps._fields))
    return factors._replace(trust=trust * tuning.trust, softness=softness)
