"""Paths in the near field: their channels, and how to fit them to what the feeds heard.

A path has four numbers: the direction cosines u and v, the inverse of its range, and its delay.
Lengths are in radians at the carrier. The first axis of every tensor counts users.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2

Paths = Float[Tensor, "user path 4"]
Heard = Complex[Tensor, "user subcarrier measurement"]
LONGEST_STEP = 0.7
"""A step turns a path's phases by at most this, as a root mean square in radians."""


class Fit(NamedTuple):
    paths: Paths
    gains: Complex[Tensor, "user path"]
    residual: Heard


@dataclass(frozen=True)
class ProbedArray:
    """Elements at (x, y) behind their `probes`. An amplitude falls as the distance to `-fall`."""

    x: Float[Tensor, "element"]
    y: Float[Tensor, "element"]
    probes: Complex[Tensor, "subcarrier element measurement"]
    frequencies: Float[Tensor, "subcarrier"]
    fall: float

    def within(self, reach: float) -> "ProbedArray":
        """The elements that are so near the origin."""
        kept = torch.maximum(self.x.abs(), self.y.abs()) <= reach
        return ProbedArray(
            self.x[kept], self.y[kept], self.probes[:, kept], self.frequencies, self.fall
        )

    @cached_property
    def _offsets(self) -> Tensor:
        return self.frequencies - self.frequencies.mean()

    @cached_property
    def _cells(self) -> Float[Tensor, "4"]:
        """The change of each number that turns the phases by a radian. 0 if it turns none."""
        slopes = (self.x, self.y, (self.x**2 + self.y**2) / 2, self._offsets)
        spreads = torch.stack([x.std(correction=0) for x in slopes])
        return torch.where(spreads > 1e-9, 1 / spreads, 0)

    def _waves(
        self, paths: Paths
    ) -> tuple[Complex[Tensor, "subcarrier user path element"], Tensor]:
        """Each path's channel but for its delay, and the slopes of its lengths in u, v and 1/r."""
        u, v, curvature = paths[..., :3, None].unbind(-2)
        square = self.x**2 + self.y**2
        bent = curvature * square - 2 * (u * self.x + v * self.y)
        ratio = (1 + curvature * bent).clamp_min(0.01).sqrt()  # An element's distance over r.
        longer = bent / (1 + ratio)
        phase, size = -self.frequencies.view(-1, 1, 1, 1) * longer, ratio**-self.fall
        slopes = torch.stack(
            [-self.x / ratio, -self.y / ratio, (square - longer**2) / ratio / 2], 2
        )
        return torch.complex(size * phase.cos(), size * phase.sin()), slopes

    def _delayed(self, paths: Paths) -> Complex[Tensor, "subcarrier user path"]:
        phase = -self._offsets[:, None, None] * paths[..., 3]
        return torch.complex(phase.cos(), phase.sin()) / self.frequencies[:, None, None]

    def channels(self, fit: Fit) -> Complex[Tensor, "user subcarrier element"]:
        weights = self._delayed(fit.paths) * fit.gains
        return (weights[..., None] * self._waves(fit.paths)[0]).sum(2).transpose(0, 1)

    def _through_probes(self, waves: Tensor, paths: Paths) -> Tensor:
        """From [subcarrier, user, path, row, element] to [user, path, row, subcarrier, ...]."""
        heard = (waves.flatten(1, 3) @ self.probes).view(*waves.shape[:4], -1)
        return (heard * self._delayed(paths)[..., None, None]).permute(1, 2, 3, 0, 4).contiguous()

    def fitted(self, paths: Paths, heard: Heard, prior: Tensor, steps: int) -> Fit:
        """After so many Gauss-Newton steps on all paths together. `prior` is a gain's variance."""
        for step in range(steps + 1):
            waves, slopes = self._waves(paths)
            atoms = self._through_probes(waves[:, :, :, None], paths)
            rows = atoms.flatten(2)
            gram = rows.conj() @ rows.mT
            ridge = 1 / prior[:, None] + 1e-6 * gram.diagonal(0, 1, 2).real
            wanted = rows.conj() @ heard.flatten(1)[..., None]
            gains = torch.linalg.solve_ex(gram + torch.diag_embed(ridge), wanted)[0]
            fit = Fit(paths, gains[..., 0], heard - (gains * rows).sum(1).view_as(heard))
            if step < steps:
                paths = paths + self._step(fit, atoms, waves[:, :, :, None] * slopes)
        return fit

    def _step(self, fit: Fit, atoms: Tensor, by_length: Tensor) -> Paths:
        turns = self._through_probes(by_length, fit.paths) * self.frequencies[:, None]
        turns = torch.cat([turns, atoms * self._offsets[:, None]], 2)
        turns = turns * (-1j * fit.gains[..., None] * self._cells)[..., None, None]
        jacobian = torch.view_as_real(torch.cat([turns, atoms, 1j * atoms], 2))
        jacobian = jacobian.flatten(1, 2).flatten(2)
        normal = jacobian @ jacobian.mT
        # A weak path stays within about a radian of where it was found.
        damping = normal.new_tensor([1, 1, 1, 1, 0, 0]).repeat(fit.paths.shape[1])
        damping = damping + 1e-4 * normal.diagonal(0, 1, 2) + TINY
        slope = jacobian @ torch.view_as_real(fit.residual).flatten(1)[..., None]
        step = torch.linalg.solve_ex(normal + torch.diag_embed(damping), slope)[0]
        step = step.view(*fit.paths.shape[:2], 6)[..., :4].nan_to_num(0, 0, 0)
        return step.clamp(-LONGEST_STEP, LONGEST_STEP) * self._cells


