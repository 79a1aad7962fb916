"""The passive line: each element scatters a part of the wave, and the next one gets less."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.errors import check_range
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.feeds.ideal import ByPosition, IdealFeed, Line


@dataclass(frozen=True)
class LoadedLine(Line):
    """What the sweeps along the line found. The gradient needs the same numbers."""

    scattering: ByPosition
    beyond: ByPosition
    """R: the reflection of all that lies past an element."""
    bounce: ByPosition
    """1 / (1 - sR): the sum of the echoes between the element and that."""
    excitation: ByPosition
    """The wave that drives the element, without its own."""
    step: Tensor
    """The propagation from one element to the next."""
    to_scattering: Tensor
    to_weight: ByPosition

    def pulled_back(self, gradient: ByPosition) -> ByPosition:
        """The line is reciprocal, so the adjoint is the same line with a source at each element."""
        sources = (gradient.conj() * self.to_weight).unbind(-1)
        s, beyond, bounce = (x.unbind(-1) for x in (self.scattering, self.beyond, self.bounce))
        driven, returning = [], torch.zeros_like(sources[0])
        for n in reversed(range(len(s))):
            driven.append((sources[n] + returning) * bounce[n])
            returning = self.step * (returning + s[n] * (1 + beyond[n]) * driven[-1])
        waves, arriving = [], torch.zeros_like(returning)
        for n, own in enumerate(reversed(driven)):
            waves.append(own + arriving * (1 + beyond[n]) * bounce[n])
            arriving = self.step * (arriving + s[n] * waves[-1])
        return (torch.stack(waves, -1) * self.excitation * self.to_scattering).conj()

    @property
    def sensitivity(self) -> Tensor:
        gain = self.excitation * self.to_scattering * self.to_weight
        return gain.real**2 + gain.imag**2


@dataclass(frozen=True)
class LoadedFeed(IdealFeed):
    """σ = (diag(1/s) - E)⁻¹ h, and an element radiates σ √(2 κ_a / κ_g).

    Element n scatters s_n both ways, and E is the propagation between elements. κ_g is the part of
    its damping that is due to the guide, and κ_a that due to radiation, as multiples of the
    carrier. The line ends in a matched load.
    """

    guide_damping: float = 0.01
    air_damping: float = 0.01

    kind = "loaded"
    is_physical = True
    usual_budget = "fed"

    def __post_init__(self) -> None:
        for name in ("guide_damping", "air_damping"):
            hint = "It is a multiple of the carrier."
            check_range(f"feed.{name}", getattr(self, name), 1e-6, 10, hint)

    def line(
        self, responses: ByPosition, waveguide: ByPosition, element: ElementModel, frequency: Tensor
    ) -> Line:
        """One sweep from the far end finds the reflections, and one from the feed the waves."""
        to_scattering = element.scattering(frequency, self.guide_damping)[:, None, None]
        scattering, step = responses * to_scattering, waveguide[..., :2][..., -1]
        s = scattering.unbind(-1)
        beyond: list[Tensor] = []
        bounce: list[Tensor] = []
        reflection = torch.zeros_like(s[0])
        for own in reversed(s):
            beyond.insert(0, reflection)
            bounce.insert(0, 1 / (1 - own * reflection))
            reflection = step**2 * (own + reflection * (1 + 2 * own)) * bounce[0]
        waves, arriving = [], torch.ones_like(reflection)
        for n, own in enumerate(s):
            waves.append(arriving * bounce[n])
            arriving = step * waves[-1] * (1 + own)
        reflections, bounces = torch.stack(beyond, -1), torch.stack(bounce, -1)
        excitation = torch.stack(waves, -1) * (1 + reflections)
        to_weight = math.sqrt(2 * self.air_damping / self.guide_damping) / waveguide
        weights = scattering * excitation * to_weight
        return LoadedLine(
            weights, scattering, reflections, bounces, excitation, step, to_scattering, to_weight
        )

    def highest_gain(
        self, waveguide: ByPosition, element: ElementModel, frequency: Tensor
    ) -> float:
        return 1.0

    def check(self, element: ElementModel, frequency: Tensor) -> None:
        element.check_passive(frequency, self.guide_damping, self.air_damping)
