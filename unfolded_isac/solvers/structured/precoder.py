"""The precoder for an aperture: directions from the quadratic model, then powers."""

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Aperture, Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.precoders import Beams
from unfolded_isac.solvers.structured.prices import SMALL, Priced
from unfolded_isac.solvers.structured.steps import Steps

PRICE_ROUNDS = 2
"""How often each power step corrects the price of power, to spend the budget."""
POWER_FLOOR = 1e-5
"""The beams together keep this share of the power, so that each can come back."""
GOODWILL = 0.02
"""QoS is met even at a loss, if that costs less than this share of the power or the utility."""


def refitted(state: Priced, aperture: Aperture, steps: Steps) -> tuple[Point, Tensor]:
    """The next point and QoS prices, on an aperture that may have moved.

    The old prices meet the new channel, so the interference that the move caused never counts.
    A WMMSE step alone would crawl at high SNR, where it can hardly change a beam's power.
    """
    beams = _best_beams(state, aperture)
    length = abs2(beams).sum(2) + TINY
    beams = beams * length.rsqrt()[:, :, None]
    gain, problem = abs2(aperture.whitened @ beams), aperture.problem
    first = _budgeted(problem, length)
    power, qos_price = _power_step(state.point, gain, first, state.qos_price, steps)
    power = _budgeted(problem, power * _soft_ratio(power, first, steps.haste) ** 2)
    power, qos_price = _power_step(state.point, gain, power, qos_price, steps)
    qos_price = qos_price * _soft_ratio(state.qos_price, qos_price, steps.patience)
    return aperture.fed(beams * power.sqrt()[:, :, None]), qos_price


def _soft_ratio(top: Tensor, bottom: Tensor, strength: Tensor) -> Tensor:
    """Near (top / bottom) to the power strength / (1 + strength), but never far from 1."""
    lean = strength / (1 + strength) * (top - bottom) / (top + bottom + TINY)
    return (1 + lean) / (1 - lean)


def _best_beams(state: Priced, aperture: Aperture) -> Beams:
    """(I + UᴴAU)⁻¹ Uᴴ T, by the smaller of two equal inverses."""
    root = (state.curvature + TINY).sqrt()[..., None]
    rows, goal = aperture.whitened * root, state.target / root
    receivers, chains = rows.shape[-2:]
    identity = torch.eye(min(receivers, chains), dtype=root.dtype, device=root.device)
    if receivers <= chains:
        return rows.mH @ torch.linalg.solve_ex(identity + rows @ rows.mH, goal)[0]
    return torch.linalg.solve_ex(identity + rows.mH @ rows, rows.mH @ goal)[0]


def _budgeted(problem: Problem, power: Tensor) -> Float[Tensor, "realisation subcarrier column"]:
    share = power / (power.sum((1, 2), keepdim=True) + TINY) + POWER_FLOOR / power[0].numel()
    return problem.power * share


def _power_step(
    point: Point, gain: Tensor, power: Tensor, qos_price: Tensor, steps: Steps
) -> tuple[Tensor, Tensor]:
    """Multiply each beam's power by what it earns over what it costs.

    `gain` is [realisation, subcarrier, receiver, column], for beams of unit power. The QoS prices
    are those that hold after the step: the barrier is too steep for those that held before it.
    """
    problem, objective = point.problem, point.problem.objective
    leak, echo = gain[:, :, :-1] * (1 - point.wanted_mask), gain[:, :, -1]
    disturbance = (leak * power[:, :, None]).sum(-1) + 1
    reach = gain[:, :, :-1, 1:].diagonal(0, -2, -1) / disturbance
    sinr, snr = reach * power[..., 1:], problem.echo_gain * (echo * power).sum(-1)
    slope = objective.weight * objective.function.slope(sinr)
    radar_slope = (1 - objective.weight) * objective.function.slope(snr)
    harm = (slope + qos_price[:, None]) * sinr / disturbance
    power_price = (harm.sum((1, 2)) + (radar_slope * snr).sum(1)) / problem.power + SMALL
    leak_price = (harm[..., None] * leak).sum(2)
    earned = (radar_slope * problem.echo_gain)[..., None] * echo + _with_radar(slope * reach)

    level, weight = _soft_barrier(problem, sinr.sum(1), steps)
    goodwill = GOODWILL * problem.power * power_price[:, None] / problem.min_sinr
    highest = torch.maximum(weight / objective.barrier_floor, goodwill * (weight > 0))
    for _ in range(PRICE_ROUNDS):
        per_earning = power / (power_price[:, None, None] + leak_price)
        # After the step, a user's margin is base + growth · its price.
        base = (per_earning[..., 1:] * earned[..., 1:] * reach).sum(1) - level
        growth = (per_earning[..., 1:] * reach * reach).sum(1) + SMALL
        qos_price = _barrier_price(base, growth, weight, objective.barrier_floor).minimum(highest)
        wanted = per_earning * (earned + _with_radar(qos_price[:, None] * reach))
        power_price = power_price * wanted.sum((1, 2)) / problem.power + SMALL
    return _budgeted(problem, wanted), qos_price


def _with_radar(users: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(users[..., :1]), users], -1)


def _soft_barrier(problem: Problem, total: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
    """The QoS level and the barrier's weight, which are the objective's at a softness of 0.

    At 1 the level is 0, and the weight of a user in need is high. Every user is then heard
    before the elements settle.
    """
    level, softness = problem.min_sinr, steps.softness
    heavier = (steps.need * level.sqrt()).clamp_min(1) ** softness - 1
    weight = problem.objective.barrier_weight * (1 + heavier * level / (level + total))
    return level * (1 - softness), weight


def _barrier_price(base: Tensor, growth: Tensor, weight: Tensor, floor: float) -> Tensor:
    """The price at which price · margin = weight, or the margin is `floor` if that is higher."""
    size = base.abs() + (base * base + 4 * growth * weight + TINY).sqrt()
    price = torch.where(base > 0, 2 * weight / size, size / (2 * growth))
    return price.maximum((floor - base) / growth)
