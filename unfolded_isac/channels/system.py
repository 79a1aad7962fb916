"""The array's geometry, the OFDM grid and the power budget."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from unfolded_isac.common.errors import InputError, check_choice, check_range

SPEED_OF_LIGHT = 299_792_458.0
MAX_CHANNEL_ENTRIES = 2**25
MAX_USER_ANTENNAS = 16
LEAST_SPACING = 0.05


@dataclass(frozen=True)
class System:
    """The sizes of the array, its band, its users and its power: the settings under `system`.

    The array is planar. It lies in z = 0, is centred on the origin, and radiates towards +z.
    Microstrips lie side by side along x, and run along y. Elements are numbered microstrip by
    microstrip, from the feed. The defaults are the paper's.

    Args:
        num_microstrips: The number C of microstrips, each with its own feed. Up to 1,024.
        elements_per_microstrip: The number of elements on each microstrip. Up to 4,096.
        num_users: The number K of users. Up to 128.
        num_subcarriers: The number M of subcarriers. Up to 4,096.
        carrier_hz: The carrier frequency in hertz, from 100 MHz to 1 THz.
        bandwidth_hz: The width of the band in hertz.
        power_db: The power of the whole band over the noise power of one subcarrier, in dB,
            within ±60.
        power_dbm: The power in dBm. It replaces `power_db`, and makes the channels and the
            noise physical. This is called a link budget.
        noise_figure_db: The receivers' noise figure in dB. It needs `power_dbm`.
        num_targets: The number T of radar targets. Up to 32.
        budget: Which power is limited: `radiated`, `fed` (the input of all feeds) or `per_feed`
            (an equal share for each feed). By default, the feed decides.
        num_symbols: The number of symbols from which a target is detected and located.
        spacing: The distance between the elements of a microstrip, in carrier wavelengths.
        microstrip_spacing: The distance between the microstrips, in carrier wavelengths.
        subband_size: The number of neighbouring subcarriers that share one precoder.
        user_antennas: The number of antennas of each user. Up to 16.
        streams_per_user: The number of streams of each user, at most `user_antennas`.

    Example:
        >>> system = isac.System(num_microstrips=4, elements_per_microstrip=8, power_db=20)
        >>> system.num_elements, system.power
        (32, 100.0)
    """

    num_microstrips: int = 5
    elements_per_microstrip: int = 10
    num_users: int = 3
    num_subcarriers: int = 11
    carrier_hz: float = 10e9
    bandwidth_hz: float = 1e9
    power_db: float = 10.0
    power_dbm: float | None = None
    noise_figure_db: float = 0.0
    num_targets: int = 1
    budget: str | None = None
    num_symbols: int = 100
    spacing: float = 0.5
    microstrip_spacing: float = 0.5
    subband_size: int = 1
    user_antennas: int = 1
    streams_per_user: int = 1

    traced = (
        *("num_users", "user_antennas", "streams_per_user", "num_targets"),
        *("num_subcarriers", "num_symbols", "carrier_hz"),
    )

    def __post_init__(self) -> None:
        check_range("system.num_microstrips", self.num_microstrips, 1, 1024)
        check_range("system.elements_per_microstrip", self.elements_per_microstrip, 1, 4096)
        check_range("system.num_users", self.num_users, 1, 128)
        check_range("system.user_antennas", self.user_antennas, 1, MAX_USER_ANTENNAS)
        check_range("system.streams_per_user", self.streams_per_user, 1, MAX_USER_ANTENNAS)
        check_range("system.num_subcarriers", self.num_subcarriers, 1, 4096)
        check_range("system.subband_size", self.subband_size, 1, 4096, "It counts subcarriers.")
        hertz = "It is in hertz: write 10 GHz as 10e9."
        check_range("system.carrier_hz", self.carrier_hz, 1e8, 1e12, hertz)
        check_range("system.bandwidth_hz", self.bandwidth_hz, 1e3, 2e12, hertz)
        check_range("system.num_targets", self.num_targets, 1, 32)
        check_range("system.num_symbols", self.num_symbols, 1, 1e9)
        if self.budget is not None:
            check_choice("system.budget", self.budget, ("radiated", "fed", "per_feed"))
        for name in ("spacing", "microstrip_spacing"):
            hint = "It is in carrier wavelengths, and closer elements would overlap."
            check_range(f"system.{name}", getattr(self, name), LEAST_SPACING, 100, hint)
        self._check_power()
        if self.bandwidth_hz >= 2 * self.carrier_hz:
            raise InputError(
                f"system.bandwidth_hz={self.bandwidth_hz:g} reaches zero frequency: it must be "
                f"below twice system.carrier_hz={self.carrier_hz:g}."
            )
        if self.channel_entries > MAX_CHANNEL_ENTRIES:
            raise InputError(
                "system.num_subcarriers × receivers × system.num_microstrips × "
                f"system.elements_per_microstrip is {self.channel_entries:,}, past the limit of "
                f"{MAX_CHANNEL_ENTRIES:,}."
            )

    def _check_power(self) -> None:
        physical = "For a power in dBm, set system.power_dbm."
        check_range("system.power_db", self.power_db, -60, 60, physical)
        check_range("system.noise_figure_db", self.noise_figure_db, 0, 60)
        if self.power_dbm is None:
            if self.noise_figure_db:
                raise InputError("system.noise_figure_db needs system.power_dbm.")
            return
        check_range("system.power_dbm", self.power_dbm, -100, 100)
        if self.power_db != System.power_db:
            raise InputError("system.power_dbm takes the place of system.power_db: set only one.")

    @property
    def power(self) -> float:
        """The budget, in units of the noise power."""
        return 10 ** (self.power_db / 10)

    @property
    def num_receivers(self) -> int:
        """The rows of a channel: each user's antennas, and then the targets."""
        return self.num_users * self.user_antennas + self.num_targets

    @property
    def num_streams(self) -> int:
        """The number of streams of all users together."""
        return self.num_users * self.streams_per_user

    @property
    def num_columns(self) -> int:
        """Of a precoder: one for each target, and then each user's streams."""
        return self.num_targets + self.num_streams

    @property
    def subcarrier_spacing_hz(self) -> float:
        return self.bandwidth_hz / self.num_subcarriers

    def by_target(self, values: Any) -> Any:
        """Values with a last axis of targets, in their public shape: one target has no axis."""
        return values[..., 0] if self.num_targets == 1 else values

    @property
    def num_elements(self) -> int:
        """The number N of elements in the whole array."""
        return self.num_microstrips * self.elements_per_microstrip

    @property
    def channel_entries(self) -> int:
        """Complex numbers in one channel realisation."""
        return self.num_subcarriers * self.num_receivers * self.num_elements

    @property
    def spacing_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz * self.spacing

    @property
    def microstrip_spacing_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz * self.microstrip_spacing

    @property
    def rayleigh_distance_m(self) -> float:
        """The end of the near field in metres. It is 2D²/λ, with D the aperture's diagonal."""
        width = (self.num_microstrips - 1) * self.microstrip_spacing
        length = (self.elements_per_microstrip - 1) * self.spacing
        return 2 * (width**2 + length**2) * SPEED_OF_LIGHT / self.carrier_hz

    def frequencies_hz(self) -> Float[np.ndarray, "subcarrier"]:
        r"""The frequencies of the subcarriers.

        .. math:: f_m = f_c + B \, \frac{2m - 1 - M}{2M}, \qquad m = 1, \ldots, M

        Returns:
            An array [subcarrier], in hertz.
        """
        count = self.num_subcarriers
        return self.carrier_hz + self.bandwidth_hz * _centred(count) / count

    def element_positions_m(self) -> Float[np.ndarray, "element 3"]:
        """The places of the elements.

        Returns:
            An array [element, 3] of x, y and z, in metres.
        """
        places = np.zeros((self.num_microstrips, self.elements_per_microstrip, 3))
        places[..., 0] = self.microstrip_spacing_m * _centred(self.num_microstrips)[:, None]
        places[..., 1] = self.spacing_m * _centred(self.elements_per_microstrip)
        return places.reshape(-1, 3)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2
