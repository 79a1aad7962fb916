"""Directions, and values that are known on a grid of them. Angles are in radians."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

POLARISATIONS = ("x", "y", "theta", "phi", "lhcp", "rhcp")
Directions = Float[np.ndarray, "*batch 3"]


def direction_of(theta: ArrayLike, phi: ArrayLike) -> Directions:
    theta, phi = np.broadcast_arrays(theta, phi)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def angles_of(directions: Directions) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def tangents(directions: Directions) -> Float[np.ndarray, "*batch 2 3"]:
    """The unit vectors of θ and of φ."""
    theta, phi = angles_of(directions)
    return np.stack(
        [direction_of(theta + np.pi / 2, phi), direction_of(np.pi / 2, phi + np.pi / 2)], -2
    )


def polarisation(name: str, directions: Directions) -> Complex[np.ndarray, "*batch 3"]:
    """`x` and `y` follow Ludwig's third definition. The circular ones are for exp(+jωt)."""
    theta, phi = np.moveaxis(tangents(directions), -2, 0)
    turn = angles_of(directions)[1][..., None]
    x, y = np.cos(turn) * theta - np.sin(turn) * phi, np.sin(turn) * theta + np.cos(turn) * phi
    vectors = (x, y, theta, phi, (x + 1j * y) / math.sqrt(2), (x - 1j * y) / math.sqrt(2))
    return vectors[POLARISATIONS.index(name)] + 0j


def quadrature(rings: int, widest: float) -> tuple[Directions, np.ndarray]:
    """Directions up to θ = `widest`, and the solid angle of each."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    half, phis = (1 - math.cos(widest)) / 2, np.pi * np.arange(2 * rings) / rings
    directions = direction_of(np.arccos(1 - half * (nodes + 1))[:, None], phis)
    return directions.reshape(-1, 3), np.repeat(weights * half * np.pi / rings, 2 * rings)


@dataclass(frozen=True)
class Grid:
    """θ runs evenly from 0 to `widest`, and φ evenly round the circle. φ changes fastest."""

    thetas: int
    widest: float
    phis: int
    first_phi: float

    @property
    def steps(self) -> tuple[float, float]:
        return self.widest / (self.thetas - 1), 2 * np.pi / self.phis

    @property
    def directions(self) -> Float[np.ndarray, "theta phi 3"]:
        theta, phi = (
            x * np.arange(n) for x, n in zip(self.steps, (self.thetas, self.phis), strict=True)
        )
        return direction_of(theta[:, None], self.first_phi + phi)

    @property
    def solid_angles(self) -> Float[np.ndarray, "theta 1"]:
        edges = (self.steps[0] * (np.arange(self.thetas + 1) - 0.5)).clip(0, self.widest)
        return -np.diff(np.cos(edges))[:, None] * self.steps[1]

    def stencil(self, directions: Directions, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The order² nearest points of each direction, and their weights in a polynomial."""
        theta, phi = angles_of(directions)
        rows, by_row = _lagrange(theta / self.steps[0], order, self.thetas)
        columns, by_column = _lagrange((phi - self.first_phi) / self.steps[1], order, None)
        places = rows[..., None] * self.phis + columns[..., None, :] % self.phis
        weights = by_row[..., None] * by_column[..., None, :]
        return places.reshape(*theta.shape, -1), weights.reshape(*theta.shape, -1)


def _lagrange(place: np.ndarray, order: int, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    first = np.floor(place + 1 - order / 2).astype(int)
    first = first if count is None else first.clip(0, count - order)
    offset, nodes = (place - first).astype(np.float32), range(order)
    ones = np.ones_like(offset)
    weights = [
        math.prod(((offset - j) / (i - j) for j in nodes if j != i), start=ones) for i in nodes
    ]
    return first[..., None] + np.arange(order), np.stack(weights, -1)
