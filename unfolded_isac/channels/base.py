"""Channel realisations, and what every source of them gives: seeded draws in three splits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from unfolded_isac.channels.element_pattern import Cosine, pattern_of
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError, check_choice, check_range

MAX_SEED = 2**32 - 1
SPLITS = ("train", "validation", "test")
ALL = "all"
"""In place of a split: the whole of a file."""
GENERATED = {"train": 4096, "validation": 256, "test": 100}
"""How many realisations each split has, unless `channels.count` says otherwise."""
HELD_OUT_SHARE = 0.2
"""Of a file, for validation; and as much again for testing."""
MAX_REALISATIONS = 1_000_000
Position = tuple[float, float, float]


@dataclass(frozen=True)
class Origin:
    """How channels were made from a file's H, so that a design can go back to it.

    Our element n is the file's `file_element[n]`. conj(g) is `scale` times H, or times its
    conjugate.
    """

    file_element: Int[np.ndarray, "element"]
    scale: float
    is_conjugated: bool = False


@dataclass(frozen=True)
class Channels:
    """Realisations of the channels of one system, as NumPy arrays.

    `make_channels` and `load_channels` return them. They are physical if the system has
    `power_dbm`. Otherwise they are scaled for a noise power of 1.

    Args:
        system: The sizes and the band.
        gains: The paper's g, complex [realisation, subcarrier, receiver, element]. A receiver
            gets conj(g) · x. Each antenna of a user is a receiver, and the targets come last.
        reflection: The targets' reflection ζ, complex [realisation, subcarrier]. With several
            targets, it has a last axis of targets.
        frequencies_hz: The subcarriers [subcarrier], in hertz.
        positions_m: The places of the users and then of the targets [realisation, receiver, 3],
            in metres. A place that is not known is NaN.
        conjugated: Whether the waveguide is the conjugate of the paper's eq. (1), which is
            written for exp(+jωt).
        element_sign: -1 if the element is the conjugate of the paper's eq. (2), which is written
            for exp(-jωt). Otherwise 1.
        time_sign: conj(g) is a phasor of exp(`time_sign` · jωt).
        pattern_exponent: The exponent b of the elements' pattern `cosine`.
        true_gains: The true channel, in the shape of `gains`. Then `gains` is its estimate.
        origin: How a channel file was read. `load_channels` sets it.
        pattern: The elements' pattern, `cosine` or `dipole`, if it is known.
        clutter: The channels of the scatterers, complex [realisation, subcarrier, scatterer,
            element].
        clutter_reflection: Their reflections, complex [realisation, subcarrier, scatterer].
        clutter_positions_m: Their places [realisation, scatterer, 3], in metres.
    """

    system: System
    gains: Complex[np.ndarray, "realisation subcarrier receiver element"]
    reflection: Complex[np.ndarray, "realisation subcarrier *target"]
    frequencies_hz: Float[np.ndarray, "subcarrier"]
    positions_m: Float[np.ndarray, "realisation receiver 3"] | None = None
    conjugated: bool = False
    element_sign: int = 1
    time_sign: int = -1
    pattern_exponent: float = 2.0
    true_gains: Complex[np.ndarray, "realisation subcarrier receiver element"] | None = None
    origin: Origin | None = None
    pattern: str | None = None
    clutter: Complex[np.ndarray, "realisation subcarrier scatterer element"] | None = None
    clutter_reflection: Complex[np.ndarray, "realisation subcarrier scatterer"] | None = None
    clutter_positions_m: Float[np.ndarray, "realisation scatterer 3"] | None = None

    def __post_init__(self) -> None:
        system = self.system
        if system.streams_per_user > system.user_antennas:  # A file has given its antennas by now.
            raise InputError(
                f"system.streams_per_user is {system.streams_per_user}, but a user needs an "
                f"antenna for each stream, and system.user_antennas is {system.user_antennas}."
            )
        shape = (len(self), system.num_subcarriers, system.num_receivers, system.num_elements)
        has_clutter = self.clutter is not None or self.clutter_reflection is not None
        scatterers = (*shape[:2], *np.shape(self.clutter)[2:3])  # type: ignore[arg-type]
        for name, expected in (
            ("gains", shape),
            ("reflection", shape[:2] + ((system.num_targets,) if system.num_targets > 1 else ())),
            ("frequencies_hz", shape[1:2]),
            *([("true_gains", shape)] if self.true_gains is not None else []),
            *(
                [("clutter", (*scatterers, shape[3])), ("clutter_reflection", scatterers)]
                if has_clutter
                else []
            ),
        ):
            values = np.asarray(getattr(self, name))
            if values.shape != expected:
                raise InputError(f"{name} has shape {values.shape}; the system needs {expected}.")
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity.")

    def __len__(self) -> int:
        return len(self.gains)

    def take(self, indices: Sequence[int]) -> "Channels":
        """Choose some of the realisations.

        Args:
            indices: Their numbers, counted from 0.

        Returns:
            The channels of those realisations.
        """
        names, rows = ["gains", "reflection", "positions_m", "true_gains"], list(indices)
        names += ["clutter", "clutter_reflection", "clutter_positions_m"]
        present = {x: getattr(self, x) for x in names if getattr(self, x) is not None}
        return replace(self, **{name: values[rows] for name, values in present.items()})

    def physical(self) -> "Channels":
        """The same channels, with the waveguide and the element in their time convention."""
        return replace(self, conjugated=self.time_sign < 0, element_sign=-self.time_sign)


class Conventions(NamedTuple):
    """The fields of `Channels` that say how its numbers are meant."""

    conjugated: bool = False
    element_sign: int = 1
    time_sign: int = -1
    pattern_exponent: float = 2.0
    pattern: str | None = None

    @property
    def element_pattern(self) -> Cosine:
        return pattern_of(self.pattern, self.pattern_exponent)


def part_of(total: int, split: str) -> range:
    """A split's share of so many things. It is consecutive, as neighbours are often alike."""
    held = max(1, int(HELD_OUT_SHARE * total))
    edges = [0, max(total - 2 * held, 0), total - held, total]
    return range(total) if split == ALL else range(*edges[SPLITS.index(split) :][:2])


