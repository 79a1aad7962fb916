"""The start and one layer of the structured solver: the compiled twin of `solvers.structured`."""

import numpy as np

from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.compiled.aimed_start import aimed_starts
from unfolded_isac.solvers.compiled.algebra import (
    abs2,
    adjoint,
    combined,
    product,
    regularised_inverse,
    row_power,
    rows_scaled,
    scaled,
)
from unfolded_isac.solvers.compiled.closed_form import Priced, closed_form_precoder
from unfolded_isac.solvers.compiled.lanes import LaneArray, empty, inlined, kernel, total, zero
from unfolded_isac.solvers.compiled.pga import spread_start
from unfolded_isac.solvers.compiled.point import (
    Aperture,
    Point,
    Scene,
    element_slopes,
    projected,
    received_gradient,
    slopes,
    tuned,
    weight_gradient,
    whitened,
)
from unfolded_isac.solvers.structured import METRIC_DAMPING


@inlined
def structured_start(scene: Scene, resonance: np.ndarray, count: int) -> list[Priced]:
    if scene.constants.is_rate:
        start = spread_start(scene, resonance)
        return [_fit_precoder(scene, start.aperture, start.precoder)]
    states = []
    for aperture in aimed_starts(scene, count):
        states.append(closed_form_precoder(scene, aperture))
    return states


@kernel
def _gradient_and_metric(scene: Scene, state: Priced, coherence: float) -> np.ndarray:
    """F times the Lagrangian's gradient, and F² times its metric, as [2, block, element]."""
    aperture, coupling, prices = state.point.aperture, scene.coupling, state.received_price
    groups, receivers, elements = coupling.shape
    fed, length = row_power(state.point.precoder), elements // scene.constants.chains
    by_weight = weight_gradient(scene, state.point.precoder, state.received_gradient)
    sums = np.zeros((2, 2, elements))
    for group in range(groups):
        period = 1 / scene.frequency[group]
        for chain in range(scene.constants.chains):
            power_price = state.power_price * fed[group, chain]
            hearing_price = coherence * length * fed[group, chain]
            for n in range(chain * length, (chain + 1) * length):
                weight, resonance, heard = (
                    aperture.weights[group, n],
                    aperture.parameters[0, n],
                    zero(fed),
                )
                for j in range(receivers):
                    heard += prices[group, j] * abs2(coupling[group, j, n])
                power_cost = power_price * scene.waveguide_gain[group, n]
                gradient = 0.5 * by_weight[group, n] - power_cost * weight
                by_resonance, by_damping = element_slopes(gradient, resonance, weight, period)
                reach, ratio = abs2(weight) * period, 2 * period * resonance  # Of the two |∂q|.
                metric = (power_cost + hearing_price * heard) * reach * reach
                sums[0, 0, n] += total(by_resonance)
                sums[0, 1, n] += total(by_damping)
                sums[1, 0, n] += total(metric * ratio * ratio)
                sums[1, 1, n] += total(metric)
    return sums


@kernel
def structured_layer(scene: Scene, state: Priced, steps: np.ndarray) -> Priced:
    sums, strength = _gradient_and_metric(scene, state, steps[2]), scene.constants.strength
    parameters = state.point.aperture.parameters.copy()
    for block in range(2):
        damping = METRIC_DAMPING * sums[1, block].mean() + TINY * strength**2
        for n in range(parameters.shape[1]):
            direction = strength * sums[0, block, n] / (sums[1, block, n] + damping)
            parameters[block, n] += steps[block] * direction
    return _fit_precoder(scene, tuned(scene, parameters), state.point.precoder)


@inlined
def _fit_precoder(scene: Scene, aperture: Aperture, precoder: LaneArray) -> Priced:
    if not scene.constants.is_rate:
        return closed_form_precoder(scene, aperture)
    return _priced(scene, _wmmse_step(scene, _priced(scene, projected(scene, aperture, precoder))))


@kernel
def _priced(scene: Scene, point: Point) -> Priced:
    """The point with the prices of its quadratic WMMSE model."""
    slope, heard, (groups, users) = (
        slopes(scene, point),
        row_power(point.received),
        point.sinr.shape,
    )
    curvature, growth = empty(slope.shape, zero(slope)), zero(slope)
    for group in range(groups):
        for user in range(users):
            curvature[group, user] = slope[group, user] * point.sinr[group, user]
            growth += curvature[group, user]
        snr = point.radar_snr[group]
        curvature[group, users] = slope[group, users] * snr / (1 + snr)
        growth += slope[group, users] * heard[group, users]
    price = total(growth) / scene.constants.power + TINY
    return Priced(point, received_gradient(scene, point), price, curvature)


@kernel
def _wmmse_step(scene: Scene, state: Priced) -> Point:
    """The maximum of the quadratic model, scaled to the power budget."""
    aperture, price = state.point.aperture, state.power_price
    channel, whitening = whitened(aperture)
    scale, root = empty(channel.shape[:2], zero(whitening)), empty(whitening.shape, zero(whitening))
    for index in range(scale.size):
        scale.flat[index] = np.sqrt(state.received_price.flat[index] / price + TINY)
    for index in range(root.size):
        root.flat[index] = 1 / whitening.flat[index]
    beams, rows = rows_scaled(state.point.precoder, root), rows_scaled(channel, scale)
    goal = scaled(product(adjoint(channel), state.received_gradient), 0.5 / price)
    heard = product(rows, combined(goal, -1.0, beams))
    excess = product(regularised_inverse(rows, rows.shape[1], 1.0), heard)
    return projected(scene, aperture, rows_scaled(combined(goal, -1.0, excess), whitening))
