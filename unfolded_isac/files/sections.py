"""The sections of a scenario, as checkpoints and results store them."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from unfolded_isac.files.channels.settings import ChannelFile
from unfolded_isac.physics.system import System
from unfolded_isac.problem.channels import NearField
from unfolded_isac.problem.uncertainty import Errors
from unfolded_isac.problem.utility import Objective
from unfolded_isac.settings import plain

SOURCES: dict[str, type[NearField | ChannelFile]] = {"near_field": NearField, "file": ChannelFile}
ALWAYS_STORED = ("system", "objective", "hardware", "substrate")
SCENARIO_SECTIONS = (*ALWAYS_STORED, "feed", "errors", "channels")


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config, with the default of every setting that is newer than its file."""
    kinds: dict[str, Any] = {"system": System, "objective": Objective, "errors": Errors}
    if (source := config.get("channels", {}).get("kind")) in SOURCES:
        kinds["channels"] = SOURCES[source]
    filled = {"feed": {"kind": "ideal"}, **config}
    for section, kind in kinds.items():
        defaults = {x.name: x.default for x in fields(kind) if x.default is not MISSING}
        filled[section] = {**plain(defaults), **config.get(section, {})}
    return filled
