"""The paper's channels: spherical waves in line of sight, to receivers at random places."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.channels import link
from unfolded_isac.channels.base import (
    ALL,
    SPLITS,
    Channels,
    Origin,
    Position,
    Source,
    Supply,
    check_link_settings,
    check_position,
    positions_in,
)
from unfolded_isac.channels.element_pattern import PATTERNS, Cosine, pattern_of
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.sphere import POLARISATIONS
from unfolded_isac.channels.system import SPEED_OF_LIGHT, System
from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError, check_choice, check_range

WEAK_SHARE = 0.2


class PortPatterns(Protocol):
    """The embedded patterns of a multiport, which take the place of the elements' own."""

    def channel(self, positions_m: np.ndarray, polarisation: str) -> np.ndarray:
        """H [..., subcarrier, receiver, port], to receivers at positions [..., receiver, 3]."""


def antenna_positions_m(
    system: System, users_m: Float[np.ndarray, "*batch user 3"]
) -> Float[np.ndarray, "*batch antenna 3"]:
    """Each user has a row of antennas along y, half a wavelength apart, around its position."""
    steps = np.arange(system.user_antennas) - (system.user_antennas - 1) / 2
    offsets = steps[:, None] * [0, SPEED_OF_LIGHT / system.carrier_hz / 2, 0]
    return (users_m[..., None, :] + offsets).reshape(*users_m.shape[:-2], -1, 3)


def near_field_channel(
    system: System,
    frequencies_hz: Float[np.ndarray, "subcarrier"],
    positions_m: Float[np.ndarray, "*batch receiver 3"],
    pattern: Cosine = Cosine(),  # noqa: B008 It is frozen.
) -> Complex[np.ndarray, "*batch subcarrier receiver element"]:
    """g = amplitude · (f_c / f) · exp(-j 2πf r / c) / r, where the paper's amplitude is √(cosᵇθ).

    This is eqs. (4) to (6) divided by one constant, so that its element has gain 1 at 1 m on
    boresight at the carrier.
    """
    import torch  # Not at the top: the commands check their settings before PyTorch loads.

    from unfolded_isac.common.operations import threads

    elements = system.element_positions_m().astype(np.result_type(positions_m, np.float32))
    x, y, z = (positions_m[..., None, :, None, axis] - elements[:, axis] for axis in range(3))
    distance = np.sqrt(x * x + y * y + z * z)
    amplitude = pattern.amplitude(x / distance, z / distance)
    frequency = frequencies_hz[:, None, None]
    size = torch.from_numpy(amplitude / distance * (system.carrier_hz / frequency))
    # In double precision, PyTorch's sine is several times faster than NumPy's.
    with threads(1):  # More would spin on the cores that NumPy's next product needs.
        phase = torch.from_numpy(frequency * distance).div_(SPEED_OF_LIGHT).mul_(-2 * np.pi)
        return torch.complex(phase.cos().mul_(size), phase.sin_().mul_(size)).numpy()


def at_ports(supply: Supply, scale: float) -> Supply:
    """In the phasors of the Touchstone file, as a channel file's are. They were `scale` times H."""

    def draw(*arguments: Any) -> Channels:
        found = supply.draw(*arguments)
        return replace(
            found,
            gains=found.gains.conj(),
            clutter=None if found.clutter is None else found.clutter.conj(),
            time_sign=1,
            element_sign=-1,
            pattern=None,
            origin=Origin(np.arange(supply.system.num_elements), scale),
        )

    return replace(supply, draw=draw)


def check_polarisation(patterns: PortPatterns, places_m: np.ndarray, chosen: str) -> None:
    def heard(name: str) -> float:
        return float((abs(patterns.channel(places_m, name)) ** 2).sum())

    if (share := heard(chosen) / (heard("theta") + heard("phi") + 1e-300)) < WEAK_SHARE:
        warnings.warn(
            f"With channels.polarisation={chosen}, the receivers get only {share:.0%} of the power "
            f"that reaches them. Did you mean {max(POLARISATIONS, key=heard)}?",
            stacklevel=1,
        )


def stream_of(seed: int, split: str, index: int, *purpose: int) -> np.random.Generator:
    """The random numbers of one realisation. The whole of a generator is its test split."""
    return np.random.default_rng(
        [seed, SPLITS.index("test" if split == ALL else split), index, *purpose]
    )


