"""Embedded patterns: each port's far field, while all other ports are matched.

Phasors are for exp(+jωt). Fields are scaled so that their square is the realised gain. A pattern's
phase turns fast if its origin is far from its port. So each is kept about a centre of its own, and
is interpolated there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.channels import sphere
from unfolded_isac.channels.sphere import Directions, Grid
from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.common.errors import InputError

FREE_SPACE_OHM = 376.730313
CUBIC, NEAREST = 4, 1
MOST_RINGS = 180
_ENTRIES = 2**21
Places = Float[np.ndarray, "port 3"]


@dataclass(frozen=True, eq=False)
class Patterns:
    """Each of `fields` is [direction, sample, 2], in memory or in a .npy file.

    `mixing` takes a port's frequency samples to the subcarriers. Distances are measured from
    `places_m`.
    """

    fields: Sequence[np.ndarray | Path]
    grid: Grid
    mixing: Complex[np.ndarray, "port subcarrier sample"]
    frequencies_hz: Float[np.ndarray, "subcarrier"]
    centres_m: Places
    places_m: Places

    @property
    def wavenumbers(self) -> Float[np.ndarray, "subcarrier"]:
        return 2 * np.pi * self.frequencies_hz / SPEED_OF_LIGHT

    @cached_property
    def rings(self) -> int:
        """Of a quadrature that is fine enough for any beam of these ports."""
        radius = np.linalg.norm(self.centres_m - self.centres_m.mean(0), axis=1).max()
        return math.ceil(1.2 * self.wavenumbers.max() * radius) + 12

    def _interpolated(
        self, directions: Float[np.ndarray, "#port query 3"], subcarriers: slice, order: int
    ) -> Complex[np.ndarray, "port query subcarrier 2"]:
        mixing, stencil = self.mixing[:, subcarriers], self.grid.stencil(directions, order)
        used = np.flatnonzero(mixing.any((0, 1)))
        samples, found = slice(used[0], used[-1] + 1), []
        for port, field in enumerate(self.fields):
            places, weights = (x[port % len(x)] for x in stencil)
            # A file is mapped only for this moment, so that it never adds to the memory in use.
            values = np.load(field, "r") if isinstance(field, Path) else field
            near = values[places, samples].reshape(*places.shape, -1)
            found.append((weights[:, None] @ near.view(np.float32)).view(np.complex64))
        fields = np.reshape(found, (*np.shape(found)[:2], -1, 2))
        return np.einsum("pms,pqsc->pqmc", mixing[..., samples], fields, optimize=True)

    def _pieces(self, queries: np.ndarray, subcarriers: int) -> list[np.ndarray]:
        size = len(self.fields) * max(CUBIC**2, subcarriers)
        return np.array_split(queries, min(len(queries), 1 + len(queries) * size // _ENTRIES))

    def far_field(
        self, directions: Directions, subcarrier: int, order: int = CUBIC
    ) -> Complex[np.ndarray, "port query 2"]:
        """About the common origin."""
        found = []
        for piece in self._pieces(directions, 1):
            own = self._interpolated(piece[None], slice(subcarrier, subcarrier + 1), order)[:, :, 0]
            turn = np.exp(1j * self.wavenumbers[subcarrier] * self.centres_m @ piece.T)
            found.append(own * turn.astype(np.complex64)[..., None])
        return np.concatenate(found, 1)

    def channel(
        self, positions_m: Float[np.ndarray, "*batch receiver 3"], polarisation: str
    ) -> Complex[np.ndarray, "*batch subcarrier receiver port"]:
        """H = λ / (4πr) · (field · conj(p)) · exp(-jkr), to receivers of unit gain."""
        points, wavenumber, found = positions_m.reshape(-1, 3), self.wavenumbers, []
        if (theta := sphere.angles_of(points)[0].max()) > self.grid.widest + 1e-6:
            raise InputError(
                f"a receiver lies at θ = {math.degrees(theta):.0f}°, and feed.patterns end at "
                f"{math.degrees(self.grid.widest):.0f}°. See channels.max_angle_deg."
            )
        for piece in self._pieces(points, len(wavenumber)):
            offsets = piece - self.places_m[:, None]
            directions = offsets / (distance := np.linalg.norm(offsets, axis=-1, keepdims=True))
            wanted = sphere.polarisation(polarisation, piece).conj()
            along = (sphere.tangents(directions) * wanted[:, None]).sum(-1)
            field = (self._interpolated(directions, slice(None), CUBIC) * along[:, :, None]).sum(-1)
            way = distance - directions @ (self.centres_m - self.places_m)[..., None]
            found.append(field * np.exp(-1j * wavenumber * way) / (2 * wavenumber * distance))
        by_point = np.concatenate(found, 1).transpose(1, 2, 0)
        return by_point.reshape(*positions_m.shape[:-1], *by_point.shape[1:]).swapaxes(-2, -3)

    def radiation(self, subcarrier: int) -> Complex[np.ndarray, "port port"]:
        """G, such that the waves a into the ports radiate the power aᴴGa."""
        directions, angles = sphere.quadrature(self.rings, self.grid.widest)
        total = np.zeros((len(self.fields),) * 2, complex)
        for rows in self._pieces(np.arange(len(angles)), 1):
            fields = self.far_field(directions[rows], subcarrier) * np.sqrt(angles[rows, None])
            total += fields.reshape(len(fields), -1).conj() @ fields.reshape(len(fields), -1).T
        return total / (4 * np.pi)

    def gain(
        self,
        waves: Complex[np.ndarray, "beam port"],
        directions: Directions,
        subcarrier: int,
        order: int = CUBIC,
    ) -> Float[np.ndarray, "beam query"]:
        """The realised gain in both polarisations, for waves whose feeds have a power of 1."""
        fields = (self.far_field(x, subcarrier, order) for x in self._pieces(directions, 1))
        return np.concatenate([(abs(np.tensordot(waves, x, 1)) ** 2).sum(-1) for x in fields], 1)

    def peak(self, waves: np.ndarray, subcarrier: int) -> tuple[np.ndarray, Directions]:
        """Each beam's highest gain and its direction: on a coarse grid, and then ever closer."""
        rings, beams = min(2 * self.rings, MOST_RINGS), np.arange(len(waves))
        coarse = sphere.quadrature(rings, self.grid.widest)[0]
        best = coarse[self.gain(waves, coarse, subcarrier, NEAREST).argmax(1)]
        around = np.stack(np.meshgrid(*[[0, -1, 1]] * 2), -1).reshape(9, 2)
        for step in np.pi / rings / 2.0 ** np.arange(1, 5):
            theta, phi = sphere.angles_of(best[:, None] + step * around @ sphere.tangents(best))
            tried = sphere.direction_of(theta.clip(0, self.grid.widest), phi)
            fields = self.far_field(tried.reshape(-1, 3), subcarrier).reshape(-1, len(waves), 9, 2)
            gains = (abs(np.einsum("bp,pbqc->bqc", waves, fields)) ** 2).sum(-1)
            best = tried[beams, gains.argmax(1)]
        return gains.max(1), best


def strongest_beam(sinr: Float[np.ndarray, "subcarrier user"]) -> tuple[int, int]:
    """The subcarrier and the column of the user with the highest SINR, where it is served best."""
    user = int(sinr.sum(0).argmax())
    return int(sinr[:, user].argmax()), user - sinr.shape[1]
