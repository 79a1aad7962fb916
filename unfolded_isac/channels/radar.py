"""The `radar` section: how the echo is heard, and what else reflects."""

from dataclasses import dataclass

import numpy as np

from unfolded_isac.common.errors import InputError, check_choice, check_range

MAX_CLUTTER = 24


@dataclass(frozen=True)
class Radar:
    """The radar's receiver and the clutter: the settings under `radar`.

    Give the same `Radar` to `make_channels` and to `make_problem`.

    Args:
        receiver: Who hears the echo. `paper` has a receive chain for each element. With `feeds`,
            the radar listens through the elements and the feeds.
        false_alarm: The probability of a false alarm, for the probability of detection.
        num_clutter: The number of scatterers at random places, which are drawn as the targets are.
        clutter_db: How much more than a target each scatterer reflects, in dB.
        clutter_positions_m: [x, y, z] of each scatterer in metres, in place of random places.
        clutter_receivers: The receivers of a channel file that are scatterers, counted from 0.
    """

    receiver: str = "paper"
    false_alarm: float = 1e-6
    num_clutter: int = 0
    clutter_db: float = 20.0
    clutter_positions_m: tuple[tuple[float, float, float], ...] | None = None
    clutter_receivers: tuple[int, ...] | None = None

    traced = ("receiver",)

    def __post_init__(self) -> None:
        check_choice("radar.receiver", self.receiver, ("paper", "feeds"))
        check_range("radar.false_alarm", self.false_alarm, 1e-30, 0.5)
        check_range("radar.clutter_db", self.clutter_db, -60, 60)
        if self.clutter_positions_m and self.clutter_receivers:
            raise InputError("radar.clutter_positions_m and clutter_receivers exclude each other.")
        if self.num_clutter not in (0, self.scatterers):
            raise InputError(
                f"radar.num_clutter is {self.num_clutter}, but {self.scatterers} are listed."
            )
        check_range("radar.num_clutter", self.scatterers, 0, MAX_CLUTTER)

    @property
    def scatterers(self) -> int:
        return len(self.clutter_positions_m or self.clutter_receivers or ()) or self.num_clutter

    @property
    def uses_feeds(self) -> bool:
        return self.receiver == "feeds"

    def clutter_reflection(self, of_targets: np.ndarray) -> np.ndarray:
        """ζ [realisation, subcarrier, scatterer], from that of the targets."""
        size = abs(of_targets).reshape(*of_targets.shape[:2], -1)[..., :1]
        return np.repeat(size * 10 ** (self.clutter_db / 20), self.scatterers, 2).astype(complex)


def detection_probability(ratio: np.ndarray, symbols: int, false_alarm: float) -> np.ndarray:
    """Q₁(√(2Ls), √(-2 ln P_fa)): of a steady target with an unknown phase, after L symbols."""
    from scipy.special import chndtr

    return 1 - chndtr(-2 * np.log(false_alarm), 2, np.clip(2 * symbols * ratio, 0, 1e4))
