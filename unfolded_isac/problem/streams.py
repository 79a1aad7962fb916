"""Users with several antennas. Behind its linear filter, a stream is a user with one antenna.

The channels have a row for each antenna. All that a solver sees has a row for each stream. The
rows of the targets follow in both. docs/streams.md has the model.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.subbands import Subbands
from unfolded_isac.common.operations import SMALL, TINY, abs2, solve_positive
from unfolded_isac.hardware.feeds.base import (
    Aperture,
    ByChain,
    ByElement,
    Channel,
    Precoder,
    Transfer,
)

_SQUARINGS = 6
"""The strongest direction of a matrix is found from its 64th power."""
_COORDINATIONS = 2
_FAINT = 1e-4
"""Added to a matrix of trace 1, so that it has a direction even where the channel has none."""


@dataclass(frozen=True)
class Filters:
    """Those of users with one antenna, which change nothing."""

    def applied(self, rows: Tensor) -> Tensor:
        """From values [realisation, subcarrier, antenna, ...] to those of the streams."""
        return rows

    def behind(self, aperture: Aperture) -> Aperture:
        """The aperture as the streams hear it."""
        return aperture


@dataclass(frozen=True)
class LinearFilters(Filters):
    """A stream gets `weights` times what its user's antennas hear. Each filter has length 1."""

    weights: Complex[Tensor, "realisation subcarrier user stream antenna"]

    def applied(self, rows: Tensor) -> Tensor:
        return _mixed(self.weights, rows)

    def behind(self, aperture: Aperture) -> Aperture:
        return _Filtered(aperture.scene, aperture.parameters, aperture, self.weights)


def _mixed(weights: Tensor, rows: Tensor) -> Tensor:
    """Each user's rows times its matrix. Any further rows stay as they are."""
    users, _, inputs = weights.shape[2:]
    own = rows[:, :, : users * inputs].unflatten(2, (users, 1, inputs))
    weights = weights.view(*weights.shape, *[1] * (rows.ndim - 3))
    mixed = (weights * own).sum(4).flatten(2, 3)
    return (
        torch.cat([mixed, rows[:, :, users * inputs :]], 2)
        if rows.shape[2] > users * inputs
        else mixed
    )


@dataclass(frozen=True)
class Receivers:
    """Users with one antenna."""

    def best(self, aperture: Aperture, precoder: Precoder, received: Tensor) -> Filters:
        """The filters of least mean square error, which give each stream its highest SINR."""
        return Filters()

    def strongest(self, rows: Tensor) -> Filters:
        """For a start, which has no beams yet: the directions in which these rows are strongest."""
        return Filters()

    def coordinated(self, rows: Tensor, ridge: float) -> Filters:
        """As `strongest`, but away from the other users, as zero forcing with this ridge needs."""
        return Filters()

    def separated(self, received: Tensor, precoder: Precoder, subbands: Subbands) -> Precoder:
        """With each user's streams mixed anew, so that its filters separate them without a loss.

        Their rates then add up to log det(I + Yᴴ R⁻¹ Y), and nobody else hears a difference.
        """
        return precoder


@dataclass(frozen=True)
class ArrayReceivers(Receivers):
    users: int
    antennas: int
    streams: int

    def _by_user(self, rows: Tensor) -> Tensor:
        return rows[:, :, : self.users * self.antennas].unflatten(2, (self.users, self.antennas))

    def _own(self, heard: Tensor) -> Complex[Tensor, "realisation subcarrier user antenna stream"]:
        columns = heard[..., -self.users * self.streams :].unflatten(-1, (self.users, self.streams))
        return torch.stack([columns[:, :, k, :, k] for k in range(self.users)], 2)

    def _is_other(self, like: Tensor) -> Float[Tensor, "user column"]:
        """0 in each user's own columns, which are the last ones of `like`."""
        own = torch.eye(self.users).repeat_interleave(self.streams, 1)
        own = torch.nn.functional.pad(own, (like.shape[-1] - own.shape[1], 0))
        return (1 - own).to(like.device, like.dtype.to_real())

    def best(self, aperture: Aperture, precoder: Precoder, received: Tensor) -> Filters:
        """(I + Σ y yᴴ)⁻¹ y. A stream's own y in that sum changes only the filter's length."""
        heard = self._by_user(received)
        noise = 1 + self._by_user(aperture.error_power(precoder)).sum(-1)
        return LinearFilters(_unit(solve_positive(_covariance(heard, noise), self._own(heard)).mH))

    def separated(self, received: Tensor, precoder: Precoder, subbands: Subbands) -> Precoder:
        if self.streams == 1:
            return precoder
        heard, count = self._by_user(received), self.users * self.streams
        own, others = self._own(heard), heard * self._is_other(heard)[:, None]
        gram = own.mH @ solve_positive(_covariance(others, 1), own)
        turns = strongest_directions(subbands.mean(gram), self.streams).conj()
        users = _mixed(turns, precoder[..., -count:].mT).mT
        return torch.cat([precoder[..., :-count], users], -1)

    def strongest(self, rows: Tensor) -> Filters:
        own = self._by_user(rows)
        return LinearFilters(strongest_directions(own @ own.mH, self.streams))

    def coordinated(self, rows: Tensor, ridge: float) -> Filters:
        """At a high SNR the layers hardly turn a filter, since the beams' nulls hold it."""
        own, filters = self._by_user(rows), self.strongest(rows)
        for _ in range(_COORDINATIONS if self.streams < self.antennas else 0):
            streams = filters.applied(rows)[:, :, None, : self.users * self.streams].mH
            others = _covariance(streams * self._is_other(streams)[:, None], ridge)
            free = own @ solve_positive(others, own.mH)
            filters = LinearFilters(strongest_directions(free, self.streams))
        return filters