@dataclass(frozen=True)
class NearField(Source):
    """The paper's channel: a spherical wave in line of sight to each user and target.

    Its arguments are the settings under `channels`. Boresight is +z.

    Args:
        range_m: The least and the greatest distance of a receiver, from 0.01 to 1,000 metres.
            The distance is uniform between them.
        max_angle_deg: The greatest angle from boresight, in degrees. The direction is uniform in
            solid angle.
        user_positions_m: [x, y, z] of each user in metres, in place of random places.
        target_position_m: [x, y, z] of the target in metres, or a list with one for each target.
        pattern_exponent: The exponent b of the pattern `cosine`, whose gain is 2(b + 1) cosᵇθ.
        reflection: The magnitude of a target's reflection ζ. Its phase is random.
        noise_power: The noise power on a subcarrier, from 1e-6 to 1e6. It is linear.
        cross_section_m2: A target's radar cross section in square metres. It replaces
            `reflection` if the system has `power_dbm`.
        pattern: The elements' pattern. `cosine` is the paper's. `dipole` is a slot in a ground
            plane, and suits a real antenna.
        polarisation: The receivers' polarisation, for the patterns of a `MultiportFeed`: `x` or
            `y` in Ludwig's third definition, `theta`, `phi`, `lhcp` or `rhcp`.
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
    polarisation: str = field(default="x", kw_only=True)

    kind = "near_field"
    embedded: PortPatterns | None = field(default=None, init=False, repr=False, compare=False)
    """The patterns of a multiport, which take the place of `pattern`."""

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
        check_choice("channels.polarisation", self.polarisation, POLARISATIONS)

    def through(self, patterns: PortPatterns) -> "NearField":
        for name in ("pattern", "pattern_exponent"):
            if getattr(self, name) != getattr(NearField, name):
                raise InputError(f"channels.{name} does not apply with feed.patterns.")
        return with_attributes(self, embedded=patterns)

    def _check_place(self, name: str, position: Position) -> None:
        """An antenna with patterns may radiate in any direction."""
        if self.embedded is None:
            check_position(name, position)
        else:
            check_range(f"the range of {name}", math.hypot(*position), 0.01, 1e4)

    def _chosen_positions(self) -> list[tuple[str, Position]]:
        names = ("user_positions_m", "target_position_m")
        return [
            (f"channels.{name}", x) for name in names for x in positions_in(getattr(self, name))
        ]

    @property
    def is_fixed(self) -> bool:
        """Whether every receiver has a chosen position."""
        return self.user_positions_m is not None and self.target_position_m is not None

    @property
    def places_any(self) -> bool:
        """Whether any position matters."""
        return True

    def open(self, system: System) -> Supply:
        self.check(system)
        return self._finished(self._supply(system))

    def _supply(self, system: System) -> Supply:
        return Supply(system, system.frequencies_hz(), partial(self.draw, system))

    def _finished(self, supply: Supply) -> Supply:
        if self.embedded is None:
            return supply
        unit = link.unit_amplitude(supply.system, pattern_of(None))
        return at_ports(supply, self.amplitude(supply.system) / unit)

    def with_clutter(self, system: System, radar: Radar) -> Supply:
        if radar.clutter_receivers:
            raise InputError("radar.clutter_receivers needs a channel file.")
        for position in radar.clutter_positions_m or ():
            self._check_place("radar.clutter_positions_m", position)
        self.check(system)
        supply = self._supply(system)

        def draw(seed: int, split: str, indices: Sequence[int]) -> Channels:
            streams = (stream_of(seed, split, index, 3) for index in indices)
            places = self.placed(np.stack([x.random((radar.scatterers, 3)) for x in streams]))
            places[:] = radar.clutter_positions_m or places
            channels = supply.draw(seed, split, indices)
            return replace(
                channels,
                clutter=self.sight(system, places) * self.amplitude(system),
                clutter_reflection=radar.clutter_reflection(channels.reflection),
                clutter_positions_m=places,
            )

        return self._finished(replace(supply, draw=draw))

    def amplitude(self, system: System) -> float:
        """The factor on `sight`: for a noise power of 1, or physical under a link budget."""
        if system.power_dbm is None:
            return self.noise_power**-0.5
        return link.unit_amplitude(system, pattern_of(self.pattern, self.pattern_exponent))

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
        for name, position in self._chosen_positions():
            self._check_place(name, position)
        if self.embedded is not None:
            drawn = self.placed(np.random.default_rng(0).random((32, 3)))
            places = [position for _, position in self._chosen_positions()]
            return check_polarisation(
                self.embedded, np.array(places) if self.is_fixed else drawn, self.polarisation
            )
        if self.polarisation != NearField.polarisation:
            raise InputError("channels.polarisation needs feed.patterns.")
        ranges = [math.hypot(*position) for _, position in self._chosen_positions()]
        farthest = max(ranges if self.is_fixed else [*ranges, self.range_m[1]])
        if self.places_any and farthest > system.rayleigh_distance_m:
            warnings.warn(
                f"Receivers lie up to {farthest:.3g} m away, outside the near field, which ends "
                f"at {system.rayleigh_distance_m:.3g} m. The spherical-wave model still holds, "
                "but the array cannot focus in range there.",
                stacklevel=4,
            )

    def draw(self, system: System, seed: int, split: str, indices: Sequence[int]) -> Channels:
        """Realisations by index. Each (seed, split, index) has a random stream of its own."""
        streams = [stream_of(seed, split, index) for index in indices]
        # One target is drawn first and the others last, so that adding a receiver moves no user.
        users, subcarriers = system.num_users, system.num_subcarriers
        uniform = np.roll([stream.random((users + 1, 3)) for stream in streams], -1, axis=1)
        phase = np.stack([stream.random((subcarriers, 1)) for stream in streams])
        more = np.stack([x.random((system.num_targets - 1, 3 + subcarriers)) for x in streams])
        positions = self.placed(np.concatenate([uniform, more[..., :3]], 1))
        if self.user_positions_m is not None:
            positions[:, :users] = self.user_positions_m
        if self.target_position_m is not None:
            positions[:, users:] = self.target_position_m
        phase = np.concatenate([phase, more[..., 3:].swapaxes(1, 2)], 2)
        frequencies = system.frequencies_hz()
        places = [antenna_positions_m(system, positions[:, :users]), positions[:, users:]]
        gains = self.sight(system, np.concatenate(places, 1))
        gains = gains if (factor := self.amplitude(system)) == 1 else gains * factor
        # The echo passes the channel twice but meets the noise once.
        size: Any = self.reflection * math.sqrt(self.noise_power)
        if system.power_dbm is not None:
            size = link.reflection(frequencies, self.cross_section_m2)[:, None]
        reflection = system.by_target(size * np.exp(2j * np.pi * phase))
        named: dict[str, Any] = {"pattern": self.pattern, "pattern_exponent": self.pattern_exponent}
        return Channels(system, gains, reflection, frequencies, positions, **named)

    def placed(self, uniform: np.ndarray) -> np.ndarray:
        """A random position for each three numbers that are uniform in [0, 1)."""
        near, far = self.range_m
        distance = near + (far - near) * uniform[..., :1]
        z = 1 - (1 - math.cos(math.radians(self.max_angle_deg))) * uniform[..., 1]
        across = np.sqrt(1 - z**2) * np.exp(2j * np.pi * uniform[..., 2])
        return distance * np.stack([across.real, across.imag, z], -1)

    def sight(self, system: System, positions_m: np.ndarray) -> np.ndarray:
        """Compute the line of sight to some places, before any link budget.

        Args:
            system: The array and the band.
            positions_m: The places [receiver, 3], in metres.

        Returns:
            The channels g, complex [subcarrier, receiver, element].
        """
        pattern = pattern_of(self.pattern, self.pattern_exponent)
        if self.embedded is not None:
            found = self.embedded.channel(positions_m, self.polarisation)
            return found / link.unit_amplitude(system, pattern)
        return near_field_channel(system, system.frequencies_hz(), positions_m, pattern)


def make_channels(
    system: System | None = None,
    *,
    count: int = 100,
    seed: int = 0,
    split: str = "test",
    model: NearField | None = None,
    radar: Radar | None = None,
) -> Channels:
    """Draw realisations of a channel model.

    A realisation depends only on the seed, the split and its number.

    Args:
        system: The array, the band and the number of users. By default, the paper's.
        count: The number of realisations.
        seed: It fixes the random numbers.
        split: `train`, `validation` or `test`. No realisation is in two splits.
        model: A `NearField`, which is the default, or one of its subclasses.
        radar: If it has clutter, the channels of the scatterers are drawn too.

    Returns:
        The `Channels`.

    Example:
        >>> channels = isac.make_channels(isac.System(num_users=2), count=8, model=isac.Rician())
        >>> channels.gains.shape  # Two users and one target.
        (8, 11, 3, 50)
    """
    return (model or NearField()).open_for(system or System(), radar).take(count, seed, split)
