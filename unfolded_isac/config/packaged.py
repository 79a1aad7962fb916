"""The configs that ship with the package."""

import copy
from functools import cache
from typing import Any, cast

from omegaconf import OmegaConf

from unfolded_isac.common.resources import CONFIGS

COMMANDS = ("train", "evaluate", "reproduce")
BUNDLES = {"experiment", "architecture", "task"}
"""Groups whose options set other sections, and have none of their own."""
GROUPS = tuple(sorted({path.parent.name for path in CONFIGS.glob("*/*.yaml")}))


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def read(name: str) -> dict[str, Any]:
    """One file, such as `channels/file`, as it is written."""
    return copy.deepcopy(_parsed(name))


@cache
def _parsed(name: str) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml")))


def option_values(group: str, option: str) -> dict[str, Any]:
    """An option's settings, with those of the option that it extends."""
    values = read(f"{group}/{option}")
    bases = [base for base in values.pop("defaults", []) if base in options(group)]
    return {**(option_values(group, bases[0]) if bases else {}), **values}


def default_options(command: str) -> dict[str, Any]:
    """The groups that a command has, and its choice in each."""
    entries = [entry for entry in read(command)["defaults"] if isinstance(entry, dict)]
    return {group: option for x in entries for group, option in x.items() if group in GROUPS}


def top_level(command: str) -> dict[str, Any]:
    """A command's settings outside the groups."""
    values = {**read("common"), **read(command)}
    return {name: value for name, value in values.items() if name not in ("defaults", "hydra")}