def receivers_of(users: int, antennas: int, streams: int) -> Receivers:
    return Receivers() if antennas == 1 else ArrayReceivers(users, antennas, streams)


def strongest_directions(gram: Tensor, count: int) -> Complex[Tensor, "*batch count size"]:
    """Orthonormal rows uᴴ for the first eigenvectors u of a positive matrix.

    Unlike `eigh`, it is compiled, and has a gradient where two eigenvalues are equal.
    """
    size, found = gram.shape[-1], []
    places = torch.arange(size, dtype=gram.dtype.to_real(), device=gram.device)
    rest, gram = _identity(gram) + 0j, _of_trace_one(gram)
    for number in range(count):
        power = rest @ gram @ rest + _FAINT * rest
        for _ in range(_SQUARINGS):
            power = _of_trace_one(power)
            power = power @ power
        # Any row would do that is not orthogonal to u, and no array's response has these phases.
        anywhere = torch.polar(1 + places, (places + number) ** 2)
        found.append(_unit((anywhere[:, None] * power).sum(-2, keepdim=True) @ rest))
        rest = rest - found[-1].mH * found[-1]
    return torch.cat(found, -2)


def _covariance(heard: Tensor, noise: Tensor | float) -> Tensor:
    """The noise never falls below the rounding of the rest."""
    noise = noise + torch.finfo(heard.dtype).eps * abs2(heard).sum(-1)
    return heard @ heard.mH + _identity(heard) * noise[..., None]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-2], dtype=like.dtype.to_real(), device=like.device)


def _of_trace_one(matrix: Tensor) -> Tensor:
    return matrix * (1 / (matrix.diagonal(0, -2, -1).real.sum(-1) + TINY))[..., None, None]


def _unit(rows: Tensor) -> Tensor:
    return rows * (abs2(rows).sum(-1, keepdim=True) + SMALL).rsqrt()


@dataclass(frozen=True)
class _Filtered(Aperture):
    """An aperture behind filters that are held. Errors at two antennas count as independent."""

    inner: Aperture
    weights: Complex[Tensor, "realisation subcarrier user stream antenna"]

    @property
    def responses(self) -> ByElement:
        return self.inner.responses

    @property
    def transfer(self) -> Transfer:
        return self.inner.transfer

    @property
    def chain_gain(self) -> ByChain:
        return self.inner.chain_gain

    @cached_property
    def channel(self) -> Channel:
        return _mixed(self.weights, self.inner.channel)

    @property
    def reception(self) -> Float[Tensor, "realisation subcarrier receiver element"]:
        return _mixed(abs2(self.weights), self.inner.reception)

    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        return self.inner.backward(_mixed(self.weights.mH, by_channel), gain_cost)

    def excitation(self, chain_power: ByChain) -> Tensor:
        return self.inner.excitation(chain_power)

    def collected(self, values: Tensor) -> Tensor:
        return self.inner.collected(values)

    def error_power(self, precoder: Precoder) -> Tensor:
        return _mixed(abs2(self.weights), self.inner.error_power(precoder))

    def error_shrinkage(self, curvature: Tensor) -> ByChain:
        return self.inner.error_shrinkage(_mixed(abs2(self.weights).mT, curvature))

    def element_model(
        self,
        by_channel: Channel,
        precoder: Precoder,
        interference_weights: Tensor,
        hearing: ByChain | None,
    ) -> tuple[ByElement, Tensor]:
        by_antenna = _mixed(abs2(self.weights).mT, interference_weights)
        return self.inner.element_model(
            _mixed(self.weights.mH, by_channel), precoder, by_antenna, hearing
        )
