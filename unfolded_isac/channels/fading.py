"""The usual random channels. The users fade, and the targets keep their line of sight."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.near_field import NearField, antenna_positions_m, stream_of
from unfolded_isac.channels.system import SPEED_OF_LIGHT, System
from unfolded_isac.common.building import kind_of
from unfolded_isac.common.errors import InputError, check_range

ByUser = Complex[np.ndarray, "subcarrier user element"]
Positions = Float[np.ndarray, "user 3"]
MAX_PATHS = 1024


@dataclass(frozen=True)
class Fading(NearField):
    """The base class for random channels of the users. The targets keep their line of sight.

    Derive a frozen dataclass from it, and write `users`. Its fields become settings under
    `channels`.

    Args:
        range_m, max_angle_deg, user_positions_m, target_position_m: As in `NearField`.
        pattern, pattern_exponent, polarisation: As in `NearField`.
        reflection, cross_section_m2, noise_power: As in `NearField`.
    """

    uses_positions: ClassVar[bool] = False
    """Whether the users' channels follow from their positions, in the scale of `sight`. Only then
    is there a path loss, and so a link budget."""

    @abstractmethod
    def users(self, system: System, positions_m: Positions, stream: np.random.Generator) -> ByUser:
        """Draw one realisation of the users' channels.

        Args:
            system: The array and the band.
            positions_m: The places [antenna, 3] in metres, for each user's antennas in turn.
            stream: The source of all random numbers, so that a seed fixes the channels.

        Returns:
            The channels g for a noise power of 1, complex [subcarrier, antenna, element].
        """

    @property
    def places_any(self) -> bool:
        return self.uses_positions or bool(self.reflection)

    def check(self, system: System) -> None:
        settings = {
            "system.power_dbm": system.power_dbm,
            "channels.user_positions_m": self.user_positions_m,
        }
        for name in (x for x, value in settings.items() if value is not None):
            if not self.uses_positions:
                raise InputError(
                    f"{name} does not apply to channels={kind_of(self)}, whose users have no "
                    "positions and no path loss. It does to rician and multipath."
                )
        super().check(system)

    def draw(self, system: System, seed: int, split: str, indices: Sequence[int]) -> Channels:
        channels, users = super().draw(system, seed, split, indices), system.num_users
        gains, positions = channels.gains, np.array(channels.positions_m)
        scale, places = self.amplitude(system), antenna_positions_m(system, positions[:, :users])
        antennas = gains[:, :, : places.shape[1]]
        for row, index in enumerate(indices):
            found = self.users(system, places[row], stream_of(seed, split, index, 1))
            antennas[row] = scale * self._checked(found, antennas[row].shape)
        if not self.uses_positions:
            positions[:, :users] = np.nan
        return replace(channels, gains=gains, positions_m=positions)

    def _checked(self, found: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        found, name = np.asarray(found), f"channels.kind: {type(self).__name__}.users"
        if found.shape != shape:
            raise InputError(
                f"{name} returned the shape {list(found.shape)}, and needs {list(shape)}: "
                "subcarriers, the antennas of all users, and elements."
            )
        if not np.isfinite(found).all():
            raise InputError(f"{name} returned NaN or infinity.")
        return found


def _gaussian(stream: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1)."""
    return stream.normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)


def _tapped(system: System, taps: int, stream: np.random.Generator) -> ByUser:
    """Independent taps of equal power, one over the bandwidth apart. Each entry is CN(0, 1)."""
    offsets = (system.frequencies_hz() - system.carrier_hz) / system.bandwidth_hz
    delays = np.exp(-2j * np.pi * offsets[:, None] * np.arange(taps)) / math.sqrt(taps)
    antennas = system.num_users * system.user_antennas
    return (delays @ _gaussian(stream, antennas, taps, system.num_elements)).swapaxes(0, 1)


def _check_taps(source: "Rayleigh | Rician", system: System) -> None:
    check_range("channels.taps", source.taps, 1, MAX_PATHS)
    if source.embedded or min(system.spacing, system.microstrip_spacing) < 0.5:
        warnings.warn(
            f"channels={source.kind} fades independently at each element. Elements that are "
            "close or coupled do not, so the gain is too high. Use channels=multipath.",
            stacklevel=5,
        )


def _rms(gains: np.ndarray) -> np.ndarray:
    """Over the subcarriers and the elements, which are the first and the last axis."""
    return np.sqrt(np.mean(abs(gains) ** 2, (0, -1), keepdims=True))