class Scan:
    """The best path on a grid, by matched filters along x, along y and over the subcarriers.

    No atom is ever made. The array must be small enough for the Fresnel approximation.
    """

    OVERSAMPLING = 2
    NEAREST = 45.0
    """The least range of the grid is seven wavelengths, or 1.5 times the array's reach."""

    def __init__(self, array: ProbedArray) -> None:
        self.array, frequencies = array, array.frequencies
        sides, square = (array.x.unique(), array.y.unique()), array.x**2 + array.y**2
        counts = (math.ceil(self.OVERSAMPLING * (x[-1] - x[0]) / math.pi) + 1 for x in sides)
        cosines = [((torch.arange(n) * 2 + 1) / n - 1).to(frequencies) for n in counts]
        reach = square.max().sqrt().item() + 1e-6
        nearest = max(self.NEAREST, 1.5 * reach)
        ranges = 1 + int(reach**2 / nearest / 4)  # About two radians apart at the edge.
        curvatures = (torch.arange(ranges).to(frequencies) + 0.25) / (ranges * nearest)
        self.filters = [
            _turned(-frequencies[:, None, None] * x[:, None] * u)
            for x, u in zip(sides, cosines, strict=True)
        ]
        self.bends = _turned(frequencies[:, None, None] * curvatures[:, None] * square / 2)
        self.places, delays = _delay_grid(frequencies, self.OVERSAMPLING)
        self.axes = (curvatures, *cosines, delays)
        columns = array.probes.movedim(2, 0).conj().split(8)
        self.norm = sum(abs2(self._focused(x)).sum((0, -1)) for x in columns) + TINY

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def _focused(self, values: Tensor) -> Complex[Tensor, "user range u v subcarrier"]:
        across, along = self.filters
        bent = values.transpose(0, 1)[:, :, None] * self.bends[:, None]
        found = bent.reshape(len(bent), -1, along.shape[1]) @ along
        found = found.view(*bent.shape[:3], across.shape[1], -1)
        return torch.einsum("mkrxv,mxu->kruvm", found, across)

    def strongest(self, residual: Heard) -> tuple[Paths, Tensor]:
        """A path for each user, and the power that it explains, over that of the noise."""
        back = (residual.transpose(0, 1) @ self.array.probes.mH).transpose(0, 1)
        focused = self._focused(back) * self.norm.rsqrt()[..., None]  # type: ignore[union-attr]
        padded = focused.new_zeros(*focused.shape[:-1], len(self.axes[-1]))
        padded.index_add_(-1, self.places, focused)
        power, best = abs2(torch.fft.ifft(padded, norm="forward")).flatten(1).max(1)
        indices = torch.unravel_index(best, padded.shape[1:])
        curvature, u, v, delay = (x[i] for x, i in zip(self.axes, indices, strict=True))
        # Seen from the side, an array is shorter, and a wave at the same range bends less.
        across, along = (x.pow(4).sum() for x in (self.array.x, self.array.y))
        sideways = (across * u**2 + along * v**2) / (across + along + TINY)
        curvature = curvature / (1 - sideways).clamp_min(0.25)
        return torch.stack([u, v, curvature, delay], -1)[:, None], power


def _turned(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def _delay_grid(frequencies: Tensor, oversampling: int) -> tuple[Tensor, Tensor]:
    """Each subcarrier's place in an FFT, and that FFT's delays. A file may skip subcarriers."""
    offsets = frequencies - frequencies.min()
    if not (span := offsets.max().item()):
        return offsets.long(), offsets[:1]
    gaps = min(round(span / offsets.unique().diff().min().item()), 4 * len(offsets))
    size = oversampling * (gaps + 1)
    delays = torch.fft.fftfreq(size, span / gaps / (2 * math.pi)).to(frequencies)
    return (offsets * (gaps / span)).round().long(), delays
