"""Where a training run gets its problems: from a scenario's settings, or from the user."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from unfolded_isac.channels.base import GENERATED
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.config.scenario import Scenario, in_chunks
from unfolded_isac.config.variation import landmark, varied_problem
from unfolded_isac.problem.problem import Problem, amplified, collate, restarted

VARIED_SCENARIOS = 16
"""Of the validation."""
VALIDATED_POWERS = 5


class Data(ABC):
    rows: range
    """The realisations to train on."""
    validation: list[Problem]
    channel_entries: int
    seed: int = 0
    is_varied: bool = False
    """Whether the problems differ in their sizes and their objective."""

    @property
    def is_relative(self) -> bool:
        """Whether an objective counts as a share of its ceiling, so that all problems count."""
        return self.is_varied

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
        first, *others = (scenario.known("train", x) for x in chunks)
        return restarted(collate([first, *others]) if others else first, stream)


class OverPowers(Data):
    """Other data at powers from a range, in dB or dBm. Validation has evenly spaced ones."""

    def __init__(self, data: Data, ends: tuple[float, float]) -> None:
        self.data, self.ends = data, ends
        self.rows, self.channel_entries, self.seed = data.rows, data.channel_entries, data.seed
        count = sum(map(len, data.validation))
        levels, first, self.validation = np.linspace(*ends, VALIDATED_POWERS), 0, []
        for problem in data.validation:
            for number, level in enumerate(levels):  # With few channels, each meets every power.
                step = VALIDATED_POWERS if count >= VALIDATED_POWERS else 1
                if len(own := problem[(number - first) % step :: step]):
                    self.validation.append(_at_power(own, float(level)))
            first += len(problem)

    @property
    def is_relative(self) -> bool:
        return True

    def problem(self, stream: np.random.Generator, rows: list[int], number: int = 0) -> Problem:
        return _at_power(self.data.problem(stream, rows, number), stream.uniform(*self.ends))


def over_powers(
    data: Data, power_db: tuple[float, float] | None, power_dbm: tuple[float, float] | None
) -> Data:
    """The data itself, if neither setting of `training` is set."""
    if not (ends := power_db or power_dbm):
        return data
    has_link = data.validation[0].system.power_dbm is not None
    name, other, limit = (
        ("power_dbm", "power_db", 100) if has_link else ("power_db", "power_dbm", 60)
    )
    if power_db if has_link else power_dbm:
        raise InputError(f"training.{other} needs system.{other}. Set training.{name}.")
    if data.is_varied:
        raise InputError(f"training.{name} does not apply to training.scenarios=varied.")
    check_range(f"training.{name}", ends[0], -limit, limit)
    check_range(f"the second of training.{name}", ends[1], ends[0], limit, "Write [low, high].")
    return OverPowers(data, ends)


def _at_power(problem: Problem, level: float) -> Problem:
    """Under a link budget, the power is in the scale of the channels."""
    system = problem.system
    if system.power_dbm is None:
        return replace(problem, system=replace(system, power_db=level))
    factor = problem.frequencies.new_tensor([10 ** ((level - system.power_dbm) / 20)])
    return replace(amplified(problem, factor), system=replace(system, power_dbm=level))
