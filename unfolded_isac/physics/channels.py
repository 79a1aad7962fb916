"""Channel realisations, and the seeded generator of near-field ones."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from unfolded_isac.physics import link
from unfolded_isac.physics.near_field import near_field_channel
from unfolded_isac.physics.pattern import PATTERNS, pattern_of
from unfolded_isac.physics.system import System
from unfolded_isac.settings.errors import InputError, check_choice, check_range

SPLITS = ("train", "validation", "test")
GENERATED = {"train": 4096, "validation": 256, "test": 100}
"""How many realisations each split has, unless `channels.count` says otherwise."""
MAX_REALISATIONS = 1_000_000
MAX_SEED = 2**32 - 1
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
    """Realisations for one system: physical with `system.power_dbm`, else at a noise power of 1.

    `gains` is the paper's g: a receiver gets conj(g) · x. The last receivers are the targets.
    `reflection` is ζ, and has a last axis of targets if there are several. A position that is not
    known is NaN. If there are `true_gains`, then `gains` is only their estimate. `pattern` is
    that of the elements, if it is known.

    conj(g) is a phasor of exp(`time_sign` · jωt). The paper writes the waveguide for exp(+jωt) and
    the element for exp(-jωt). `conjugated` turns the first round, and an `element_sign` of -1 the
    second.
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

    def __post_init__(self) -> None:
        system = self.system
        shape = (len(self), system.num_subcarriers, system.num_receivers, system.num_elements)
        for name, expected in (
            ("gains", shape),
            ("reflection", shape[:2] + (system.num_targets,) * (system.num_targets > 1)),
            ("frequencies_hz", shape[1:2]),
            *[("true_gains", shape)] * (self.true_gains is not None),
        ):
            values = getattr(self, name)
            if values.shape != expected:
                raise InputError(f"{name} has shape {values.shape}; the system needs {expected}.")
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity.")

    def __len__(self) -> int:
        return len(self.gains)

    def take(self, indices: Sequence[int]) -> "Channels":
        """The chosen realisations."""
        names, rows = ("gains", "reflection", "positions_m", "true_gains"), list(indices)
        present = {x: getattr(self, x) for x in names if getattr(self, x) is not None}
        return replace(self, **{name: values[rows] for name, values in present.items()})

    def physical(self) -> "Channels":
        """The same channels, with the waveguide and the element in their time convention."""
        return replace(self, conjugated=self.time_sign < 0, element_sign=-self.time_sign)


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


