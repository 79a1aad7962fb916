"""The precoder for an aperture: directions from the quadratic model, then powers."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.aperture import Aperture
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.precoders import Beams
from unfolded_isac.solvers.structured.prices import SMALL, Priced, position_earning
from unfolded_isac.solvers.structured.steps import Steps

PRICE_ROUNDS = 2
"""How often each power step corrects the price of power, to spend the budget."""
POWER_FLOOR = 1e-5
"""The beams together keep this share of the power, so that each can come back."""
LEAST_FEED_PRICE = 1e-2
GOODWILL = 0.05
"""QoS is met even at a loss, if that costs less than this share of the power or the utility."""


class _Reach(NamedTuple):
    """What beams of unit power do. Each is [realisation, subcarrier, (receiver,) column]."""

    signal: Tensor
    leak: Tensor
    echo: Tensor
    locating: Tensor | float
    """What the position term gains."""


def refitted(
    state: Priced, aperture: Aperture, steps: Steps
) -> tuple[Point, Tensor, Tensor | None]:
    """The next point, QoS prices and feed prices, on an aperture that may have moved.

    The old prices meet the new channel, so the interference that the move caused never counts.
    A WMMSE step alone would crawl at high SNR, where it can hardly change a beam's power.
    """
    beams = _best_beams(state, aperture)
    length = abs2(beams).sum(2) + TINY
    beams = beams * length.rsqrt()[:, :, None]
    reach, problem = _reach(state.point, aperture, beams), aperture.problem
    first = _budgeted(problem, length)
    power, qos_price = _power_step(state.point, reach, first, state.qos_price, steps)
    power = _budgeted(problem, power * _soft_ratio(power, first, steps.haste) ** 2)
    power, qos_price = _power_step(state.point, reach, power, qos_price, steps)
    qos_price = qos_price * _soft_ratio(state.qos_price, qos_price, steps.patience)
    point = Point.sending(aperture, beams * power.sqrt()[:, :, None])
    imbalance = problem.budget.imbalance(point.chain_spending)
    if imbalance is None or aperture.feed_prices is None:
        return point, qos_price, None
    # A feed's power falls as the square of its price. Scaling each feed would fill in the nulls.
    prices = (imbalance.clamp(0.25, 4).sqrt() * aperture.feed_prices).clamp_min(LEAST_FEED_PRICE)
    return point, qos_price, prices / prices.mean(1, keepdim=True)


def _reach(point: Point, aperture: Aperture, beams: Beams) -> _Reach:
    problem, heard = aperture.problem, aperture.whitened @ beams
    gain, users = abs2(heard), problem.num_users
    leak = gain[:, :, :users]
    if problem.heeded:
        leak = leak + aperture.whitened_stray @ abs2(beams)
    weight = problem.objective.position_weight
    return _Reach(
        gain[:, :, :users, -users:].diagonal(0, -2, -1),
        leak * (1 - point.wanted_mask),
        problem.echo_gain[..., None] * gain[:, :, problem.targets],
        weight and weight * point.fisher.worth(heard[:, :, users:]),
    )


def _soft_ratio(top: Tensor, bottom: Tensor, strength: Tensor) -> Tensor:
    """Near (top / bottom) to the power strength / (1 + strength), but never far from 1."""
    lean = strength / (1 + strength) * (top - bottom) / (top + bottom + TINY)
    return (1 + lean) / (1 - lean)


def _best_beams(state: Priced, aperture: Aperture) -> Beams:
    """(D + UᴴAU)⁻¹ Uᴴ T. D is I, and the cost of what errors let through to the users."""
    root, problem = (state.curvature + TINY).sqrt()[..., None], aperture.problem
    rows, goal = aperture.whitened * root, state.target / root
    if not problem.heeded:
        return _ridge_fit(rows, goal)
    stray = (state.curvature[:, :, problem.users, None] * aperture.whitened_stray).sum(2)
    scale = (1 + stray).rsqrt()
    return _ridge_fit(rows * scale[:, :, None], goal) * scale[..., None]


def _ridge_fit(rows: Tensor, goal: Tensor) -> Beams:
    """(I + RᴴR)⁻¹ Rᴴ G, by the smaller of two equal inverses."""
    receivers, chains = rows.shape[-2:]
    identity = torch.eye(min(receivers, chains), dtype=rows.dtype.to_real(), device=rows.device)
    if receivers <= chains:
        return rows.mH @ torch.linalg.solve_ex(identity + rows @ rows.mH, goal)[0]
    return torch.linalg.solve_ex(identity + rows.mH @ rows, rows.mH @ goal)[0]


def _budgeted(problem: Problem, power: Tensor) -> Float[Tensor, "realisation subcarrier column"]:
    share = power / (power.sum((1, 2), keepdim=True) + TINY) + POWER_FLOOR / power[0].numel()
    return problem.power * share


def _power_step(
    point: Point, beams: _Reach, power: Tensor, qos_price: Tensor, steps: Steps
) -> tuple[Tensor, Tensor]:
    """Multiply each beam's power by what it earns over what it costs.

    The QoS prices are those that hold after the step: the barrier is too steep for those that held
    before it.
    """
    problem, objective = point.problem, point.problem.objective
    own = slice(problem.system.num_targets, None)
    disturbance = (beams.leak * power[:, :, None]).sum(-1) + 1
    reach = beams.signal / disturbance
    sinr, snr = reach * power[..., own], (beams.echo * power[:, :, None]).sum(-1)
    slope = objective.weight * objective.function.slope(sinr)
    radar_slope = (1 - objective.weight) * objective.function.slope(snr)
    harm = (slope + qos_price[:, None, problem.users]) * sinr / disturbance
    gained = harm.sum((1, 2)) + (radar_slope * snr).sum((1, 2)) + position_earning(problem)
    totals = sinr.sum(1)
    if problem.has_floors:
        totals = torch.cat([totals, snr.sum(1)], 1)
        gained = gained + (qos_price * totals)[:, problem.targets].sum(1)
    power_price = gained / problem.power + SMALL
    leak_price = (harm[..., None] * beams.leak).sum(2)
    earned = (radar_slope[..., None] * beams.echo).sum(2) + _with_radar(problem, slope * reach)
    earned = earned + beams.locating

    level, weight = _soft_barrier(point, totals, steps)
    goodwill = GOODWILL * problem.power * power_price[:, None] / problem.levels
    highest = torch.maximum(weight / objective.barrier_floor, goodwill * (weight > 0))

    def price(rows: slice, base: Tensor, growth: Tensor) -> Tensor:
        """After the step, a total is base + growth · its price."""
        margin = base - level[..., rows]
        found = _barrier_price(margin, growth + SMALL, weight[:, rows], objective.barrier_floor)
        return found.minimum(highest[:, rows])

    floor_price = qos_price[:, problem.targets]
    for _ in range(PRICE_ROUNDS):
        per_earning, worth = power / (power_price[:, None, None] + leak_price), earned
        if problem.has_floors:
            worth = earned + (floor_price[:, None, :, None] * beams.echo).sum(2)
        gain = per_earning[..., own] * reach
        user_price = price(problem.users, (gain * worth[..., own]).sum(1), (gain * reach).sum(1))
        worth = worth + _with_radar(problem, user_price[:, None] * reach)
        if problem.has_floors:
            gain = per_earning[:, :, None] * beams.echo
            # Targets share beams, so each price moves as if the others moved with it.
            growth = (gain * beams.echo.sum(2, keepdim=True)).sum((1, 3))
            base = (gain * worth[:, :, None]).sum((1, 3)) - growth * floor_price
            floor_price, before = price(problem.targets, base, growth), floor_price
            change = ((floor_price - before)[:, None, :, None] * beams.echo).sum(2)
            worth = (worth + change).clamp_min(0)
        wanted = per_earning * worth
        power_price = power_price * wanted.sum((1, 2)) / problem.power + SMALL
    prices = torch.cat([user_price, floor_price], 1) if problem.has_floors else user_price
    return _budgeted(problem, wanted), prices


def _with_radar(problem: Problem, users: Tensor) -> Tensor:
    return torch.cat([users.new_zeros(*users.shape[:2], problem.system.num_targets), users], -1)


def _soft_barrier(point: Point, totals: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
    """The QoS level and the barrier's weight, which are the objective's at a softness of 0.

    At 1 the level is 0, and the weight of a user in need is high. Every user is then heard
    before the elements settle.
    """
    problem, softness = point.problem, steps.softness
    heavier = (steps.need * problem.levels.sqrt()).clamp_min(1) ** softness - 1
    need = problem.levels / (problem.levels + totals)
    return point.levels * (1 - softness), problem.objective.barrier_weight * (1 + heavier * need)


def _barrier_price(base: Tensor, growth: Tensor, weight: Tensor, floor: float) -> Tensor:
    """The price at which price · margin = weight, or the margin is `floor` if that is higher."""
    size = base.abs() + (base * base + 4 * growth * weight + TINY).sqrt()
    price = torch.where(base > 0, 2 * weight / size, size / (2 * growth))
    return price.maximum((floor - base) / growth)
