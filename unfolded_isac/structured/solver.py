"""The recommended solver: unfolded like the paper's, but built on the problem's structure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.common.classes import Remembering
from unfolded_isac.common.errors import check_range
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.problem.design import Design, checked_start
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.starts import MAX_STARTS
from unfolded_isac.solvers.base import MAX_LAYERS, Run, Solution, Solver
from unfolded_isac.structured import schedule
from unfolded_isac.structured.courses import course_for, with_starts_of
from unfolded_isac.structured.goals import LeastPower, StrictQos
from unfolded_isac.structured.polish import Polished
from unfolded_isac.structured.retries import Drafted, Retried
from unfolded_isac.structured.schedule import TWO_RACES, races_of, stretched
from unfolded_isac.structured.search import StructuredSearch, as_known
from unfolded_isac.structured.selection import Selections
from unfolded_isac.structured.start import Continued, Fresh
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.tuning import Tuning, tuning_for

LAYERS = 52
MAX_RETRIES = 100
RETRY_LAYERS = 80
Backend = Callable[[StructuredSearch], Run]


class Structured(Remembering, Solver):
    """Layers of an element step and a precoder step, which maximise one surrogate.

    docs/structured.md has the method.

    Candidates race: half drop out early, and the best one finishes alone. A short race with half of
    `num_starts` comes first, then a long one from `num_starts` new starts. With `stops_early`, a
    realisation that the first race has settled skips the second.

    A realisation with too little power for QoS gets `retries` more searches. If there are any, hard
    problems also get more starts. With `finishing_layers`, an antenna that has a cheap sketch is
    designed on that, and takes only so many layers itself. With `courses`, some kinds of problems
    have races of their own, which were fitted to the shipped steps.

    What is learned has no unit and no size, so any model runs on any hardware, and `hardware` is
    needed by none. It is accepted because the paper's solvers take it.
    """

    _may_diverge = False
    """It keeps its best design."""
    polishing_steps = 600
    """Of Adam, after the layers, if the objective has users' terms."""

    def __init__(
        self,
        num_layers: int = LAYERS,
        num_starts: int = 6,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
        stops_early: bool = True,
        retries: int = 0,
        finishing_layers: int = 0,
        courses: bool = False,
    ) -> None:
        check_range("num_layers", num_layers, 1, MAX_LAYERS)
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        check_range("retries", retries, 0, MAX_RETRIES)
        check_range("finishing_layers", finishing_layers, 0, MAX_LAYERS)
        super().__init__(num_layers if iterations is None else iterations)
        self.log_steps = nn.Parameter(torch.tensor(Steps()).log().repeat(num_layers, 1))
        self.num_layers, self.num_starts, self.stops_early = num_layers, num_starts, stops_early
        self.retries, self.finishing_layers, self.courses = retries, finishing_layers, courses

    def steps(self) -> dict[str, Tensor]:
        return dict(zip(Steps._fields, self.log_steps.exp().T, strict=True))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Steps for two races fit any other depth that has two."""
        steps, depth = state_dict.get(f"{prefix}log_steps"), self.num_layers
        if isinstance(steps, Tensor) and steps.ndim == 2 and min(len(steps), depth) >= TWO_RACES:
            state_dict[f"{prefix}log_steps"] = steps[stretched(len(steps), depth)]
        super()._load_from_state_dict(state_dict, prefix, *others)

    def check(self, problem: Problem) -> None:
        """It takes every goal."""

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def forward(self, problem: Problem, start: Design | None = None) -> Solution:
        start = None if start is None else checked_start(start, problem)
        return self.plan(problem, start is not None, lambda search: search)(problem, start)

    def plan(self, problem: Problem, continues: bool, backend: Backend) -> Run:
        """The searches that problems like this one need, each as `backend` runs it."""
        known, objective = as_known(problem), problem.objective
        if not objective.needs_search:
            return self._designer(known, continues, backend)
        improve = backend(_continued(known, self.iterations, wants_rival=False))
        if objective.goal == "least_power":
            first = improve if continues else self._designer(known, False, backend)
            return LeastPower(first, improve)
        soft, balance = replace(objective, qos="soft"), objective.for_balance()
        runs = (
            self._designer(replace(known, objective=x), continues, backend) for x in (soft, balance)
        )
        return StrictQos(soft, next(runs), balance, next(runs), improve)

    def _designer(self, problem: Problem, continues: bool, backend: Backend) -> Run:
        has_goal = bool(problem.objective.needs_search)  # Its searches have starts of their own.
        if continues:
            return backend(_continued(problem, self.iterations, wants_rival=not has_goal))
        first = self._searcher(problem, backend)
        if (
            not (problem.objective.terms and self.polishing_steps)
            or self.iterations < self.num_layers
        ):
            return first
        without = replace(problem.objective, terms=())
        plain = self._searcher(replace(problem, objective=without), backend)
        return Polished(first, without, plain, self.polishing_steps)

    def _searcher(self, problem: Problem, backend: Backend) -> Run:
        steps, depth = self.log_steps.to(problem.frequencies).exp(), self.num_layers
        tuning = tuning_for(problem)
        if self.finishing_layers and (sketch := problem.feed.sketch()):
            times = tuning.draft_layers if depth >= TWO_RACES else 1
            steps, rough = steps[stretched(depth, times * depth)], replace(problem, feed=sketch)
            draft = self._fresh(
                rough, tuning_for(rough), steps, tuning.draft_starts, times * self.iterations
            )
            last = min(self.finishing_layers, self.iterations)
            finish = _continued(problem, last, wants_rival=False)
            return Drafted(sketch, backend(draft), backend(finish), self.iterations)
        has_time = self.retries and self.stops_early
        factor = tuning.spare_starts if has_time else 1
        course = course_for(problem) if self._takes_courses else None
        if course:
            starts = factor * self.num_starts
            search = course.search(problem, tuning, steps, starts, self.iterations)
        else:
            search = self._fresh(problem, tuning, steps, factor, self.iterations)
        if not has_time or problem.objective.needs_search or self.iterations < depth:
            return backend(search)
        untrained = steps.new_tensor(Steps()).expand(RETRY_LAYERS, -1)  # They explore more.
        again = self._fresh(problem, replace(tuning, may_settle=False), untrained, 1, RETRY_LAYERS)
        again = with_starts_of(search, again) if course else again
        return Retried(backend(search), tuple(backend(again) for _ in range(self.retries)))

    @property
    def _takes_courses(self) -> bool:
        return self.courses and self.stops_early and self.num_layers >= TWO_RACES

    def _fresh(
        self, problem: Problem, tuning: Tuning, steps: Tensor, factor: int, iterations: int
    ) -> StructuredSearch:
        """With `factor` times the starts."""
        tuning = tuning if self.stops_early else replace(tuning, may_settle=False)
        races = races_of(len(steps), factor * self.num_starts, tuning)
        count = races[-1].seeds.stop
        starts = Selections.of(count) if tuning.selects_users else Fresh.of(count, tuning.kinds)
        rounds = schedule.racing(steps, races, iterations, tuning)
        return StructuredSearch(starts, tuning.refits, rounds)


def _continued(problem: Problem, iterations: int, wants_rival: bool) -> StructuredSearch:
    tuning = tuning_for(problem)
    has_rival = wants_rival and tuning.has_rival and iterations > 0
    starts = Continued(Fresh.of(1, tuning.kinds) if has_rival else None)
    rounds = schedule.following(iterations, 1 + has_rival, tuning, problem.frequencies)
    return StructuredSearch(starts, tuning.refits, rounds)
