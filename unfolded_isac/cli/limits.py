"""The checks that need no PyTorch, so that a wrong size is refused at once."""

from typing import Any

from unfolded_isac.physics.channels import MAX_REALISATIONS, NearField
from unfolded_isac.physics.microstrip import Substrate
from unfolded_isac.physics.system import System
from unfolded_isac.settings.building import build, convert
from unfolded_isac.settings.errors import check_range


def check_limits(settings: dict[str, Any]) -> None:
    build(System, settings["system"], "system")
    build(Substrate, settings["substrate"], "substrate")
    channels = dict(convert(settings["channels"], dict[str, Any], "channels"))
    count = convert(channels.pop("count", None), int | None, "channels.count")
    check_range("channels.count", 1 if count is None else count, 1, MAX_REALISATIONS)
    if channels.pop("kind", None) == "near_field":
        build(NearField, channels, "channels")