def _mixed(sight: ByUser, scattered: ByUser, rician_db: float) -> ByUser:
    """`scattered` has a mean gain of 1, and gets that of the line of sight."""
    ratio = 10 ** (rician_db / 10)
    return (math.sqrt(ratio) * sight + _rms(sight) * scattered) / math.sqrt(1 + ratio)


@dataclass(frozen=True)
class Rayleigh(Fading):
    """Rayleigh fading: each entry of a user's channel is CN(0, 1).

    The users have no places and no path loss, so a link budget is refused. Elements closer than
    half a wavelength do not fade independently: use `Multipath` for them.

    Args:
        taps: The number of independent taps of equal power, one over the bandwidth apart.
        range_m, max_angle_deg, user_positions_m, target_position_m: As in `NearField`.
        pattern, pattern_exponent, polarisation: As in `NearField`.
        reflection, cross_section_m2, noise_power: As in `NearField`.
    """

    taps: int = 4

    kind = "rayleigh"

    def check(self, system: System) -> None:
        _check_taps(self, system)
        super().check(system)

    def users(self, system: System, positions_m: Positions, stream: np.random.Generator) -> ByUser:
        return _tapped(system, self.taps, stream)


@dataclass(frozen=True)
class Rician(Fading):
    r"""Rician fading: the line of sight, plus a Rayleigh channel of the same mean gain.

    .. math:: g = \sqrt{\frac{\kappa}{1 + \kappa}} \, g_\text{sight}
        + \sqrt{\frac{1}{1 + \kappa}} \, g_\text{Rayleigh}

    Args:
        taps: The number of taps of the Rayleigh part.
        rician_db: The Rician factor κ, in dB.
        range_m, max_angle_deg, user_positions_m, target_position_m: As in `NearField`.
        pattern, pattern_exponent, polarisation: As in `NearField`.
        reflection, cross_section_m2, noise_power: As in `NearField`.
    """

    taps: int = 4
    rician_db: float = 3.0

    kind = "rician"
    uses_positions = True

    def check(self, system: System) -> None:
        check_range("channels.rician_db", self.rician_db, -100, 100)
        _check_taps(self, system)
        super().check(system)

    def users(self, system: System, positions_m: Positions, stream: np.random.Generator) -> ByUser:
        scattered = _tapped(system, self.taps, stream)
        return _mixed(self.sight(system, positions_m), scattered, self.rician_db)


@dataclass(frozen=True)
class Multipath(Fading):
    """The line of sight, plus paths through scatterers. The two are mixed as in `Rician`.

    Each user has its own scatterers, which are placed as users are. Each has a CN(0, 1) weight,
    and the delay of the way from the array through it to the user.

    Args:
        scatterers: The number of scatterers of each user. A user's antennas share them.
        rician_db: The power of the line of sight over that of all other paths, in dB.
        range_m, max_angle_deg, user_positions_m, target_position_m: As in `NearField`.
        pattern, pattern_exponent, polarisation: As in `NearField`.
        reflection, cross_section_m2, noise_power: As in `NearField`.
    """

    scatterers: int = 4
    rician_db: float = 3.0

    kind = "multipath"
    uses_positions = True

    def check(self, system: System) -> None:
        check_range("channels.rician_db", self.rician_db, -100, 100)
        check_range("channels.scatterers", self.scatterers, 1, MAX_PATHS)
        super().check(system)

    def users(self, system: System, positions_m: Positions, stream: np.random.Generator) -> ByUser:
        count, antennas = self.scatterers, system.user_antennas
        drawn = [
            (stream.random((count, 3)), _gaussian(stream, count)) for _ in positions_m[::antennas]
        ]
        uniform, weights = (np.repeat(x, antennas, 0) for x in zip(*drawn, strict=True))
        places = np.concatenate([positions_m[:, None], self.placed(uniform)], 1)
        paths = self.sight(system, places).transpose(1, 0, 2, 3)
        onward = np.linalg.norm(places[:, 1:] - places[:, :1], axis=-1) / SPEED_OF_LIGHT
        turned = weights * np.exp(-2j * np.pi * system.frequencies_hz()[:, None, None] * onward)
        scattered = turned[..., None] * (paths / (_rms(paths) + 1e-300))[:, :, 1:]
        return _mixed(paths[:, :, 0], scattered.sum(2) / math.sqrt(count), self.rician_db)


GENERATORS = {x.kind: x for x in (NearField, Rayleigh, Rician, Multipath)}
