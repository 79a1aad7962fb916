"""The sections of a scenario, as checkpoints and results store them."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from unfolded_isac.channels.fading import GENERATORS
from unfolded_isac.channels.files.file import File
from unfolded_isac.channels.pilots import Pilots
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.channels.tr38901 import Cdl, Uma, Umi
from unfolded_isac.common.building import plain
from unfolded_isac.hardware.elements.digital import Digital
from unfolded_isac.hardware.elements.diode import Diode
from unfolded_isac.hardware.elements.flat import Flat, FlatDeployed
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.hardware.elements.phase_shifter import PhaseShifter
from unfolded_isac.hardware.elements.table import Table
from unfolded_isac.hardware.elements.varactor import Varactor
from unfolded_isac.hardware.feeds.coupled import CoupledFeed
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.hardware.feeds.loaded import LoadedFeed
from unfolded_isac.hardware.feeds.multiport import MultiportFeed
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.uncertainty import Errors


def _by_kind(*classes: Any) -> dict[str, Any]:
    return {each.kind: each for each in classes}


HARDWARE = _by_kind(Lorentzian, Varactor, Table, Flat, FlatDeployed, Digital, Diode, PhaseShifter)
FEEDS = _by_kind(IdealFeed, LoadedFeed, CoupledFeed, MultiportFeed)
SOURCES = {**GENERATORS, **_by_kind(Umi, Uma, Cdl, File)}
ALWAYS_STORED = ("system", "objective", "hardware", "substrate")
SCENARIO_SECTIONS = (*ALWAYS_STORED, "feed", "errors", "pilots", "radar", "channels")


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config, with the default of every setting that is newer than its file."""
    kinds: dict[str, Any] = {"system": System, "objective": Objective, "errors": Errors}
    kinds |= {"pilots": Pilots, "radar": Radar}
    filled = {"feed": {"kind": "ideal"}, **config}
    for section, known in (("channels", SOURCES), ("hardware", HARDWARE), ("feed", FEEDS)):
        if (name := filled.get(section, {}).get("kind")) in known:
            kinds[section] = known[name]
    for section, kind in kinds.items():
        defaults = {x.name: x.default for x in fields(kind) if x.init and x.default is not MISSING}
        filled[section] = {**plain(defaults), **filled.get(section, {})}
    return filled
