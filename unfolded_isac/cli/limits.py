"""The checks that need no PyTorch, so that a wrong size is refused at once."""

from typing import Any

from unfolded_isac.channels.base import MAX_REALISATIONS
from unfolded_isac.channels.fading import GENERATORS
from unfolded_isac.channels.system import System
from unfolded_isac.common.building import build, convert
from unfolded_isac.common.errors import check_range
from unfolded_isac.hardware.feeds.microstrip import Substrate


def check_limits(settings: dict[str, Any]) -> None:
    build(System, settings["system"], "system")
    build(Substrate, settings["substrate"], "substrate")
    channels = dict(convert(settings["channels"], dict[str, Any], "channels"))
    count = convert(channels.pop("count", None), int | None, "channels.count")
    check_range("channels.count", 1 if count is None else count, 1, MAX_REALISATIONS)
    if (kind := str(channels.pop("kind", None))) in GENERATORS:
        build(GENERATORS[kind], channels, "channels")