@dataclass(frozen=True)
class Supply:
    """A source that is ready to draw. `system` has its counts and band, which a file may change.

    `size` is None if it has no end. `account` says how a `file` was read.
    """

    system: System
    frequencies_hz: np.ndarray
    draw: Callable[[int, str, Sequence[int]], Channels]
    """Channels for a seed, a split and some rows. A row does not depend on the others."""
    size: int | None = None
    file: Path | None = None
    account: str = ""

    def rows(self, split: str) -> range:
        if self.size is None:
            return range(GENERATED["test" if split == ALL else split])
        if self.size < 3 and split != ALL:
            raise InputError(
                f"channels.path has {self.size} realisations. Training needs 3 or more, to keep "
                "validation and test apart. For many receivers, see channels.pool."
            )
        return part_of(self.size, split)

    def counted(self, rows: range, count: int | None) -> range:
        """The first `count` of the rows. Without an end, there are as many as are asked for."""
        if count is None or self.size is None:
            return rows if count is None else range(count)
        if count > len(rows):
            raise InputError(
                f"channels.count is {count}, but channels.path has {len(rows)} realisations "
                "for this."
            )
        return rows[:count]

    def take(self, count: int | None, seed: int, split: str | None) -> Channels:
        """For the Python API. No split means all."""
        check_choice("split", split or SPLITS[0], SPLITS)
        check_range("count", 1 if count is None else count, 1, MAX_REALISATIONS)
        check_range("seed", seed, 0, MAX_SEED)
        return self.draw(seed, split or ALL, self.counted(self.rows(split or ALL), count))


class Source(ABC):
    """The `channels` section, as a frozen dataclass."""

    @abstractmethod
    def open(self, system: System) -> Supply:
        """It refuses a system that its settings do not fit."""

    @abstractmethod
    def with_clutter(self, system: System, radar: Radar) -> Supply:
        """The same users and targets, and the radar's scatterers."""

    def open_for(self, system: System, radar: Radar | None) -> Supply:
        return self.with_clutter(system, radar) if radar and radar.scatterers else self.open(system)


def positions_in(setting: Any) -> list[Position]:
    """A setting's positions: none, one or several."""
    return [] if setting is None else list(setting) if np.ndim(setting) > 1 else [setting]


def check_position(name: str, position: Position, boresight: str = "z") -> None:
    for value in position:
        check_range(name, value, -1e3, 1e3)
    ahead, hint = position["xyz".index(boresight)], f"The array radiates towards +{boresight}."
    check_range(f"{boresight} in {name}", ahead, 0.01, 1e3, hint)


def check_link_settings(source: Any, system: System) -> None:
    """A source of channels has settings for each kind of link budget. Refuse the other kind's."""
    check_range("channels.cross_section_m2", source.cross_section_m2, 0, 1e6)
    is_physical = system.power_dbm is not None
    for name in ("noise_power", "reflection") if is_physical else ("cross_section_m2",):
        if getattr(source, name) != getattr(type(source), name):
            raise InputError(
                f"channels.{name} does not apply with system.power_dbm: set "
                "system.noise_figure_db and channels.cross_section_m2."
                if is_physical
                else f"channels.{name} needs system.power_dbm."
            )
