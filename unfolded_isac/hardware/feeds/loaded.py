"""The passive line: each element scatters a part of the wave, and the next one gets less."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import check_range
from unfolded_isac.common.operations import abs2
from unfolded_isac.hardware.elements.base import ElementModel, Parameters
from unfolded_isac.hardware.feeds.base import Antenna, Aperture, ByElement, Scene
from unfolded_isac.hardware.feeds.ideal import ByPosition, IdealFeed, LineAperture


@dataclass(frozen=True)
class LoadedFeed(IdealFeed):
    r"""A passive microstrip that ends in a matched load. Each element takes a part of the wave.

    .. math:: \sigma = (\operatorname{diag}(1/s) - E)^{-1} h, \qquad
        x = \sigma \sqrt{2 \kappa_a / \kappa_g}

    Element n scatters s_n both ways, and radiates x_n. E is the propagation between the elements,
    and h that from the feed. The element's damping must be at least κ_g + κ_a.

    Args:
        guide_damping: κ_g, the damping that is due to the guide, as a multiple of the carrier.
        air_damping: κ_a, the damping that is due to radiation, as a multiple of the carrier.
    """

    guide_damping: float = 0.01
    air_damping: float = 0.01

    kind = "loaded"
    is_physical = is_passive = True
    budgets: ClassVar[tuple[str, ...]] = ("fed", "per_feed", "radiated")

    def __post_init__(self) -> None:
        for name in ("guide_damping", "air_damping"):
            hint = "It is a multiple of the carrier."
            check_range(f"feed.{name}", getattr(self, name), 1e-6, 10, hint)

    @property
    def to_radiated(self) -> float:
        """x / σ."""
        return (2 * self.air_damping / self.guide_damping) ** 0.5

    @property
    def guide_dampings(self) -> tuple[float, ...]:
        return (self.guide_damping,)

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return LoadedAperture(scene, parameters, self)

    def highest_gain(self, scene: Scene) -> float:
        return 1.0

    def fitted(self, channels: Channels, element: ElementModel, waveguide: Tensor) -> Antenna:
        frequencies = waveguide.real.new_tensor(
            channels.frequencies_hz / channels.system.carrier_hz
        )
        element.check_passive(frequencies, self.guide_damping, self.air_damping)
        return self

    def stored(self, system: System) -> dict[str, Any]:
        return {
            "guide_damping_hz": system.carrier_hz * self.guide_damping,
            "air_damping_hz": system.carrier_hz * self.air_damping,
        }


@dataclass(frozen=True)
class Sweeps:
    """What the sweeps along the line found. The gradient needs the same numbers."""

    bounce: ByPosition
    """1 / (1 - sR): the sum of the echoes between an element and the reflection R past it."""
    standing: ByPosition
    """(1 + R) / (1 - sR): what drives the element, for each unit that arrives."""
    drive: ByPosition
    """The wave that drives the element, without its own, times `to_radiated`."""


class _Factors(NamedTuple):
    step: Tensor
    """The propagation from one element to the next."""
    to_scattering: Tensor


@dataclass(frozen=True)
class LoadedAperture(LineAperture):
    """The amplitudes are what the elements radiate, since the sweeps carry the wave along."""

    feed: LoadedFeed

    @property
    def _factors(self) -> _Factors:
        scene, waveguide = self.scene, self.scene.by_chain(self.scene.waveguide)
        to_scattering = scene.element.scattering(scene.frequencies, self.feed.guide_damping)
        step = waveguide[..., :2][..., -1]
        return _Factors(step, to_scattering[:, None, None])

    @property
    def scattering(self) -> ByPosition:
        """It is found again faster than compiled code can carry it to the next layer."""
        return self.scene.by_chain(self.responses) * self._factors.to_scattering

    @cached_property
    def sweeps(self) -> Sweeps:
        """One sweep from the far end finds the reflections, and one from the feed the waves."""
        step, s = self._factors.step, self.scattering.unbind(-1)
        bounce: list[Tensor] = []
        standing: list[Tensor] = []
        reflection = torch.zeros_like(s[0])
        for own in reversed(s):
            bounce.insert(0, 1 / (1 - own * reflection))
            standing.insert(0, (1 + reflection) * bounce[0])
            reflection = step**2 * ((1 + own) * standing[0] - 1)
        drive, arriving = [], torch.ones_like(reflection) * self.feed.to_radiated
        for n, own in enumerate(s):
            drive.append(arriving * standing[n])
            arriving = step * (arriving + own * drive[-1])
        return Sweeps(*(torch.stack(x, -1) for x in (bounce, standing, drive)))

    @cached_property
    def amplitudes(self) -> ByPosition:
        return self.scattering * self.sweeps.drive

    @property
    def paths(self) -> Tensor:
        return self.scene.air_paths

    @property
    def unit_power(self) -> float:
        return 1.0

    @property
    def weights(self) -> ByElement:
        return self.amplitudes.flatten(-2) / self.scene.waveguide

    def pulled_back(self, by_amplitudes: ByPosition) -> ByPosition:
        """The line is reciprocal, so the adjoint is the same line with a source at each element."""
        (step, to_scattering), found = self._factors, self.sweeps
        sources = by_amplitudes.conj().unbind(-1)
        s, bounce, standing = (
            x.unbind(-1) for x in (self.scattering, found.bounce, found.standing)
        )
        driven, returning = [], torch.zeros_like(sources[0])
        for n in reversed(range(len(s))):
            driven.append((present := sources[n] + returning) * bounce[n])
            returning = step * (returning + s[n] * standing[n] * present)
        waves, arriving = [], torch.zeros_like(returning)
        for n, own in enumerate(reversed(driven)):
            waves.append(own + arriving * standing[n])
            arriving = step * (arriving + s[n] * waves[-1])
        return (torch.stack(waves, -1) * found.drive * to_scattering).conj()

    @property
    def drive_gain(self) -> Tensor:
        return abs2(self.sweeps.drive) * abs2(self._factors.to_scattering)
