"""Races that were fitted to one kind of problem, in the place of the two that serve all kinds.

They are learned, and ship as `checkpoints/courses.yaml`. `python -m benchmarks.courses` fits them.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import cycle, islice
from typing import Any, NamedTuple

import torch
import yaml
from torch import Tensor

from unfolded_isac.common.classes import declared
from unfolded_isac.common.resources import CHECKPOINTS
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.structured.schedule import TWO_RACES, Race, paced, races_of, racing
from unfolded_isac.structured.search import StructuredSearch
from unfolded_isac.structured.start import Fresh
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.tuning import (
    Tuning,
    fights_limit,
    filters_clutter,
    is_crowded,
    limits_each_feed,
)

FILE = CHECKPOINTS / "courses.yaml"
SHIPPED_STARTS = 4
AIMED_BAND = (0.05, 0.2)
"""As shares of the carrier."""


class Leg(NamedTuple):
    """One race, at the shipped depth and starts. `timing` has fields of `Race`."""

    iterations: int
    kinds: list[str]
    timing: dict[str, Any]
    factors: dict[str, list[float]]
    """On the learned steps of the long race, in the first layer and in the last."""

    def steps(self, learned: Tensor, layers: int) -> Tensor:
        long = races_of(len(learned))[-1].layers
        ends = learned.new_tensor([self.factors.get(x, [1.0, 1.0]) for x in Steps._fields]).log()
        shares = torch.linspace(0, 1, layers).to(learned)[:, None]
        factors = torch.lerp(ends[:, 0], ends[:, 1], shares).exp()
        return learned[[long[x * len(long) // layers] for x in range(layers)]] * factors


@dataclass(frozen=True)
class Course:
    """A second leg runs only where QoS is not `cheap`. An iteration is `pace` layers."""

    legs: tuple[Leg, ...]
    cheap: float
    pace: int

    def search(
        self, problem: Problem, tuning: Tuning, learned: Tensor, num_starts: int, iterations: int
    ) -> StructuredSearch:
        """The legs grow with the depth of the `learned` steps, and with `num_starts`.

        Iterations past that depth repeat the last layer.
        """
        races, kinds, steps, end = [], list[str](), [], 0
        for leg in self.legs:
            layers = self.pace * (leg.iterations * len(learned) // TWO_RACES)
            starts = min(math.ceil(len(leg.kinds) * num_starts / SHIPPED_STARTS), MAX_STARTS)
            seeds = range(len(kinds), len(kinds) + starts)
            races.append(Race(range(end, end + layers), seeds, judged_from=1, **leg.timing))
            end += layers
            kinds += islice(cycle(leg.kinds), starts)
            steps.append(leg.steps(learned, layers))
        more = self.pace * max(iterations - len(learned), 0)
        ran, tuning = min(self.pace * iterations, end + more), replace(tuning, may_settle=True)
        schedule = paced(racing(torch.cat(steps), tuple(races), ran, tuning), self.pace, iterations)
        fresh = Fresh(tuple(kinds))
        return StructuredSearch(fresh, tuning.refits, schedule, self.cheap)


def with_starts_of(course: StructuredSearch, other: StructuredSearch) -> StructuredSearch:
    """`other` on the first and the last starts of a course, so that both need one program."""
    assert isinstance(course.starts, Fresh)
    count, rounds = len(course.starts.kinds), []
    for each in other.schedule.rounds:
        candidates, survivors = min(each.candidates, count), min(each.survivors, count)
        first = count - candidates if each.first_seed else 0
        rounds.append(each._replace(candidates=candidates, survivors=survivors, first_seed=first))
    return replace(course, schedule=replace(other.schedule, rounds=tuple(rounds)))


@cache
def shipped() -> dict[str, Course]:
    return {
        name: Course(tuple(Leg(**leg) for leg in x["legs"]), x["cheap"], x["pace"])
        for name, x in yaml.safe_load(FILE.read_text()).items()
    }


def course_for(problem: Problem) -> Course | None:
    """Only for problems like those on which it was fitted and checked."""
    is_tuned = problem.hardware.names and problem.held is None
    is_usual = problem.objective.goal == "utility" and problem.system.num_targets == 1
    if not (is_tuned and is_usual and declared(problem.feed, "kind") in ("ideal", "loaded")):
        return None
    if fights_limit(problem) and problem.radar.uses_feeds:
        return shipped()["feeds and limit"]  # Any elements need its many layers.
    is_resonator = declared(problem.hardware, "kind") in ("lorentzian", "varactor")
    is_smooth = is_resonator and not problem.hardware.quantiser
    if not is_smooth or is_crowded(problem) or limits_each_feed(problem):
        return None
    name = _for_radar(problem) or _for_line(problem)
    return shipped()[name] if name else None


def _for_radar(problem: Problem) -> str | None:
    """Nulls and a limit on the sidelobes need many layers from a few starts."""
    if fights_limit(problem):
        return "limit"
    if not filters_clutter(problem):
        return None
    if not problem._serves_everyone:
        return "clutter, linear"
    is_loaded = declared(problem.feed, "kind") == "loaded"
    return "clutter on the line, concave" if is_loaded else "clutter, concave"


def _for_line(problem: Problem) -> str | None:
    """One race does as well as two, for varactors on the loaded line with the paper's objective."""
    objective, system = problem.objective, problem.system
    extras = [objective.terms, objective.position_weight, objective.max_sidelobe_db]
    extras += [objective.min_radar_snr_db is not None, problem.hardware.groups, problem.is_robust]
    extras += [problem.radar.uses_feeds, problem.clutter is not None]
    parts = (
        declared(problem.hardware, "kind"),
        declared(problem.feed, "kind"),
        problem.budget_name,
    )
    if parts != ("varactor", "loaded", "fed") or any(extras):
        return None
    if problem._serves_everyone:
        return "loaded line, concave"
    # Its starts aim at one subcarrier each, so these must differ, and be enough for the users.
    has_room = 1 < system.num_users <= min(problem.num_chains, system.num_subcarriers // 2)
    has_room &= AIMED_BAND[0] <= system.bandwidth_hz / system.carrier_hz <= AIMED_BAND[1]
    return "loaded line, linear" if has_room and system.spacing >= 0.5 else None
