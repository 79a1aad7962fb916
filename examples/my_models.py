"""An element, a source of channels, a utility, a solver and an estimator of one's own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import unfolded_isac as isac


@dataclass(frozen=True)
class Varactor(isac.ElementModel):
    """A Lorentzian whose resonance alone can be tuned. Frequencies are divided by the carrier."""

    quality: float = 20.0

    names = ("resonance",)
    time_sign = -1  # Its response is written for exp(-jωt). Most textbooks have +1.
    first_steps = (0.01,)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((0.9, 1.1),)

    def response(self, parameters: tuple[Tensor, ...], frequency: Tensor) -> Tensor:
        (resonance,) = parameters
        loss = 1j * resonance * frequency / self.quality
        return frequency**2 / (resonance**2 - frequency**2 - loss)

    def start(self, spread: Tensor, frequencies: Tensor) -> tuple[Tensor, ...]:
        return (0.95 + 0.1 * spread,)


@dataclass(frozen=True)
class Correlated(isac.Fading):
    """Flat fading, in which elements i and j have the correlation `correlation` to the |i - j|."""

    correlation: float = 0.7

    def users(
        self, system: isac.System, positions_m: np.ndarray, stream: np.random.Generator
    ) -> np.ndarray:
        places = np.arange(system.num_elements)
        root = np.linalg.cholesky(self.correlation ** abs(places[:, None] - places))
        white = stream.normal(size=(len(positions_m), len(places), 2)) @ [1, 1j] / np.sqrt(2)
        return np.repeat((white @ root.T)[None], system.num_subcarriers, 0)


class GapRate(isac.Utility):
    """The rate of a code that is 3 dB from capacity."""

    def value(self, ratio: Tensor) -> Tensor:
        return torch.log2(1 + ratio / 2)


class Matched(isac.Solver):
    """Untuned elements under matched beams: a start, and no iterations."""

    def __init__(self) -> None:
        super().__init__(iterations=0)

    def iterate(self, problem: isac.Problem) -> Iterator[isac.Point]:
        spread = problem.spread.expand(len(problem), -1)
        parameters = problem.hardware.start(spread, problem.frequencies)
        weights = problem.hardware.response(
            tuple(x[:, None] for x in parameters), problem.frequencies[:, None]
        )
        paths = problem.gains.conj() * (problem.waveguide * weights)[:, :, None]
        channel = paths.unflatten(-1, (problem.num_chains, -1)).sum(-1)
        precoder = channel.mH.roll(1, -1)  # The target is the last receiver, but the first column.
        yield isac.Point.at(problem, isac.Design(parameters, precoder)).projected()


class Strongest(isac.Estimator):
    """Each user is taken for a plane wave, from the best direction on a grid.

    It returns no error, so solvers take its estimate for the truth.
    """

    def forward(self, sounding: isac.Sounding) -> Tensor:
        probes, system = sounding.probes, sounding.system
        sides = (system.num_microstrips, system.elements_per_microstrip)
        waves = torch.fft.fft2(
            torch.eye(system.num_elements).view(-1, *sides), [2 * x for x in sides]
        )
        waves = waves.flatten(1).T.to(probes)  # [direction, element]
        atoms = waves @ probes  # [subcarrier, direction, measurement]
        energy = atoms.abs().square().sum(-1)[:, None]
        gains = sounding.heard @ atoms.mH / energy  # [realisation, subcarrier, user, direction]
        best = (gains.abs().square() * energy).sum(1, keepdim=True).argmax(-1, keepdim=True)
        return gains.take_along_dim(best, -1) * waves[best[..., 0]]
