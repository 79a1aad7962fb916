"""A scenario: all that the settings say about the problem, and its channels split three ways."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from unfolded_isac.channels.base import ALL, MAX_SEED, Channels, Source, Supply
from unfolded_isac.channels.files.file import File
from unfolded_isac.channels.near_field import NearField
from unfolded_isac.channels.pilots import Pilots
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.building import build, build_kind, convert, plain, section_of
from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.config.estimation import Estimation
from unfolded_isac.config.sections import FEEDS, HARDWARE, SOURCES
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.diode import Diode
from unfolded_isac.hardware.elements.table import Table
from unfolded_isac.hardware.feeds.base import Antenna
from unfolded_isac.hardware.feeds.microstrip import Substrate
from unfolded_isac.hardware.feeds.multiport import MultiportFeed
from unfolded_isac.io.cache import fingerprint
from unfolded_isac.problem.factory import PRECISIONS, check_device, make_problem
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.uncertainty import Errors

MAX_CHUNK = 128
CHUNK_ENTRIES = 2**21
FITTED_REALISATIONS = 1024
"""The training channels from which an estimator such as `lmmse` learns."""
_LINK_SETTINGS = ("reflection", "noise_power", "cross_section_m2")
"""Generated channels share these with files."""


@dataclass(frozen=True)
class Scenario:
    """With `tests_all`, no part of a channel file is held out."""

    system: System
    objective: Objective
    hardware: ElementModel
    feed: Antenna
    errors: Errors
    substrate: Substrate
    source: Source
    supply: Supply
    pilots: Pilots
    radar: Radar
    count: int | None
    seed: int
    precision: str
    device: str
    tests_all: bool = False

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Scenario":
        """Check the settings, and read the channel file if there is one."""
        system = build(System, config["system"], "system")
        objective = build(Objective, config["objective"], "objective")
        hardware = build_kind(config["hardware"], HARDWARE, ElementModel, "hardware")
        feed: Any = build_kind(config["feed"], FEEDS, Antenna, "feed")
        errors = build(Errors, config["errors"], "errors")
        radar = build(Radar, config.get("radar", {}), "radar")
        if not radar.scatterers and radar.clutter_db != Radar.clutter_db:
            warnings.warn("radar.clutter_db has no effect without radar.num_clutter.", stacklevel=1)
        substrate = build(Substrate, config["substrate"], "substrate")
        seed = convert(config["seed"], int, "seed")
        check_range("seed", seed, 0, MAX_SEED)
        check_choice("precision", config["precision"], PRECISIONS)
        check_device(device := convert(config["device"], str, "device"), config["precision"])

        channels = dict(convert(config["channels"], dict[str, Any], "channels"))
        count = convert(channels.pop("count", None), int | None, "channels.count")
        kind = channels.pop("kind", None)
        if isinstance(feed, MultiportFeed):
            system = feed.system(system)
            kind, channels = _for_ports(feed, kind, channels, system, substrate)
        source: Any = build_kind({**channels, "kind": kind}, SOURCES, Source, "channels")
        if isinstance(feed, MultiportFeed) and isinstance(source, NearField):
            source = feed.placing(source, system)
        is_physical = hardware.is_physical or feed.is_physical
        if isinstance(source, File) and is_physical and source.signs == "printed":
            if source.causal is not None:
                raise InputError(
                    "channels.causal=false mixes two time conventions, and this hardware or "
                    "feed needs one: set channels.causal=null."
                )
            source = replace(source, causal="native")
        has_ports = isinstance(feed, MultiportFeed) and feed.receiver_ports
        supply = (
            feed.receivers(source, system, radar) if has_ports else source.open_for(system, radar)
        )
        if isinstance(feed, MultiportFeed):
            feed.patterns_at(supply.frequencies_hz)  # They are part of the account.
        hardware = hardware.fitted(supply.system.carrier_hz, supply.frequencies_hz)
        pilots = build(Pilots, config.get("pilots", {}), "pilots")
        pilots.check(supply.system)
        errors.check_used(has_pilots=pilots.slots is not None)
        shared = (supply.system, objective, hardware, feed, errors, substrate, source, supply)
        return cls(*shared, pilots, radar, count, seed, config["precision"], device)

    def with_system(self, system: System) -> "Scenario":
        """For generated channels. What is worth a warning was said of the first system."""
        with warnings.catch_warnings(action="ignore"):
            return replace(self, system=system, supply=self.source.open_for(system, self.radar))

    def config(self) -> dict[str, Any]:
        """Every setting as it took effect, in plain values."""
        sections = {
            "system": asdict(self.system),
            "objective": self.objective.section(),
            "hardware": section_of(self.hardware),
            "feed": section_of(self.feed),
            "errors": asdict(self.errors),
            "pilots": asdict(self.pilots),
            "radar": asdict(self.radar),
            "substrate": asdict(self.substrate),
            "channels": {**section_of(self.source), "count": self.count},
        }
        return plain(
            {**sections, "seed": self.seed, "precision": self.precision, "device": self.device}
        )

    @property
    def account(self) -> str:
        """How each of the user's files was read, in whole lines."""
        parts = (
            x for x in (self.feed, self.hardware) if isinstance(x, MultiportFeed | Table | Diode)
        )
        return "".join(f"{x.account}\n" for x in (self.supply, *parts) if x.account)

    def rows(self, split: str) -> range:
        return self.supply.rows(self._part(split))

    def _part(self, split: str) -> str:
        return ALL if self.tests_all and split == "test" else split

    def counted(self, rows: range) -> range:
        """The rows, cut or extended to `channels.count`."""
        return self.supply.counted(rows, self.count)

    def fingerprint(self) -> str | None:
        """Identifies a file's contents, so that evaluation knows what a model was trained on."""
        return fingerprint(self.supply.file) if self.supply.file else None

    def channels(self, split: str, rows: Sequence[int]) -> Channels:
        return self.supply.draw(self.seed, self._part(split), rows)

    def problem(self, channels: Channels) -> Problem:
        return make_problem(
            channels,
            self.objective,
            hardware=self.hardware,
            feed=self.feed,
            errors=self.errors,
            radar=self.radar,
            substrate=self.substrate,
            seed=self.seed,
            precision=self.precision,
            device=self.device,
        )

    @cached_property
    def estimation(self) -> Estimation | None:
        def training() -> Iterator[Problem]:
            for rows in self.chunks(self.rows("train")[:FITTED_REALISATIONS]):
                yield self.problem(self.channels("train", rows))

        if not self.pilots.slots:
            return None
        sample = self.problem(self.supply.draw(self.seed, ALL, [0]))
        return Estimation(sample, self.pilots, training(), self.seed)

    def as_known(self, problem: Problem, split: str, rows: Sequence[int]) -> Problem:
        """These rows' problem as a solver sees it: with pilots, that is an estimate."""
        return self.estimation(problem, split, rows) if self.estimation else problem

    def known(self, split: str, rows: Sequence[int]) -> Problem:
        return self.as_known(self.problem(self.channels(split, rows)), split, rows)

    @property
    def precoder_entries(self) -> int:
        """Of one realisation in a design file, which has a radar column for each chain."""
        system, chains = self.system, self.feed.sizes(self.system, self.hardware)[0]
        return (
            system.num_subcarriers * chains * (max(chains, system.num_targets) + system.num_streams)
        )

    @property
    def has_origin(self) -> bool:
        return bool(self.supply.file) or isinstance(self.feed, MultiportFeed)

    @property
    def largest_array(self) -> int:
        """The entries of one realisation's channels, precoder or `beams`."""
        system, chains = self.system, self.feed.sizes(self.system, self.hardware)[0]
        beams = self.precoder_entries // chains * system.num_elements if self.has_origin else 0
        return max(system.channel_entries, self.precoder_entries, beams)

    def chunks(self, rows: range) -> list[range]:
        return in_chunks(rows, self.largest_array)


