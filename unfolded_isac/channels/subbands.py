"""Neighbouring subcarriers that share one precoder. docs/ofdm.md has the model."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2

Precoder = Complex[Tensor, "realisation subcarrier chain column"]
_NO_BEAM = 1e-12
"""A beam with less power has no phase to speak of."""


@dataclass(frozen=True)
class Subbands:
    """Each subcarrier is a subband of its own. Values are [realisation, subcarrier, ...]."""

    are_wide = False

    def mean(self, values: Tensor) -> Tensor:
        """On each subcarrier, the mean over its subband."""
        return values

    def each(self, values: Tensor) -> Tensor:
        """The mean of each subband, as [realisation, subband, ...]."""
        return values

    def shared(self, precoder: Precoder) -> Precoder:
        """One precoder for each subband, which is near the given ones."""
        return precoder

    def stacked(self, rows: Tensor) -> Tensor:
        """One matrix for each subband, whose least squares are the mean of its subcarriers'."""
        return rows

    def repeated(self, values: Tensor) -> Tensor:
        """From [realisation, subband, ...] to all subcarriers."""
        return values


@dataclass(frozen=True)
class WideSubbands(Subbands):
    """Each has `size` subcarriers. The last one may be shorter."""

    size: int
    num_subcarriers: int

    are_wide = True

    @property
    def count(self) -> int:
        return math.ceil(self.num_subcarriers / self.size)

    @property
    def lengths(self) -> list[int]:
        return [min(self.size, self.num_subcarriers - x * self.size) for x in range(self.count)]

    def _split(self, values: Tensor) -> Tensor:
        """[realisation, subband, place, ...], with zeros at the end of a short subband."""
        if missing := self.count * self.size - self.num_subcarriers:
            zeros = values.new_zeros(values.shape[0], missing, *values.shape[2:])
            values = torch.cat([values, zeros], 1)
        return values.unflatten(1, (self.count, self.size))

    def _shares(self, like: Tensor) -> Tensor | float:
        """1 over each subband's length, for values [realisation, subband, ...]."""
        if self.num_subcarriers % self.size == 0:
            return 1 / self.size
        places = torch.arange(self.count, dtype=like.dtype.to_real(), device=like.device)
        lengths = (self.num_subcarriers - self.size * places).clamp_max(self.size)
        return 1 / lengths.view(-1, *[1] * (like.ndim - 2))

    def mean(self, values: Tensor) -> Tensor:
        return self.repeated(self.each(values))

    def each(self, values: Tensor) -> Tensor:
        sums = self._split(values).sum(2)
        return sums * self._shares(sums)

    def shared(self, precoder: Precoder) -> Precoder:
        """The mean, after each beam is turned to the phase that it has on the first subcarrier.

        That phase changes no signal's power. A delay turns it, so a plain mean would cancel.
        """
        first = self.repeated(precoder[:, :: self.size])
        overlap = (precoder.conj() * first).sum(2, keepdim=True) + _NO_BEAM
        return self.mean(precoder * (overlap * (abs2(overlap) + TINY).rsqrt()))

    def stacked(self, rows: Tensor) -> Tensor:
        rows = self._split(rows).flatten(2, 3)
        return rows * self._shares(rows) ** 0.5

    def repeated(self, values: Tensor) -> Tensor:
        each = values[:, :, None].expand(-1, -1, self.size, *values.shape[2:])
        return each.flatten(1, 2)[:, : self.num_subcarriers]


def subbands_of(size: int, num_subcarriers: int) -> Subbands:
    return Subbands() if size == 1 else WideSubbands(size, num_subcarriers)
