"""The array's geometry, the OFDM grid and the power budget."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from unfolded_isac.errors import InputError, check_range

SPEED_OF_LIGHT = 299_792_458.0
MAX_CHANNEL_ENTRIES = 2**25


@dataclass(frozen=True)
class System:
    """A planar array in z = 0, centred on the origin and radiating towards +z.

    Microstrips lie side by side along x and run along y. Elements are half a carrier wavelength
    apart both ways, and are numbered microstrip by microstrip from the feed.
    """

    num_microstrips: int = 5
    elements_per_microstrip: int = 10
    num_users: int = 3
    num_subcarriers: int = 11
    carrier_hz: float = 10e9
    bandwidth_hz: float = 1e9
    power_db: float = 10.0

    def __post_init__(self) -> None:
        check_range("system.num_microstrips", self.num_microstrips, 1, 1024)
        check_range("system.elements_per_microstrip", self.elements_per_microstrip, 1, 4096)
        check_range("system.num_users", self.num_users, 1, 128)
        check_range("system.num_subcarriers", self.num_subcarriers, 1, 4096)
        hertz = "It is in hertz: write 10 GHz as 10e9."
        check_range("system.carrier_hz", self.carrier_hz, 1e8, 1e12, hertz)
        check_range("system.bandwidth_hz", self.bandwidth_hz, 1e3, 2e12, hertz)
        check_range("system.power_db", self.power_db, -60, 60)
        if self.bandwidth_hz >= 2 * self.carrier_hz:
            raise InputError(
                f"system.bandwidth_hz={self.bandwidth_hz:g} reaches zero frequency: it must be "
                f"below twice system.carrier_hz={self.carrier_hz:g}."
            )
        if self.channel_entries > MAX_CHANNEL_ENTRIES:
            raise InputError(
                "system.num_subcarriers × (system.num_users + 1) × system.num_microstrips × "
                f"system.elements_per_microstrip is {self.channel_entries:,}, past the limit of "
                f"{MAX_CHANNEL_ENTRIES:,}."
            )

    @property
    def num_elements(self) -> int:
        return self.num_microstrips * self.elements_per_microstrip

    @property
    def channel_entries(self) -> int:
        """Complex numbers in one channel realisation."""
        return self.num_subcarriers * (self.num_users + 1) * self.num_elements

    @property
    def spacing_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz / 2

    @property
    def rayleigh_distance_m(self) -> float:
        """2D²/λ, with D the diagonal of the aperture."""
        squared_steps = (self.num_microstrips - 1) ** 2 + (self.elements_per_microstrip - 1) ** 2
        return squared_steps * self.spacing_m

    def frequencies_hz(self) -> Float[np.ndarray, "subcarrier"]:
        """f_m = f_c + B (2m - 1 - M) / 2M for m = 1 … M."""
        count = self.num_subcarriers
        return self.carrier_hz + self.bandwidth_hz * _centred(count) / count

    def element_positions_m(self) -> Float[np.ndarray, "element 3"]:
        x, y = np.meshgrid(
            _centred(self.num_microstrips), _centred(self.elements_per_microstrip), indexing="ij"
        )
        return self.spacing_m * np.stack([x.ravel(), y.ravel(), np.zeros(x.size)], -1)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2