def in_chunks(rows: range, entries: int) -> list[range]:
    """Batches small enough for memory and for the processor's cache, at these entries a row."""
    size = max(1, min(MAX_CHUNK, CHUNK_ENTRIES // entries))
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _for_ports(
    feed: MultiportFeed, kind: str, channels: dict[str, Any], system: System, substrate: Substrate
) -> tuple[str, dict[str, Any]]:
    """The channels' kind and settings. With receiver ports, the antenna's file is theirs too."""
    spacings = (system.spacing, system.microstrip_spacing)
    if substrate != Substrate() or spacings != (System.spacing, System.microstrip_spacing):
        raise InputError(
            "feed=multiport has its geometry in feed.path: substrate, system.spacing and "
            "system.microstrip_spacing do not apply."
        )
    if kind == "file":
        return kind, {
            **channels,
            "path": channels.get("path") or (feed.receiver_ports and feed.path),
        }
    if kind != "near_field" or not feed.receiver_ports:
        return kind, channels
    usual = plain({x: y for x, y in section_of(NearField()).items() if x != "kind"})
    changed = {x: y for x, y in channels.items() if x not in usual or plain(y) != usual[x]}
    for name in sorted(changed.keys() & usual.keys() - set(_LINK_SETTINGS)):
        raise InputError(f"channels.{name} does not apply to the receivers in feed.receiver_ports.")
    return "file", {"path": feed.path, "target": -1 if feed.receiver_ports[1:] else None, **changed}
