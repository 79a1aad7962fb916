"""The interference-free precoder: the compiled twin of `solvers.closed_form`.

Its beams are computed with users in the lanes, and its prices in plain double precision.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.closed_form import (
    LOG_SURPLUS_RANGE,
    MAX_RANKING_SURPLUS,
    MIN_BARRIER_WEIGHT,
    MIN_GAIN,
    MIN_OVERLAP,
    QOS_BUDGET,
    QOS_HEADROOM,
    SEARCH_BITS,
)
from unfolded_isac.solvers.compiled.algebra import (
    abs2,
    adjoint,
    combined,
    pair_products,
    product,
    regularised_inverse,
    row_power,
    rows_scaled,
)
from unfolded_isac.solvers.compiled.assignment import assign_subcarriers
from unfolded_isac.solvers.compiled.lanes import (
    WIDTH,
    LaneArray,
    empty,
    full,
    inlined,
    kernel,
    lane,
    with_lane,
    zero,
)
from unfolded_isac.solvers.compiled.point import (
    Aperture,
    Constants,
    Point,
    Scene,
    is_feasible,
    objective,
    sent,
    whitened,
)


class Priced(NamedTuple):
    point: Point
    received_gradient: LaneArray  # [group, receiver, column]
    power_price: float
    received_price: LaneArray  # [group, receiver]


class _Pair(NamedTuple):
    a: float
    b: float
    c: float
    z: complex
    gap: float
    above_target: float
    behind: float


@kernel
def _pairs(rows: LaneArray, used: int, weight: float) -> tuple[np.ndarray, float]:
    """Each user-target pair in units of λ₀, and λ₀."""
    user, target, overlap = pair_products(rows, used)
    pairs, rough, highest = empty(user.shape, _Pair(0.0, 0.0, 0.0, 0j, 0.0, 0.0, 0.0)), 0.0, 0.0
    for index in range(len(pairs)):
        rough = max(rough, user[index] + target[index] + TINY)
    for index in range(len(pairs)):
        a, b = max(user[index] / rough, MIN_GAIN), target[index] / rough
        z, least = overlap[index] * (1 / rough), MIN_OVERLAP * a * b + TINY
        z = complex(math.sqrt(least)) if abs2(z) < least else z
        c, lead = abs2(z), weight * a - b
        gap = math.sqrt(lead * lead + 4 * weight * c + TINY)
        above_target = (gap + lead) / 2 if lead > 0 else 2 * weight * c / (gap - lead)
        pairs[index] = _Pair(a, b, c, z, gap, above_target, 0.0)
        highest = max(highest, b + above_target)
    k = 1 / (highest + MIN_GAIN)
    for index in range(len(pairs)):
        a, b, c, z, gap, above, _ = pairs[index]
        behind = (highest - (b + above)) * k
        pairs[index] = _Pair(a * k, b * k, c * k * k, z * k, gap * k, above * k, behind)
    return pairs, rough / k


@kernel
def _qos_price(pair: _Pair, surplus: float) -> tuple[float, float]:
    above_top = surplus + pair.behind
    delta = above_top + pair.above_target
    return above_top * (above_top + pair.gap) / (pair.a * delta + pair.c), delta


@kernel
def _demand(pair: _Pair, surplus: float, floor: float, barrier: float) -> float:
    """A beam's power, times λ₀."""
    qos_price, delta = _qos_price(pair, surplus)
    heard = pair.a * delta + pair.c
    return (floor + barrier / qos_price) * (delta + pair.c / heard * (delta + pair.b)) / heard


@kernel
def _costs(constants: Constants, rows: LaneArray) -> np.ndarray:
    """νΓ + ω ln ν, and the shortfall, as [2, subcarrier, user]."""
    subcarriers, users = constants.subcarriers, len(constants.min_sinr)
    pairs, unit = _pairs(rows, subcarriers, constants.weight)
    barrier = max(constants.barrier_weight, MIN_BARRIER_WEIGHT)
    surplus = (barrier + constants.min_sinr.mean()) / (constants.power * unit)
    cost = np.empty((2, subcarriers, users))
    for m in range(subcarriers):
        for k in range(users):
            pair = pairs[m * users + k]
            qos_price = _qos_price(pair, min(surplus, MAX_RANKING_SURPLUS))[0]
            cost[0, m, k] = qos_price * constants.min_sinr[k] + barrier * math.log(qos_price + TINY)
            cost[1, m, k] = constants.power * unit * pair.behind
    return cost


