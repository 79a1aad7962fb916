"""The start and one layer of Algorithm 1: the compiled twin of `solvers.pga`."""

import math

import numpy as np

from unfolded_isac.physics.lorentzian import START_DAMPING
from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.compiled.algebra import (
    adjoint,
    combined,
    power,
    product,
    regularised_inverse,
    row_power,
    rows_scaled,
)
from unfolded_isac.solvers.compiled.lanes import empty, inlined, kernel, total, zero
from unfolded_isac.solvers.compiled.point import (
    Point,
    Scene,
    element_slopes,
    projected,
    received_gradient,
    sent,
    tuned,
    weight_gradient,
    whitened,
)
from unfolded_isac.solvers.precoders import START_RADAR_SHARE


@kernel
def spread_start(scene: Scene, resonance: np.ndarray) -> Point:
    """Elements tuned at random over the band, under a regularised zero-forcing precoder."""
    constants = scene.constants
    parameters = np.empty((2, len(resonance)), resonance.dtype)
    for n in range(len(resonance)):
        parameters[0, n], parameters[1, n] = resonance[n], START_DAMPING
    aperture = tuned(scene, parameters)
    rows, whitening = whitened(aperture)

    groups, users, chains = len(rows), rows.shape[1] - 1, rows.shape[2]
    ridge = constants.subcarriers * users / constants.power
    directions = adjoint(regularised_inverse(rows, users, ridge))
    scale, target_gain = row_power(directions), 0.0
    for index in range(scale.size):
        scale.flat[index] = 1 / np.sqrt(scale.flat[index] + TINY)
    directions, gains = rows_scaled(directions, scale), row_power(rows)
    for group in range(groups):
        target_gain += total(gains[group, users])
    radar = math.sqrt(START_RADAR_SHARE / (target_gain + TINY**0.5))
    user = math.sqrt((1 - START_RADAR_SHARE) / (power(directions) + TINY**0.5))
    beams = empty((groups, chains, users + 1), zero(rows))
    for group in range(groups):
        for chain in range(chains):
            beams[group, chain, 0] = radar * np.conj(rows[group, users, chain])
            for k in range(users):
                beams[group, chain, k + 1] = user * np.conj(directions[group, k, chain])
    return projected(scene, aperture, rows_scaled(beams, whitening))


@inlined
def _element_gradient(scene: Scene, point: Point, block: int) -> np.ndarray:
    by_weight = weight_gradient(scene, point.precoder, received_gradient(scene, point))
    resonance, weights = point.aperture.parameters[0], point.aperture.weights
    gradient, scale = np.zeros(len(resonance)), 1 / scene.constants.strength
    for group in range(len(weights)):
        period = 1 / scene.frequency[group]
        for n in range(len(gradient)):
            slopes = element_slopes(by_weight[group, n], resonance[n], weights[group, n], period)
            gradient[n] += scale * total(slopes[1] if block else slopes[0])
    return gradient


@kernel
def ascent_layer(scene: Scene, point: Point, steps: np.ndarray, normalise: bool) -> Point:
    """Eqs. (15), (19), (23) and (24)."""
    for block in range(2):
        gradient = _element_gradient(scene, point, block)
        step, squares = float(steps[block]), 0.0
        if normalise:
            for entry in gradient:
                squares += entry * entry
            step /= math.sqrt(squares / len(gradient) + TINY)
        parameters = point.aperture.parameters.copy()
        for n, entry in enumerate(gradient):
            parameters[block, n] += step * entry
        point = sent(scene, tuned(scene, parameters), point.precoder)

    ascent = product(adjoint(point.aperture.channel), received_gradient(scene, point))
    step = float(steps[2])
    if normalise:
        step *= math.sqrt((power(point.precoder) + TINY) / (power(ascent) + TINY))
    return projected(scene, point.aperture, combined(point.precoder, step, ascent))
