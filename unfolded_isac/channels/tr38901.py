"""The channel models of 3GPP TR 38.901, drawn by Sionna. docs/ofdm.md describes them."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float

from unfolded_isac.channels import sionna_extra
from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.near_field import NearField, stream_of
from unfolded_isac.channels.sionna_extra import ON_THE_CPU
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError, check_choice, check_range

VALID_CARRIERS_HZ, WIDEST_BAND_HZ, WIDEST_SHARE = (5e8, 1e11), 2e9, 0.1
SECTOR_DEG = 60.0
KEPT_REALISATIONS = 4608
"""The paths of a whole training run stay in memory, since Sionna is slow to draw them."""


class Paths(NamedTuple):
    """One realisation's impulse responses, with the elements in our order."""

    gains: Complex[np.ndarray, "user antenna path element"]
    delays_s: Float[np.ndarray, "user path"]


@dataclass(frozen=True)
class Tr38901(NearField):
    """The users get 3GPP's channels. The settings of `NearField` place only the targets.

    The array is a panel of 3GPP's elements, whose microstrips are horizontal. Without a link
    budget, each user's paths are scaled to a mean element gain of 1.
    """

    @abstractmethod
    def _impulse_responses(self, system: System) -> tuple[Any, Any]:
        """Sionna's gains [user, antenna, element, path] and delays [user, path]."""

    def through(self, patterns: Any) -> NearField:
        raise InputError(f"channels={self.kind} has 3GPP's panel, so feed.patterns does not apply.")

    def check(self, system: System) -> None:
        name = f"channels={self.kind}"
        sionna_extra.check_installed(name)
        if self.user_positions_m is not None:
            raise InputError(f"channels.user_positions_m does not apply to {name}.")
        check_range(
            "system.carrier_hz", system.carrier_hz, *VALID_CARRIERS_HZ, f"{name} needs that."
        )
        if system.bandwidth_hz > (widest := min(WIDEST_BAND_HZ, WIDEST_SHARE * system.carrier_hz)):
            warnings.warn(
                f"{name} is valid for bands of up to {widest / 1e6:g} MHz at this carrier, and "
                f"system.bandwidth_hz is {system.bandwidth_hz / 1e6:g} MHz.",
                stacklevel=4,
            )
        with warnings.catch_warnings():  # Its users are in the far field anyway.
            warnings.filterwarnings("ignore", "Receivers lie")
            super().check(system)

    def draw(self, system: System, seed: int, split: str, indices: Sequence[int]) -> Channels:
        channels, users = super().draw(system, seed, split, indices), slice(system.num_users)
        gains, positions = channels.gains, np.array(channels.positions_m)
        offsets_hz = system.frequencies_hz() - system.carrier_hz
        scale = self.amplitude(system) if system.power_dbm is None else 1.0
        for row, index in enumerate(indices):
            own_seed = int(stream_of(seed, split, index, 1).integers(2**62))
            paths = _paths(self, _without_band(system), own_seed)
            turns = np.exp(-2j * np.pi * offsets_hz[:, None] * paths.delays_s[:, None])
            found = np.concatenate(turns[:, None] @ paths.gains)
            gains[row, :, : len(found)] = scale * found.swapaxes(0, 1)
        positions[:, users] = np.nan
        return replace(channels, gains=gains, positions_m=positions)


def _without_band(system: System) -> System:
    """All that the paths depend on. So another grid or power meets the same channels."""
    names = ("num_microstrips", "elements_per_microstrip", "spacing", "microstrip_spacing")
    kept = {
        name: getattr(system, name) for name in (*names, "num_users", "user_antennas", "carrier_hz")
    }
    return System(**kept, bandwidth_hz=1e6, power_dbm=None if system.power_dbm is None else 0.0)


@lru_cache(KEPT_REALISATIONS)
def _paths(model: Tr38901, system: System, seed: int) -> Paths:
    with sionna_extra.drawing(seed):
        gains, delays = (x.numpy() for x in model._impulse_responses(system))
    # Sionna numbers a panel's elements column by column, and a microstrip is a row.
    panel = (system.elements_per_microstrip, system.num_microstrips)
    gains = gains.reshape(*gains.shape[:2], *panel, -1).swapaxes(2, 4)
    gains = gains.reshape(*gains.shape[:3], -1)
    if system.power_dbm is None:
        gains = gains / np.sqrt((abs(gains) ** 2).sum(2).mean((1, 2)))[:, None, None, None]
    return Paths(gains.astype(np.complex64), delays)