@kernel
def _own_rows(rows: LaneArray, assigned: np.ndarray, shared: bool) -> tuple[LaneArray, LaneArray]:
    """Each user's and the target's rows, projected off the subcarrier's other users; their mix."""
    users, chains, nothing = len(assigned), rows.shape[2], zero(rows)
    groups = -(-users // WIDTH)
    seen, mixing = full((groups, users + 1, chains), nothing), full((groups, 2, users + 1), nothing)
    is_neighbour = full((groups, users + 1), nothing.real)
    for user, subcarrier in enumerate(assigned):
        group, place = divmod(user, WIDTH)
        mixing[group, 1, users] = nothing + 1
        mixing[group, 0, user] = with_lane(nothing, place, 1 + 0j)
        for receiver in range(users + 1 if subcarrier >= 0 else 0):
            for chain in range(chains):
                value = lane(rows[subcarrier // WIDTH, receiver, chain], subcarrier % WIDTH)
                seen[group, receiver, chain] = with_lane(seen[group, receiver, chain], place, value)
        for other in range(users):
            if other != user and assigned[other] == subcarrier:
                is_neighbour[group, other] = with_lane(is_neighbour[group, other], place, 1.0)
    own = product(mixing, seen)
    if not shared:
        return own, mixing
    neighbours = rows_scaled(seen, is_neighbour)
    shares = product(own, regularised_inverse(neighbours, users + 1, 0.0))
    return combined(own, -1.0, product(shares, neighbours)), combined(mixing, -1.0, shares)


@kernel
def _admitted_sinr(constants: Constants, pairs: np.ndarray, unit: float) -> np.ndarray:
    """Γ for each user that the budget reaches, cheapest first; less for the rest."""
    users = len(pairs)
    admitted, cost = np.empty(users), np.empty(users)
    for user in range(users):
        admitted[user] = QOS_HEADROOM * constants.min_sinr[user]
        cost[user] = admitted[user] / (pairs[user].a * unit)
    for user in range(users):
        left = QOS_BUDGET * constants.power
        for other in range(users):
            if cost[other] < cost[user] or (cost[other] == cost[user] and other < user):
                left -= cost[other]
        admitted[user] *= min(max(left / cost[user], 0.0), 1.0)
    return admitted


@kernel
def _market(
    constants: Constants, pairs: np.ndarray, unit: float, assigned: np.ndarray
) -> tuple[float, np.ndarray]:
    """The lowest surplus at which demand fits the budget, and each beam's power there."""
    floor, power = _admitted_sinr(constants, pairs, unit), np.zeros(len(pairs))
    barrier = max(constants.barrier_weight, MIN_BARRIER_WEIGHT)
    position, width = LOG_SURPLUS_RANGE[0], LOG_SURPLUS_RANGE[1] - LOG_SURPLUS_RANGE[0]
    for bit in range(SEARCH_BITS + 1):
        width /= 2 if bit < SEARCH_BITS else 1
        surplus, spent = math.exp(position + width), 0.0
        for user in range(len(pairs)):
            if assigned[user] >= 0:
                power[user] = _demand(pairs[user], surplus, floor[user], barrier) / unit
                spent += power[user]
        position += width if spent > constants.power else 0.0
    power[np.argmax(power)] += constants.power - spent
    return surplus, power


@inlined
def closed_form_precoder(scene: Scene, aperture: Aperture) -> Priced:
    shared = _precoder(scene, aperture, scene.constants.chains)
    if len(scene.constants.min_sinr) <= scene.constants.subcarriers:
        return shared
    if is_feasible(shared.point):
        return shared
    alone = _precoder(scene, aperture, np.int64(1))  # A literal would be compiled for again.
    return shared if objective(scene, shared.point) >= objective(scene, alone.point) else alone


@kernel
def _precoder(scene: Scene, aperture: Aperture, capacity: int) -> Priced:
    constants = scene.constants
    rows, whitening = whitened(aperture)
    groups, receivers, chains = rows.shape
    users, nothing = receivers - 1, zero(rows)
    row_scale = full((groups, receivers), nothing.real + 1)
    for group in range(groups):
        row_scale[group, users] = np.sqrt((1 - constants.weight) * scene.echo_gain[group] + TINY)
    rows = rows_scaled(rows, row_scale)
    costs = _costs(constants, rows)
    assigned = assign_subcarriers(costs[0], costs[1], capacity)
    own, mixing = _own_rows(rows, assigned, users > constants.subcarriers)
    pairs, unit = _pairs(own, users, constants.weight)
    surplus, power = _market(constants, pairs, unit, assigned)

    mix = full((len(own), 1, 2), nothing)
    for user in range(users):
        (group, place), z = divmod(user, WIDTH), pairs[user].z
        delta = _qos_price(pairs[user], surplus)[1]
        size = 1 / (delta + math.sqrt(abs2(z)))
        mix[group, 0, 0] = with_lane(mix[group, 0, 0], place, complex(delta * size))
        mix[group, 0, 1] = with_lane(mix[group, 0, 1], place, np.conj(z) * size)
    matched = product(mix, own)
    beams, lengths = adjoint(matched), row_power(matched)
    heard = product(own, beams)

    precoder = full((groups, chains, receivers), nothing)
    gradient = full((groups, receivers, receivers), nothing)
    received_price = full((groups, receivers), nothing.real)
    for user, subcarrier in enumerate(assigned):
        if subcarrier < 0:
            continue
        (group, place), (to, slot) = divmod(user, WIDTH), divmod(subcarrier, WIDTH)
        qos_price = _qos_price(pairs[user], surplus)[0]
        scale = math.sqrt((power[user] + TINY) / (lane(lengths[group, 0], place) + TINY))
        for chain in range(chains):
            entry = scale * lane(beams[group, chain, 0], place)
            precoder[to, chain, user + 1] = with_lane(nothing, slot, entry)
        by_user = 2 * scale * (constants.weight + qos_price) * heard[group, 0, 0]
        by_target = 2 * scale * heard[group, 1, 0]
        for j in range(receivers):
            both = by_user * np.conj(mixing[group, 0, j]) + by_target * np.conj(mixing[group, 1, j])
            gradient[to, j, user + 1] = with_lane(nothing, slot, lane(both, place))
        received_price[to, user] = with_lane(nothing.real, slot, qos_price)
    point = sent(scene, aperture, rows_scaled(precoder, whitening))
    return Priced(point, rows_scaled(gradient, row_scale), unit * (1 + surplus), received_price)
