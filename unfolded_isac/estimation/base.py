"""What an estimator sees, and what it must give."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_isac.physics.elements.base import ElementModel, Parameters
from unfolded_isac.physics.operations import TINY, abs2
from unfolded_isac.physics.system import System
from unfolded_isac.problem.problem import Conventions
from unfolded_isac.settings.remembering import Remembering

UserChannels = Complex[Tensor, "realisation subcarrier user element"]


@dataclass(frozen=True)
class Sounding:
    """`heard` = g @ `probes` + noise, which is CN(0, 1). It holds no channel.

    Each feed gives one measurement in each slot. `probes` include the pilots' amplitude.
    `frequencies` are divided by the carrier. The ports of a multiport have no positions.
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
    """`error` is the expected |truth - estimate|² of an entry. Robust designs allow for it."""

    channels: UserChannels
    error: Float[Tensor, "realisation #subcarrier user"] | None = None


class Estimator(Remembering, nn.Module, ABC):
    """A subclass writes `forward`. If it has parameters, it trains as any network does."""

    @abstractmethod
    def forward(self, sounding: Sounding) -> Estimate | UserChannels: ...

    def probes(
        self, hardware: ElementModel, spread: Float[Tensor, "slot element"], frequencies: Tensor
    ) -> Parameters:
        """The elements' settings in each slot: by default at random, from these uniform numbers.

        They are then put on the nearest settings that the hardware has.
        """
        return hardware.start(spread, frequencies)

    def fit(self, probes: Tensor, training: Iterable[UserChannels]) -> None:
        """Called once before any estimate, with batches of training channels, if it is written."""

    @property
    def needs_training(self) -> bool:
        return type(self).fit is not Estimator.fit