@lru_cache
def _arrays(system: System) -> dict[str, Any]:
    """Sionna's arguments for both ends of a downlink."""
    panel = sionna_extra.module("phy.channel.tr38901").PanelArray
    shared = {"polarization": "single", "polarization_type": "V", **ON_THE_CPU}
    shared["carrier_frequency"] = system.carrier_hz
    base_station = panel(
        system.num_microstrips,
        system.elements_per_microstrip,
        antenna_pattern="38.901",
        element_vertical_spacing=system.microstrip_spacing,
        element_horizontal_spacing=system.spacing,
        **shared,
    )
    user = panel(1, system.user_antennas, antenna_pattern="omni", **shared)
    ends = {"bs_array": base_station, "ut_array": user, "direction": "downlink"}
    return {**ends, "carrier_frequency": system.carrier_hz, **ON_THE_CPU}


@dataclass(frozen=True)
class Umi(Tr38901):
    """3GPP's urban microcell (TR 38.901): users at random places in one sector of a cell.

    It needs the extra `sionna`. With `system.power_dbm`, the users have 3GPP's path loss and
    shadow fading. Otherwise each user's mean element gain is 1.

    Args:
        indoor_share: The probability that a user is indoors.
        line_of_sight: Whether all outdoor users have one, or none. By default it is random.
        range_m, max_angle_deg, target_position_m: As in `NearField`, for the targets only.
        pattern, pattern_exponent: As in `NearField`, for the targets and the coupling only.
        reflection, cross_section_m2, noise_power: As in `NearField`.
        user_positions_m, polarisation: They do not apply here.
    """

    indoor_share: float = 0.0
    line_of_sight: bool | None = None

    kind = "umi"
    _name_in_sionna: ClassVar[str] = "UMi"

    def check(self, system: System) -> None:
        check_range("channels.indoor_share", self.indoor_share, 0, 1)
        super().check(system)

    def _impulse_responses(self, system: System) -> tuple[Any, Any]:
        topology = sionna_extra.module("phy.channel").gen_single_sector_topology(
            1, system.num_users, self.kind, indoor_probability=self.indoor_share, **ON_THE_CPU
        )
        model = _cell(self._name_in_sionna, system)
        model.reset_topology()
        model.set_topology(
            *topology, los="random" if self.line_of_sight is None else self.line_of_sight
        )
        gains, delays = model(1, 1.0)
        return gains[0, :, :, 0, :, :, 0], delays[0, :, 0]


@lru_cache
def _cell(name: str, system: System) -> Any:
    has_loss = system.power_dbm is not None
    with sionna_extra.drawing(0):  # Whether it is made now or was kept must change no draw.
        return getattr(sionna_extra.module("phy.channel.tr38901"), name)(
            o2i_model="low",
            enable_pathloss=has_loss,
            enable_shadow_fading=has_loss,
            **_arrays(system),
        )


@dataclass(frozen=True)
class Uma(Umi):
    """3GPP's urban macrocell (TR 38.901). Everything else is as in `Umi`.

    Args:
        indoor_share, line_of_sight: As in `Umi`.
        range_m, max_angle_deg, target_position_m: As in `NearField`, for the targets only.
        pattern, pattern_exponent: As in `NearField`, for the targets and the coupling only.
        reflection, cross_section_m2, noise_power: As in `NearField`.
        user_positions_m, polarisation: They do not apply here.
    """

    kind = "uma"
    _name_in_sionna = "UMa"


@dataclass(frozen=True)
class Cdl(Tr38901):
    """3GPP's clustered delay line (TR 38.901), at a random azimuth within ±60° for each user.

    It needs the extra `sionna`. It has no path loss, so a link budget is refused.

    Args:
        profile: A, B or C without a line of sight, and D or E with one.
        delay_spread_s: The root mean square of the delays, in seconds.
        range_m, max_angle_deg, target_position_m: As in `NearField`, for the targets only.
        pattern, pattern_exponent: As in `NearField`, for the targets and the coupling only.
        reflection, cross_section_m2, noise_power: As in `NearField`.
        user_positions_m, polarisation: They do not apply here.
    """

    profile: str = "C"
    delay_spread_s: float = 100e-9

    kind = "cdl"

    def check(self, system: System) -> None:
        check_choice("channels.profile", self.profile, tuple("ABCDE"))
        check_range("channels.delay_spread_s", self.delay_spread_s, 0, 1e-5, "It is in seconds.")
        if system.power_dbm is not None:
            raise InputError(
                "system.power_dbm does not apply to channels=cdl, which has no path loss. It does "
                "to umi and uma."
            )
        super().check(system)

    def _impulse_responses(self, system: System) -> tuple[Any, Any]:
        turned = torch.zeros(system.num_users, 3, dtype=torch.float64)
        turned[:, 0].uniform_(-math.radians(SECTOR_DEG), math.radians(SECTOR_DEG))
        model = sionna_extra.module("phy.channel.tr38901").CDL(
            self.profile, self.delay_spread_s, bs_orientation=turned, **_arrays(system)
        )
        gains, delays = model(system.num_users, 1, 1.0)
        return gains[:, 0, :, 0, :, :, 0], delays[:, 0, 0]
