"""Channel realisations, and the seeded generator of near-field ones."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.errors import InputError, check_choice, check_range
from unfolded_isac.physics.near_field import near_field_channel
from unfolded_isac.physics.system import System

SPLITS = ("train", "validation", "test")
MAX_REALISATIONS = 1_000_000
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class Channels:
    """Realisations for one system, scaled so that every noise power is 1.

    `gains` is the paper's g: a receiver gets conj(g) · x. The last receiver is the target.
    `reflection` is ζ. If `conjugated`, all phasors are those of exp(-jωt), in which eq. (2) is
    causal, and the waveguide is conjugated to match.
    """

    system: System
    gains: Complex[np.ndarray, "realisation subcarrier receiver element"]
    reflection: Complex[np.ndarray, "realisation subcarrier"]
    frequencies_hz: Float[np.ndarray, "subcarrier"]
    positions_m: Float[np.ndarray, "realisation receiver 3"] | None = None
    conjugated: bool = False

    def __post_init__(self) -> None:
        system = self.system
        shape = (len(self), system.num_subcarriers, system.num_users + 1, system.num_elements)
        for name, expected in (
            ("gains", shape),
            ("reflection", shape[:2]),
            ("frequencies_hz", shape[1:2]),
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
        rows = list(indices)
        positions = None if self.positions_m is None else self.positions_m[rows]
        return replace(
            self, gains=self.gains[rows], reflection=self.reflection[rows], positions_m=positions
        )


@dataclass(frozen=True)
class NearField:
    """Where generated receivers stand, and what they hear.

    The range is uniform over `range_m`, and the direction uniform in solid angle within
    `max_angle_deg` of boresight, unless [x, y, z] positions are given. `reflection` is |ζ|, whose
    phase is random.
    """

    range_m: tuple[float, float] = (0.5, 1.4)
    max_angle_deg: float = 60.0
    user_positions_m: tuple[tuple[float, float, float], ...] | None = None
    target_position_m: tuple[float, float, float] | None = None
    pattern_exponent: float = 2.0
    reflection: float = 1.0
    noise_power: float = 1.0

    def __post_init__(self) -> None:
        check_range("channels.range_m", self.range_m[0], 0.01, 1e3)
        check_range("channels.range_m", self.range_m[1], self.range_m[0], 1e3)
        check_range("channels.max_angle_deg", self.max_angle_deg, 0, 90)
        check_range("channels.pattern_exponent", self.pattern_exponent, 0, 20)
        check_range("channels.reflection", self.reflection, 0, 1e3)
        check_range("channels.noise_power", self.noise_power, 1e-6, 1e6)
        for name, position in self._chosen_positions():
            for value in position:
                check_range(name, value, -1e3, 1e3)
            check_range(f"z in {name}", position[2], 0.01, 1e3, "The array radiates towards +z.")

    def _chosen_positions(self) -> list[tuple[str, tuple[float, float, float]]]:
        chosen = [("channels.user_positions_m", x) for x in self.user_positions_m or ()]
        if self.target_position_m is not None:
            chosen.append(("channels.target_position_m", self.target_position_m))
        return chosen

    @property
    def is_fixed(self) -> bool:
        """Whether every receiver has a chosen position."""
        return self.user_positions_m is not None and self.target_position_m is not None

    def check(self, system: System) -> None:
        """Refuse positions that do not fit the system; warn of any beyond its near field."""
        users = self.user_positions_m
        if users is not None and len(users) != system.num_users:
            raise InputError(
                f"channels.user_positions_m has {len(users)} positions, but system.num_users "
                f"is {system.num_users}."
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
        # The target is drawn first, so that adding a user moves nobody else.
        uniform = np.stack([stream.random((system.num_users + 1, 3)) for stream in streams])
        positions = self._positions(np.roll(uniform, -1, axis=1))
        phase = np.stack([stream.random(system.num_subcarriers) for stream in streams])
        frequencies = system.frequencies_hz()
        gains = near_field_channel(system, frequencies, positions, self.pattern_exponent)
        # The echo passes the channel twice but meets the noise once.
        noise = math.sqrt(self.noise_power)
        reflection = self.reflection * noise * np.exp(2j * np.pi * phase)
        return Channels(system, gains / noise, reflection, frequencies, positions)

    def _positions(self, uniform: np.ndarray) -> np.ndarray:
        near, far = self.range_m
        distance = near + (far - near) * uniform[..., :1]
        z = 1 - (1 - math.cos(math.radians(self.max_angle_deg))) * uniform[..., 1]
        across = np.sqrt(1 - z**2) * np.exp(2j * np.pi * uniform[..., 2])
        positions = distance * np.stack([across.real, across.imag, z], -1)
        if self.user_positions_m is not None:
            positions[:, :-1] = self.user_positions_m
        if self.target_position_m is not None:
            positions[:, -1] = self.target_position_m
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
