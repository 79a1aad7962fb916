"""The pilots' settings, what an estimator hears of them, and what it must give."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_isac.channels.base import Conventions
from unfolded_isac.channels.system import System
from unfolded_isac.common.classes import Remembering
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.common.operations import TINY, abs2

UserChannels = Complex[Tensor, "realisation subcarrier user element"]


@dataclass(frozen=True)
class Pilots:
    """The pilots from which the users' channels are estimated: the settings under `pilots`.

    In each slot the elements take another setting, and every user sends an orthogonal pilot.

    Args:
        slots: The number of slots. With None or 0, the channel is known.
        power_db: Each user's pilot power over all subcarriers, in dB over the noise. By default
            it is the system's power.
        power_dbm: The same in dBm, for a system with a link budget.
        coherence: The number of symbols for which a channel stays the same. With it, the net
            rate is reported, which leaves out the time that the pilots take.
        estimator: `pursuit`, `least_squares`, `lmmse`, the path of a checkpoint, or
            `module.Class`. In Python it may also be an `Estimator`.
    """

    slots: int | None = None
    power_db: float | None = None
    power_dbm: float | None = None
    coherence: float | None = None
    estimator: Any = "pursuit"

    def __post_init__(self) -> None:
        check_range("pilots.slots", self.slots or 0, 0, 4096)
        check_range("pilots.power_db", self.power_db or 0, -60, 80)
        check_range("pilots.power_dbm", self.power_dbm or 0, -100, 100)

    def check(self, system: System) -> None:
        """No slots is a point of a sweep, and so goes with any other setting."""
        for name in (x for x in vars(self) if getattr(self, x) != getattr(Pilots, x)):
            if self.slots is None:
                raise InputError(f"pilots.{name} needs pilots.slots.")
        if self.power_dbm is not None and system.power_dbm is None:
            raise InputError("pilots.power_dbm needs system.power_dbm. Set pilots.power_db.")
        if self.power_db is not None and system.power_dbm is not None:
            raise InputError(
                "pilots.power_db does not apply to a link budget: set pilots.power_dbm."
            )
        symbols = self._symbols(system)
        if self.coherence is not None and not (self.coherence > 0 and self.coherence >= symbols):
            raise InputError(
                f"pilots.coherence is {self.coherence:g} symbols, but the pilots alone take "
                f"{symbols}: one for each antenna of each user in each slot."
            )

    def _symbols(self, system: System) -> int:
        """How many the pilots take."""
        return system.num_users * system.user_antennas * (self.slots or 0)

    def power(self, system: System) -> float:
        """In the unit of `system.power`."""
        if self.power_dbm is not None and system.power_dbm is not None:
            return system.power * 10 ** ((self.power_dbm - system.power_dbm) / 10)
        return system.power if self.power_db is None else 10 ** (self.power_db / 10)


@dataclass(frozen=True)
class Sounding:
    """All that an `Estimator` sees: what the feeds heard, and how the elements were set.

    Each feed gives one measurement in each slot. Each antenna of a user counts as a user.

    Args:
        heard: g @ `probes` plus CN(0, 1) noise, complex [realisation, subcarrier, user,
            measurement].
        probes: The transfers, with the pilots' amplitude, complex [subcarrier, element,
            measurement].
        frequencies: The subcarriers [subcarrier], as multiples of the carrier.
        element_positions_m: The places [element, 3] in metres. It is None for a multiport.
        system: The sizes and the band.
        conventions: The channels' sign of time, and the elements' pattern.
    """

    heard: Complex[Tensor, "realisation subcarrier user measurement"]
    probes: Complex[Tensor, "subcarrier element measurement"]
    frequencies: Float[Tensor, "subcarrier"]
    element_positions_m: Float[Tensor, "element 3"] | None
    system: System
    conventions: Conventions

    @property
    def probe_power(self) -> Tensor:
        """What all measurements hear of a channel whose entries have a mean gain of 1."""
        return abs2(self.probes).sum() + TINY

    def mean_gain(self, heard: Tensor) -> Float[Tensor, "realisation 1 user 1"]:
        """Of the channels that would give these measurements. It is never below what the noise
        could hide."""
        count = heard.shape[1] * heard.shape[3]
        excess = abs2(heard).sum((1, 3), keepdim=True) - count
        return excess.clamp_min(count**0.5) / self.probe_power


class Estimate(NamedTuple):
    """What an `Estimator` returns.

    Args:
        channels: The estimate of g, complex [realisation, subcarrier, user, element].
        error: The expected squared error of one entry [realisation, subcarrier, user]. Without
            it, no design allows for an error.
    """

    channels: UserChannels
    error: Float[Tensor, "realisation #subcarrier user"] | None = None


class Estimator(Remembering, nn.Module, ABC):
    """The base class for estimators of the users' channels. A subclass writes `forward`.

    If it has parameters, it trains as any network does.

    Args:
        *args, **kwargs: The arguments of the subclass. They are remembered for its checkpoints.
    """

    @abstractmethod
    def forward(self, sounding: Sounding) -> Estimate | UserChannels:
        """Estimate the users' channels.

        Args:
            sounding: What the feeds heard.

        Returns:
            An `Estimate`, or only g as a complex tensor [realisation, subcarrier, user, element].
        """

    def probes(
        self, hardware: Any, spread: Float[Tensor, "slot element"], frequencies: Tensor
    ) -> tuple[Tensor, ...]:
        """Choose the elements' settings in each slot. By default they are random.

        Args:
            hardware: The `ElementModel`. The result is moved to the nearest settings that it has.
            spread: Random numbers [slot, element], uniform in [0, 1).
            frequencies: The subcarriers [subcarrier], as multiples of the carrier.

        Returns:
            A tensor [slot, element] for each of `hardware.names`.
        """
        return hardware.start(spread, frequencies)

    def fit(self, probes: Tensor, training: Iterable[UserChannels]) -> None:
        """Learn from training channels. It is optional, and is called once, before `forward`.

        Args:
            probes: As in `Sounding`.
            training: Batches of channels, each complex [realisation, subcarrier, user, element].
        """

    @property
    def needs_training(self) -> bool:
        return type(self).fit is not Estimator.fit
