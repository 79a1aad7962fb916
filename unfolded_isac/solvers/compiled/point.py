"""One realisation's objective and gradients: the compiled twin of `problem.point`.

Lanes are subcarriers. Spare lanes have no coupling, so they carry no signal and no power.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.compiled.algebra import abs2, adjoint, product, row_power, scaled
from unfolded_isac.solvers.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    empty,
    kernel,
    lane,
    total,
    with_lane,
    zero,
)


class Constants(NamedTuple):
    """What all realisations share. `ranges` is (low, high) for resonance, then for damping.

    Every array in here, or in a `Scene`, costs each kernel call a reference count.
    """

    chains: int
    subcarriers: int
    power: float
    weight: float
    barrier_weight: float
    barrier_floor: float
    is_rate: bool
    strength: float
    ranges: tuple[tuple[float, float], tuple[float, float]]
    min_sinr: np.ndarray


class Scene(NamedTuple):
    constants: Constants
    frequency: LaneArray  # [group]
    coupling: LaneArray  # [group, receiver, element]
    waveguide_gain: LaneArray  # [group, element]
    echo_gain: LaneArray  # [group]


class Aperture(NamedTuple):
    parameters: np.ndarray  # [block, element]
    weights: LaneArray  # [group, element]
    channel: LaneArray  # [group, receiver, chain]
    chain_gain: LaneArray  # [group, chain]


class Point(NamedTuple):
    aperture: Aperture
    precoder: LaneArray  # [group, chain, column]
    received: LaneArray  # [group, receiver, column]
    disturbance: LaneArray  # [group, user]
    sinr: LaneArray  # [group, user]
    radar_snr: LaneArray  # [group]
    margin: np.ndarray  # [user]


@kernel
def _gathered(values: np.ndarray, group: int, spare: float) -> Lanes:
    """A group of subcarriers from a plain vector."""
    lanes = zero(values) + spare
    for place in range(min(WIDTH, len(values) - group * WIDTH)):
        lanes = with_lane(lanes, place, values[group * WIDTH + place])
    return lanes


@kernel
def make_scene(
    constants: Constants,
    frequencies: np.ndarray,
    waveguide: np.ndarray,
    gains: np.ndarray,
    reflection: np.ndarray,
) -> Scene:
    subcarriers, receivers, elements = gains.shape
    groups, real = -(-subcarriers // WIDTH), zero(frequencies)
    frequency, echo_gain = empty((groups,), real), empty((groups,), real)
    coupling = empty((groups, receivers, elements), zero(gains))
    waveguide_gain = empty((groups, elements), real)
    for group in range(groups):
        target_gain = real
        for element in range(elements):
            guided = _gathered(waveguide[:, element], group, 0.0)
            waveguide_gain[group, element] = abs2(guided)
            for receiver in range(receivers):
                gain = _gathered(gains[:, receiver, element], group, 0.0)
                coupling[group, receiver, element] = np.conj(gain) * guided
            target_gain += abs2(gain)
        frequency[group] = _gathered(frequencies, group, 1.0)
        echo_gain[group] = abs2(_gathered(reflection, group, 0.0)) * target_gain / elements
    return Scene(constants, frequency, coupling, waveguide_gain, echo_gain)


@kernel
def lorentzian(resonance: Lanes, damping: Lanes, frequency: Lanes, strength: float) -> Lanes:
    """Eq. (2)."""
    detuning, loss = (resonance - frequency) * (resonance + frequency), damping * frequency
    scale = strength * frequency * frequency / (detuning * detuning + loss * loss)
    return complex(detuning * scale, loss * scale)


@kernel
def tuned(scene: Scene, parameters: np.ndarray) -> Aperture:
    """The aperture for these parameters, which are clamped in place."""
    constants, coupling = scene.constants, scene.coupling
    groups, receivers, elements = coupling.shape
    length = elements // constants.chains
    for block in range(2):
        low, high = constants.ranges[block]
        for element in range(elements):
            parameters[block, element] = min(max(parameters[block, element], low), high)
    weights = empty((groups, elements), zero(coupling))
    channel = empty((groups, receivers, constants.chains), zero(coupling))
    chain_gain = empty((groups, constants.chains), zero(coupling).real)
    for group in range(chain_gain.shape[0]):
        for chain in range(chain_gain.shape[1]):
            strip, frequency = range(chain * length, (chain + 1) * length), scene.frequency[group]
            gain = zero(chain_gain)
            for n in strip:
                weight = lorentzian(
                    parameters[0, n], parameters[1, n], frequency, constants.strength
                )
                weights[group, n] = weight
                gain += scene.waveguide_gain[group, n] * abs2(weight)
            chain_gain[group, chain] = gain
            for receiver in range(receivers):
                heard = zero(channel)
                for n in strip:
                    heard += coupling[group, receiver, n] * weights[group, n]
                channel[group, receiver, chain] = heard
    return Aperture(parameters, weights, channel, chain_gain)


@kernel
def whitened(aperture: Aperture) -> tuple[LaneArray, LaneArray]:
    """u = v/√d, and 1/√d."""
    channel, gain = aperture.channel, aperture.chain_gain
    rows, whitening = empty(channel.shape, zero(channel)), empty(gain.shape, zero(gain))
    for group in range(channel.shape[0]):
        for chain in range(channel.shape[2]):
            whitening[group, chain] = scale = 1 / np.sqrt(gain[group, chain] + TINY)
            for receiver in range(channel.shape[1]):
                rows[group, receiver, chain] = channel[group, receiver, chain] * scale
    return rows, whitening


@kernel
def sent(scene: Scene, aperture: Aperture, precoder: LaneArray) -> Point:
    """What every receiver hears, eqs. (10) and (12). Column 0 is the radar's."""
    received = product(aperture.channel, precoder)
    groups, users = received.shape[0], received.shape[1] - 1
    real = zero(received).real
    disturbance, sinr = empty((groups, users), real), empty((groups, users), real)
    radar_snr, margin = empty((groups,), real), np.empty(users)
    for user in range(users):
        summed = real
        for group in range(groups):
            noise = real + 1
            for column in range(users + 1):
                if column != user + 1:
                    noise += abs2(received[group, user, column])
            disturbance[group, user] = noise
            sinr[group, user] = abs2(received[group, user, user + 1]) / noise
            summed += sinr[group, user]
        margin[user] = total(summed) - scene.constants.min_sinr[user]
    for group in range(groups):
        heard = real
        for column in range(users + 1):
            heard += abs2(received[group, users, column])
        radar_snr[group] = scene.echo_gain[group] * heard
    return Point(aperture, precoder, received, disturbance, sinr, radar_snr, margin)


