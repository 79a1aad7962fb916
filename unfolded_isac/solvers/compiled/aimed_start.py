"""The closed-form start: the compiled twin of `solvers.aimed_start`. Lanes are rotations."""

import math

import numpy as np

from unfolded_isac.physics.lorentzian import AIM_FLOOR, AIM_PEAK
from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.aimed_start import ROTATIONS, TIE_BREAK, USER_TRACE
from unfolded_isac.solvers.compiled.algebra import abs2, pair_products
from unfolded_isac.solvers.compiled.lanes import WIDTH, Lanes, empty, kernel, lane, with_lane, zero
from unfolded_isac.solvers.compiled.point import Aperture, Constants, Scene, lorentzian, tuned

assert ROTATIONS == WIDTH
_TURNS = np.exp(2j * np.pi * np.arange(ROTATIONS) / ROTATIONS)


@kernel
def aimed_starts(scene: Scene, count: int) -> list[Aperture]:
    """Apertures aimed at the best (subcarrier, user) pairs."""
    weight, coupling = scene.constants.weight, scene.coupling
    users, elements = coupling.shape[1] - 1, coupling.shape[2]
    user_gain, target_gain, overlap = pair_products(coupling, scene.constants.subcarriers)
    rank, user_share = np.empty(len(overlap)), np.empty(len(overlap))
    for pair in range(len(rank)):
        group, place = divmod(pair // users, WIDTH)
        echo = (1 - weight) * lane(scene.echo_gain[group], place)
        first, second = weight * user_gain[pair], echo * target_gain[pair]
        cross = weight * echo * abs2(overlap[pair])
        top = (first + second + math.sqrt((first - second) ** 2 + 4 * cross + TINY)) / 2
        user_share[pair] = max(top - second, 0.0) + USER_TRACE * top + TINY
        rank[pair] = top + USER_TRACE * user_gain[pair]
        overlap[pair] *= echo

    apertures, wanted = [], np.empty(elements, np.complex128)
    for _ in range(count):
        best = np.argmax(rank)
        rank[best] = -np.inf
        (group, place), user = divmod(best // users, WIDTH), best % users
        size = 1 / (user_share[best] + abs(overlap[best]))
        for n in range(elements):
            beam = user_share[best] * size * np.conj(coupling[group, user, n])
            beam += overlap[best] * size * np.conj(coupling[group, users, n])
            wanted[n] = lane(beam, place)
        apertures.append(tuned(scene, _imitation(scene, wanted, group, place)))
    return apertures


@kernel
def _imitation(scene: Scene, wanted: np.ndarray, group: int, place: int) -> np.ndarray:
    """The parameters that match the wanted weights best, microstrip by microstrip."""
    constants, real = scene.constants, zero(scene.frequency)
    frequency, rotation = real + lane(scene.frequency[group], place), zero(scene.coupling)
    for turn in range(ROTATIONS):
        rotation = with_lane(rotation, turn, _TURNS[turn])
    length = len(wanted) // constants.chains
    parameters = np.empty((2, len(wanted)), constants.min_sinr.dtype)
    candidates = empty((2, length), real)
    for first in range(0, len(wanted), length):
        peak, radiated, overlap = 0.0, real, zero(scene.coupling)
        for n in range(first, first + length):
            peak = max(peak, abs2(wanted[n]))
        scale = 1 / math.sqrt(peak + TINY)
        for n in range(first, first + length):
            resonance, damping = _aim(constants, wanted[n] * scale * rotation, frequency)
            candidates[0, n - first], candidates[1, n - first] = resonance, damping
            weight = lorentzian(resonance, damping, frequency, constants.strength)
            radiated += lane(scene.waveguide_gain[group, n], place) * abs2(weight)
            overlap += np.conj(wanted[n] * scale) * weight
        match, best, highest = abs2(overlap) / (radiated + TINY), 0, 0.0
        for turn in range(ROTATIONS):
            merit = lane(match, turn) * (1 - TIE_BREAK * turn)
            if merit > highest:
                best, highest = turn, merit
        for block in range(2):
            for position in range(length):
                parameters[block, first + position] = lane(candidates[block, position], best)
    return parameters


@kernel
def _aim(constants: Constants, wanted: Lanes, frequency: Lanes) -> tuple[Lanes, Lanes]:
    """Project on the upper half plane, then invert eq. (2)."""
    real = np.copysign(np.maximum(abs(wanted.real), AIM_FLOOR), wanted.real)
    imag = np.maximum(wanted.imag, 0)
    scale = frequency / (AIM_PEAK * (real * real + imag * imag))
    resonance = np.sqrt(np.maximum(frequency * (frequency + real * scale), 0))
    return _clamp(resonance, constants.ranges[0]), _clamp(imag * scale, constants.ranges[1])


@kernel
def _clamp(values: Lanes, limits: tuple[float, float]) -> Lanes:
    return np.minimum(np.maximum(values, limits[0]), limits[1])
