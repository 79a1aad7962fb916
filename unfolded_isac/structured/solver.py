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
from unfolded_isac.structured.goals import LeastPower, StrictQos
from unfolded_isac.structured.polish import Adam, AdamSearch, Polished
from unfolded_isac.structured.presets import Preset, preset_for
from unfolded_isac.structured.retries import Drafted, Retried
from unfolded_isac.structured.schedule import TWO_RACES, races_of, stretched
from unfolded_isac.structured.search import StructuredSearch, as_known
from unfolded_isac.structured.selection import Selections
from unfolded_isac.structured.start import Continued, Fresh
from unfolded_isac.structured.steps import Steps

LAYERS = 52
MAX_RETRIES = 100
RETRY_LAYERS = 80
DRAFT_LAYERS, DRAFT_STARTS = 2, 3
"""Factors for the search on a coarse model, which make up for what that model leaves out."""
COURSE_CHEAP = 0.33
"""A course takes its second race where QoS costs more than this share of the utility."""
Backend = Callable[[StructuredSearch | AdamSearch], Run]


class Structured(Remembering, Solver):
    """Our best solver: layers of a `Surrogate` from several starts, of which the worse drop out.

    Get the trained one with `load_model("structured", problem)`. What it learns has no unit and no
    size, so it runs on any hardware. docs/structured.md has the method.

    Args:
        num_layers: The depth. From 40 on, a short search with half of the starts comes first, and
            a long one from new starts follows. The shipped model has 40, and its steps stretch to
            any greater depth.
        num_starts: The number of starts of the long search. The shipped model has 4.
        iterations: How many layers run. By default, all.
        hardware: It is not needed, and is accepted because the paper's solvers take it.
        stops_early: Whether a realisation that the short search has settled skips the long one.
            With false, there are also no courses and no retries.
        retries: The number of further runs of 80 layers, for a realisation in which missing the
            users' levels costs twice its utility or more. With any, hard problems also get more
            starts. The shipped model has 8. Set 0 if every design must be on time.
        finishing_layers: On a `CoupledFeed`, the search runs on the loaded line, and only so many
            last layers couple. The history shows only those. With 0, every layer couples. The
            shipped model has 16.
        courses: Whether some kinds of problems get one long search in place of the two. It is
            true in the shipped model.
    """

    designs_on_samples = True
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
        improve = backend(_continued(known, self.iterations, races_new_start=False))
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
            return backend(_continued(problem, self.iterations, races_new_start=not has_goal))
        first = self._searcher(problem, backend)
        is_whole = self.iterations >= self.num_layers
        if not (problem.objective.terms and self.polishing_steps and is_whole):
            return first
        without = replace(problem.objective, terms=())
        plain = self._searcher(replace(problem, objective=without), backend)
        polish = AdamSearch(Adam.of(problem, beam_rate=0.02, beta=0.99), self.polishing_steps)
        return Polished(first, without, plain, backend(polish))

    def _searcher(self, problem: Problem, backend: Backend) -> Run:
        steps, depth = self.log_steps.to(problem.frequencies).exp(), self.num_layers
        if self.finishing_layers and (coarse := problem.feed.sketch()):
            times = DRAFT_LAYERS if depth >= TWO_RACES else 1
            preset = replace(self._preset(replace(problem, feed=coarse)), course=None)
            steps, iterations = steps[stretched(depth, times * depth)], times * self.iterations
            draft = _fresh(preset, steps, DRAFT_STARTS * self.num_starts, iterations)
            last = min(self.finishing_layers, self.iterations)
            finish = _continued(problem, last, races_new_start=False)
            return Drafted(coarse, backend(draft), backend(finish), self.iterations)
        preset, has_time = self._preset(problem), self.retries and self.stops_early
        starts = self.num_starts * (preset.spare_starts if has_time else 1)
        search = _fresh(preset, steps, starts, self.iterations)
        if not has_time or problem.objective.needs_search or self.iterations < depth:
            return backend(search)
        untrained = steps.new_tensor(Steps()).expand(RETRY_LAYERS, -1)  # They explore more.
        both_races = replace(preset, may_settle=False, course=None)
        longer = _fresh(both_races, untrained, self.num_starts, RETRY_LAYERS).schedule
        again = replace(search, schedule=longer)  # With the same starts, it needs no new program.
        return Retried(backend(search), tuple(backend(again) for _ in range(self.retries)))

    def _preset(self, problem: Problem) -> Preset:
        preset = preset_for(problem)
        if not (self.courses and self.stops_early and self.num_layers >= TWO_RACES):
            preset = replace(preset, course=None)
        return preset if self.stops_early else replace(preset, may_settle=False)


def _fresh(preset: Preset, steps: Tensor, num_starts: int, iterations: int) -> StructuredSearch:
    num_starts = preset.starts * num_starts
    races = (races_of(max(len(steps), TWO_RACES), num_starts, x) for x in (None, preset.course))
    count = max(x[-1].seeds.stop for x in races)  # Enough for a retry too.
    starts = Selections.of(count) if preset.selects_users else Fresh.of(count, preset.kinds)
    rounds = schedule.racing(steps, num_starts, iterations, preset)
    cheap = COURSE_CHEAP if preset.course else StructuredSearch.cheap
    return StructuredSearch(starts, preset.refits, rounds, cheap)


def _continued(problem: Problem, iterations: int, races_new_start: bool) -> StructuredSearch:
    preset = preset_for(problem)
    has_new_start = races_new_start and preset.races_new_start and iterations > 0
    starts = Continued(Fresh.of(1, preset.kinds) if has_new_start else None)
    rounds = schedule.following(iterations, 1 + has_new_start, preset, problem.frequencies)
    return StructuredSearch(starts, preset.refits, rounds)
