"""Clutter in a channel file: it is read as further targets, and then told from them."""

from dataclasses import replace
from typing import Any, TypeVar

from unfolded_isac.channels.base import Channels, Supply, positions_in
from unfolded_isac.channels.files.receivers import targets_among_receivers
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError

Settings = TypeVar("Settings", bound=ChannelFile)


def as_targets(settings: Settings, system: System, radar: Radar) -> tuple[Settings, System]:
    """The settings and the system in which the scatterers are the last targets."""
    targets, counted = targets_among_receivers(settings, system), replace(system, num_targets=1)
    if radar.clutter_receivers and targets and not settings.pool:
        return replace(settings, target=(*targets, *radar.clutter_receivers)), counted
    if radar.clutter_positions_m and settings.target_position_m:
        places = (*positions_in(settings.target_position_m), *radar.clutter_positions_m)
        return replace(settings, target_position_m=places), counted
    if settings.pool and targets and not (radar.clutter_receivers or radar.clutter_positions_m):
        return settings, replace(system, num_targets=system.num_targets + radar.scatterers)
    raise InputError(
        "a file's clutter comes as its target does: radar.clutter_receivers beside "
        "channels.target, "
        "radar.clutter_positions_m beside channels.target_position_m, or radar.num_clutter from "
        "channels.pool."
    )


def as_clutter(supply: Supply, radar: Radar) -> Supply:
    count = radar.scatterers
    system = replace(supply.system, num_targets=supply.system.num_targets - count)

    def draw(*arguments: Any) -> Channels:
        found = supply.draw(*arguments)
        places, truth = found.positions_m, found.true_gains
        return replace(
            found,
            system=system,
            gains=found.gains[:, :, :-count],
            reflection=system.by_target(found.reflection[..., :-count]),
            positions_m=None if places is None else places[:, :-count],
            true_gains=None if truth is None else truth[:, :, :-count],
            clutter=(found.gains if truth is None else truth)[:, :, -count:],
            clutter_reflection=radar.clutter_reflection(found.reflection),
            clutter_positions_m=None if places is None else places[:, -count:],
        )

    account = f"{supply.account}\n  Of these targets, the last {count} are clutter."
    return replace(supply, system=system, draw=draw, account=account)
