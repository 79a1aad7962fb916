"""The tasks of the benchmark: frozen scenarios, each with its best known objective."""

import warnings
from functools import cache
from typing import Any

import yaml

from unfolded_isac.channels.base import GENERATED, SPLITS
from unfolded_isac.common.building import flatten
from unfolded_isac.common.errors import check_choice
from unfolded_isac.common.resources import CHECKPOINTS
from unfolded_isac.config import packaged
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.config.sections import SCENARIO_SECTIONS
from unfolded_isac.problem.problem import Problem, collate

BEST_KNOWN = CHECKPOINTS / "best_known.yaml"


def task_scenario(name: str, **settings: Any) -> Scenario:
    """As the command line composes it. `settings` are those outside the sections."""
    check_choice("task", name, packaged.options("task"))
    own, choices = packaged.read(f"task/{name}"), packaged.default_options("evaluate")
    for entry in own.get("defaults", []):
        choices |= {x.removeprefix("override /"): y for x, y in entry.items()}
    sections = {
        x: {**packaged.option_values(x, choices[x]), **own.get(x, {})} for x in SCENARIO_SECTIONS
    }
    with warnings.catch_warnings(action="ignore"):  # Nobody can change a task.
        return Scenario.from_config({**packaged.top_level("evaluate"), **sections, **settings})


def load_task(
    name: str, split: str = "test", *, precision: str = "single", device: str = "cpu"
) -> Problem:
    """Load a task of the benchmark, as a solver sees it.

    Args:
        name: As `task=` on the command line, such as `paper_rate_v1`.
        split: `train` has 4,096 channels, `validation` 256, and `test` 100.
        precision: `single` or `double`.
        device: Any device of PyTorch.

    Returns:
        The `Problem` with all channels of that split.

    Example:
        >>> len(isac.load_task("textbook_v1"))
        100
    """
    check_choice("split", split, SPLITS)
    scenario = task_scenario(name, precision=precision, device=device)
    return collate([scenario.known(split, x) for x in scenario.chunks(scenario.rows(split))])


def changed_settings(name: str, scenario: Scenario) -> list[str]:
    """Those in which a scenario's problem differs from the task's."""

    def problem_of(each: Scenario) -> dict[str, Any]:
        config = each.config()
        found = flatten({x: config[x] for x in (*SCENARIO_SECTIONS, "seed")})
        return {**found, "channels.count": each.count or GENERATED["test"]}

    frozen, own = problem_of(task_scenario(name)), problem_of(scenario)
    return [x for x in {**frozen, **own} if frozen.get(x) != own.get(x)]


@cache
def best_known() -> dict[str, float]:
    """Each task's mean objective on its test channels. `benchmarks/best_known.py` computes it."""
    found: dict[str, float] = yaml.safe_load(BEST_KNOWN.read_text("utf-8"))
    return found
