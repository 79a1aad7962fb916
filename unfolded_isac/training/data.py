"""Where a training run gets its problems: from a scenario's settings, or from the user."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from unfolded_isac.channels.base import GENERATED
from unfolded_isac.config.scenario import Scenario, in_chunks
from unfolded_isac.config.variation import landmark, varied_problem
from unfolded_isac.problem.problem import Problem, collate, restarted

VARIED_SCENARIOS = 16
"""Of the validation."""


class Data(ABC):
    rows: range
    """The realisations to train on."""
    validation: list[Problem]
    channel_entries: int
    seed: int = 0
    is_varied: bool = False
    """Whether the problems differ in more than their channels."""

    @abstractmethod
    def problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        """With another start each time, so that the steps suit every seed."""


class Given(Data):
    """Without validation channels, the first training channels take their place."""

    def __init__(self, problem: Problem, validation: Problem | None) -> None:
        self.whole, self.rows = problem, range(len(problem))
        self.channel_entries = problem.system.channel_entries
        held = problem[: GENERATED["validation"]] if validation is None else validation
        chunks = in_chunks(range(len(held)), held.system.channel_entries)
        self.validation = [held[x.start : x.stop] for x in chunks]

    def problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        return restarted(self.whole[rows], stream)


class Drawn(Data):
    def __init__(
        self, scenario: Scenario, is_varied: bool = False, validated: int = GENERATED["validation"]
    ) -> None:
        self.scenario, self.is_varied, self.seed = scenario, is_varied, scenario.seed
        self.rows = scenario.counted(scenario.rows("train"))
        self.channel_entries = scenario.system.channel_entries
        self.held_out = scenario.rows("validation")[:validated]

    @cached_property
    def validation(self) -> list[Problem]:  # type: ignore[override]
        scenario, rows = self.scenario, self.held_out
        if self.is_varied:
            stream = np.random.default_rng([scenario.seed, 4])
            chunks = [rows[first::VARIED_SCENARIOS] for first in range(VARIED_SCENARIOS)]
            return [varied_problem(scenario, stream, "validation", x) for x in chunks]
        return [scenario.known("validation", x) for x in scenario.chunks(rows)]

    def problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        """Of varied problems, those with an even number are drawn, and the others are landmarks."""
        scenario = self.scenario
        if self.is_varied and number % 2 == 0:
            return restarted(varied_problem(scenario, stream, "train", rows), stream)
        scenario = landmark(scenario, number // 2) if self.is_varied else scenario
        chunks = (rows[x.start : x.stop] for x in scenario.chunks(range(len(rows))))
        return restarted(collate([scenario.known("train", x) for x in chunks]), stream)