@kernel
def projected(scene: Scene, aperture: Aperture, precoder: LaneArray) -> Point:
    """The point that spends exactly the power budget, eq. (24)."""
    fed, spent = row_power(precoder), zero(aperture.chain_gain)
    for index in range(fed.size):
        spent += aperture.chain_gain.flat[index] * fed.flat[index]
    scale = math.sqrt(scene.constants.power / (total(spent) + TINY))
    return sent(scene, aperture, scaled(precoder, scale))


@kernel
def _worth(constants: Constants, ratio: Lanes) -> float:
    if not constants.is_rate:
        return total(ratio)
    nats = 0.0
    for place in range(WIDTH):
        nats += math.log1p(lane(ratio, place))
    return nats / math.log(2)


@kernel
def _worth_slope(constants: Constants, ratio: Lanes) -> Lanes:
    return 1 / (math.log(2) * (1 + ratio)) if constants.is_rate else 0 * ratio + 1


@kernel
def objective(scene: Scene, point: Point) -> float:
    """Eq. (14a)."""
    constants, floor, value = scene.constants, scene.constants.barrier_floor, 0.0
    for index in range(point.sinr.size):
        value += constants.weight * _worth(constants, point.sinr.flat[index])
    for group in range(len(point.radar_snr)):
        value += (1 - constants.weight) * _worth(constants, point.radar_snr[group])
    for margin in point.margin:
        barrier = math.log(max(margin, floor)) + min(margin - floor, 0) / floor
        value += constants.barrier_weight * barrier
    return value


@kernel
def is_feasible(point: Point) -> bool:
    return min(point.margin) >= 0


@kernel
def slopes(scene: Scene, point: Point) -> LaneArray:
    """∂objective/∂(power in the wanted signal), as [group, receiver]."""
    constants, (groups, users) = scene.constants, point.sinr.shape
    result = empty((groups, users + 1), zero(point.sinr))
    for group in range(groups):
        for user in range(users):
            barrier = constants.barrier_weight / max(point.margin[user], constants.barrier_floor)
            slope = constants.weight * _worth_slope(constants, point.sinr[group, user]) + barrier
            result[group, user] = slope / point.disturbance[group, user]
        slope = _worth_slope(constants, point.radar_snr[group])
        result[group, users] = (1 - constants.weight) * slope * scene.echo_gain[group]
    return result


@kernel
def received_gradient(scene: Scene, point: Point) -> LaneArray:
    """∇_Y: a user gains from its own column and loses from the rest; the radar gains."""
    slope, users = slopes(scene, point), point.sinr.shape[1]
    gradient = empty(point.received.shape, zero(point.received))
    for group in range(gradient.shape[0]):
        for receiver in range(gradient.shape[1]):
            for column in range(gradient.shape[2]):
                factor = 2 * slope[group, receiver]
                if receiver < users and column != receiver + 1:
                    factor *= -point.sinr[group, receiver]
                gradient[group, receiver, column] = factor * point.received[group, receiver, column]
    return gradient


@kernel
def weight_gradient(scene: Scene, precoder: LaneArray, by_received: LaneArray) -> LaneArray:
    """∇_q of any function of Y, from its ∇_Y."""
    coupling, by_chain = scene.coupling, product(precoder, adjoint(by_received))
    groups, receivers, elements = coupling.shape
    length = elements // by_chain.shape[1]
    gradient = empty((groups, elements), zero(coupling))
    for group in range(by_chain.shape[0]):
        for chain in range(by_chain.shape[1]):
            for n in range(chain * length, (chain + 1) * length):
                entry = zero(coupling)
                for receiver in range(receivers):
                    entry += coupling[group, receiver, n] * by_chain[group, chain, receiver]
                gradient[group, n] = np.conj(entry)
    return gradient


@kernel
def element_slopes(
    by_weight: Lanes, resonance: float, weight: Lanes, period: Lanes
) -> tuple[Lanes, Lanes]:
    """F times the gradient in resonance (Theorem 1) and in damping (Theorem 2). `period` is 1/f."""
    turned = np.conj(by_weight) * (weight * weight) * period
    return turned.real * (-2 * period * resonance), -turned.imag
