"""The precoder for an aperture: directions from the surrogate, then powers and prices."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, abs2, soft_ratio, solve_positive
from unfolded_isac.hardware.feeds.base import Aperture, Precoder
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.signal import Allocation, BeamGains, ByColumn, total
from unfolded_isac.problem.terms.constraint import PowerStep
from unfolded_isac.structured.steps import Steps
from unfolded_isac.structured.surrogate import Prices, Surrogate, lagrangian

PRICE_ROUNDS = 2
"""How often each power step corrects the price of power, to spend the budget."""
POWER_FLOOR = 1e-5
"""The beams together keep this share of the power, so that each can come back."""
LEAST_FEED_PRICE = 1e-2


def refitted(state: Surrogate, aperture: Aperture, steps: Steps) -> Surrogate:
    """The state with a new precoder and new prices, on an aperture that may have moved.

    The old surrogate meets the new channel, so the interference that the move caused never counts.
    A WMMSE step alone would crawl at high SNR, where it can hardly change a beam's power.
    """
    formulation, problem = state.point.formulation, state.point.problem
    beams, lengths = _best_beams(state, aperture)
    unit = Point(formulation, aperture, beams * aperture.whitening[..., None])
    gains = BeamGains(state.point.signal, unit.signal)

    first = _budgeted(problem, lengths)
    power, prices = _power_step(formulation, Allocation(gains, first), state.prices, steps)
    power = _budgeted(problem, power * soft_ratio(power, first, steps.over_relaxation) ** 2)
    power, prices = _power_step(formulation, Allocation(gains, power), prices, steps)
    limits = zip(formulation.terms.constraints, state.prices, prices, strict=True)
    prices = tuple(x.damped(old, new, steps.price_damping) for x, old, new in limits)

    point = unit.allocated(power)
    return replace(state, point=point, prices=prices, feed_prices=_feed_prices(state, point))


def _best_beams(state: Surrogate, aperture: Aperture) -> tuple[Precoder, ByColumn]:
    """Eq. (9), as beams that each cost one unit of power, and the power that each had."""
    root = (state.curvature + TINY).sqrt()[..., None]
    discount = 1.0 if state.feed_prices is None else state.feed_prices[:, None].rsqrt()
    shrinkage = aperture.error_shrinkage(state.curvature[:, :, state.point.problem.users])
    rows = aperture.whitened * root * (shrinkage * discount)[:, :, None]
    beams = _ridge_fit(rows, state.target / root) * shrinkage[..., None]
    lengths = abs2(beams).sum(2) + TINY
    # A beam that no term wants stays short. At full length, its noise would disturb the users.
    beams = beams * (lengths + state.rounding).rsqrt()[:, :, None]
    return (beams if isinstance(discount, float) else beams * discount[..., None]), lengths


def _ridge_fit(rows: Tensor, goal: Tensor) -> Precoder:
    """(I + RᴴR)⁻¹ Rᴴ G, by the smaller of two equal inverses."""
    receivers, chains = rows.shape[-2:]
    identity = torch.eye(min(receivers, chains), dtype=rows.dtype.to_real(), device=rows.device)
    if receivers <= chains:
        return rows.mH @ solve_positive(identity + rows @ rows.mH, goal)
    return solve_positive(identity + rows.mH @ rows, rows.mH @ goal)


def _budgeted(problem: Problem, power: ByColumn) -> ByColumn:
    share = power / (power.sum((1, 2), keepdim=True) + TINY) + POWER_FLOOR / power[0].numel()
    return problem.power * share


def _power_step(
    formulation: Formulation, allocation: Allocation, prices: Prices, steps: Steps
) -> tuple[ByColumn, Prices]:
    """Eq. (10): each beam's power is multiplied by what it gains over what it costs.

    The constraints' prices are those that hold after the step: a barrier is too steep for those
    that held before it.
    """
    problem, terms = formulation.problem, formulation.terms
    marginals = [term.marginal(allocation) for term in lagrangian(terms, prices)]
    power_slope = total(x.power_slope for x in marginals).clamp_min(0)[:, None]
    power_price = power_slope[..., None] / problem.power + SMALL
    loss, gains = total(x.loss for x in marginals), [x.gain for x in marginals]
    first, found = len(terms.rewards), list(prices)
    reward_slope = total(
        [x.power_slope for x in marginals[:first]] or [0 * power_slope[:, 0]]
    ).abs()[:, None]
    for _ in range(PRICE_ROUNDS):
        step = allocation.power / (power_price + loss)
        for place, constraint in enumerate(terms.constraints):
            others = total(gains[: first + place] + gains[first + place + 1 :] or [0 * step])
            coming = PowerStep(allocation, step, others, power_slope, reward_slope)
            found[place], gains[first + place] = constraint.stepped_multipliers(
                coming, found[place], steps
            )
        wanted = step * total(gains)
        power_price = power_price * wanted.sum((1, 2), keepdim=True) / problem.power + SMALL
    return _budgeted(problem, wanted), tuple(found)


def _feed_prices(state: Surrogate, point: Point) -> Tensor | None:
    """Eq. (12). Scaling each feed to its share instead would fill in the nulls."""
    imbalance = point.formulation.budget.imbalance(point.chain_spending)
    if imbalance is None or state.feed_prices is None:
        return None
    prices = (imbalance.clamp(0.25, 4).sqrt() * state.feed_prices).clamp_min(LEAST_FEED_PRICE)
    return prices / prices.mean(1, keepdim=True)