@dataclass(frozen=True)
class NearField:
    """Where generated receivers stand, and what they hear.

    The range is uniform over `range_m`, and the direction uniform in solid angle within
    `max_angle_deg` of boresight, unless [x, y, z] positions are given. `reflection` is |ζ|, whose
    phase is random. With `system.power_dbm`, it follows from `cross_section_m2`.
    """

    range_m: tuple[float, float] = (0.5, 1.4)
    max_angle_deg: float = 60.0
    user_positions_m: tuple[Position, ...] | None = None
    target_position_m: Position | tuple[Position, ...] | None = None
    pattern_exponent: float = 2.0
    reflection: float = 1.0
    noise_power: float = 1.0
    cross_section_m2: float = 1.0
    pattern: str = "cosine"

    kind = "near_field"

    def __post_init__(self) -> None:
        check_range("channels.range_m", self.range_m[0], 0.01, 1e3)
        check_range("channels.range_m", self.range_m[1], self.range_m[0], 1e3)
        check_range("channels.max_angle_deg", self.max_angle_deg, 0, 90)
        check_range("channels.pattern_exponent", self.pattern_exponent, 0, 20)
        check_choice("channels.pattern", self.pattern, PATTERNS)
        if self.pattern != "cosine" and self.pattern_exponent != NearField.pattern_exponent:
            raise InputError("channels.pattern_exponent applies only to channels.pattern=cosine.")
        check_range("channels.reflection", self.reflection, 0, 1e3)
        check_range(
            "channels.noise_power",
            self.noise_power,
            1e-6,
            1e6,
            "For a noise in watts, see system.power_dbm.",
        )
        for name, position in self._chosen_positions():
            check_position(name, position)

    def _chosen_positions(self) -> list[tuple[str, Position]]:
        names = ("user_positions_m", "target_position_m")
        return [
            (f"channels.{name}", x) for name in names for x in positions_in(getattr(self, name))
        ]

    @property
    def is_fixed(self) -> bool:
        """Whether every receiver has a chosen position."""
        return self.user_positions_m is not None and self.target_position_m is not None

    def check(self, system: System) -> None:
        """Refuse positions that do not fit the system; warn of any beyond its near field."""
        check_link_settings(self, system)
        for name, count in (
            ("user_positions_m", "num_users"),
            ("target_position_m", "num_targets"),
        ):
            chosen = getattr(self, name)
            if chosen is not None and len(positions_in(chosen)) != getattr(system, count):
                raise InputError(
                    f"channels.{name} has {len(positions_in(chosen))} positions, but "
                    f"system.{count} is {getattr(system, count)}."
                )
        ranges = [math.hypot(*position) for _, position in self._chosen_positions()]
        farthest = max(ranges if self.is_fixed else [*ranges, self.range_m[1]])
        if farthest > system.rayleigh_distance_m:
            warnings.warn(
                f"Receivers lie up to {farthest:.3g} m away, outside the near field, which ends "
                f"at {system.rayleigh_distance_m:.3g} m. The spherical-wave model still holds, "
                "but the array cannot focus in range there.",
                stacklevel=3,
            )

    def draw(self, system: System, seed: int, split: str, indices: Sequence[int]) -> Channels:
        """Realisations by index. Each (seed, split, index) has a random stream of its own."""
        streams = [np.random.default_rng([seed, SPLITS.index(split), i]) for i in indices]
        # One target is drawn first and the others last, so that adding a receiver moves no user.
        users, subcarriers = system.num_users, system.num_subcarriers
        uniform = np.roll([stream.random((users + 1, 3)) for stream in streams], -1, axis=1)
        phase = np.stack([stream.random((subcarriers, 1)) for stream in streams])
        more = np.stack([x.random((system.num_targets - 1, 3 + subcarriers)) for x in streams])
        positions = self._positions(np.concatenate([uniform, more[..., :3]], 1), users)
        phase = np.concatenate([phase, more[..., 3:].swapaxes(1, 2)], 2)
        frequencies, pattern = (
            system.frequencies_hz(),
            pattern_of(self.pattern, self.pattern_exponent),
        )
        gains = near_field_channel(system, frequencies, positions, pattern)
        # The echo passes the channel twice but meets the noise once.
        noise: Any = math.sqrt(self.noise_power)
        size = self.reflection * noise
        if system.power_dbm is not None:
            noise = 1 / link.unit_amplitude(system, pattern)
            size = link.reflection(frequencies, self.cross_section_m2)[:, None]
        reflection = system.by_target(size * np.exp(2j * np.pi * phase))
        named: dict[str, Any] = {"pattern": self.pattern, "pattern_exponent": self.pattern_exponent}
        return Channels(system, gains / noise, reflection, frequencies, positions, **named)

    def _positions(self, uniform: np.ndarray, users: int) -> np.ndarray:
        near, far = self.range_m
        distance = near + (far - near) * uniform[..., :1]
        z = 1 - (1 - math.cos(math.radians(self.max_angle_deg))) * uniform[..., 1]
        across = np.sqrt(1 - z**2) * np.exp(2j * np.pi * uniform[..., 2])
        positions = distance * np.stack([across.real, across.imag, z], -1)
        if self.user_positions_m is not None:
            positions[:, :users] = self.user_positions_m
        if self.target_position_m is not None:
            positions[:, users:] = self.target_position_m
        return positions


def make_channels(
    system: System | None = None,
    *,
    count: int = 100,
    seed: int = 0,
    split: str = "test",
    model: NearField | None = None,
) -> Channels:
    """`count` near-field realisations. The splits `train`, `validation` and `test` share none."""
    system, model = system or System(), model or NearField()
    check_range("count", count, 1, MAX_REALISATIONS)
    check_range("seed", seed, 0, MAX_SEED)
    check_choice("split", split, SPLITS)
    model.check(system)
    return model.draw(system, seed, split, range(count))
