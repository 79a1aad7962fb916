"""The precoder for an aperture: directions from the model, then powers and multipliers."""

from typing import NamedTuple

from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, abs2, soft_ratio
from unfolded_isac.hardware.feeds.base import Aperture, Precoder
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.signal import Allocation, BeamGains, ByColumn, total
from unfolded_isac.problem.terms.constraint import PowerStep
from unfolded_isac.solvers.quadratic import Multipliers, Quadratic, lagrangian, model_at

MULTIPLIER_ROUNDS = 2
"""How often each power step corrects the multiplier of power, to spend the budget."""
POWER_FLOOR = 1e-5
"""The beams together keep this share of the power, so that each can come back."""
LEAST_FEED_MULTIPLIER = 1e-2


class PowerSteps(NamedTuple):
    """The settings of the power step. `Surrogate.refit` explains them."""

    over_relaxation: Tensor | float = 0.3
    damping: Tensor | float = 0.1
    softness: Tensor | float = 0.0
    soft_weight: Tensor | float = 5.0


def refitted(model: Quadratic, aperture: Aperture, steps: PowerSteps) -> Quadratic:
    """The model with a new precoder and new multipliers, on an aperture that may have moved.

    The old model meets the new channel, so the interference that the move caused never counts.
    A WMMSE step alone would crawl at high SNR, where it can hardly change a beam's power.
    """
    formulation, problem = model.point.formulation, model.point.problem
    filters = model.point._filters
    beams, lengths = _best_beams(model, filters.behind(aperture))
    unit = Point(formulation, aperture, beams * aperture.whitening[..., None], filters)
    gains = BeamGains(model.point.signal, unit.signal)

    first = _budgeted(problem, lengths)
    power, multipliers = _power_step(
        formulation, Allocation(gains, first), model.multipliers, steps
    )
    power = _budgeted(problem, power * soft_ratio(power, first, steps.over_relaxation) ** 2)
    power, multipliers = _power_step(formulation, Allocation(gains, power), multipliers, steps)
    limits = zip(formulation.terms.constraints, model.multipliers, multipliers, strict=True)
    multipliers = tuple(x.damped(old, new, steps.damping) for x, old, new in limits)

    point = unit.allocated(power)._separated()
    return model_at(point, multipliers, _feed_multipliers(model, point))


def _best_beams(model: Quadratic, aperture: Aperture) -> tuple[Precoder, ByColumn]:
    """Eq. (9), as beams that each cost one unit of power, and the power that each had."""
    discount = 1.0 if model.feed_multipliers is None else model.feed_multipliers[:, None].rsqrt()
    shrinkage = aperture.error_shrinkage(
        model.curvature[:, :, model.point.formulation.layout.users]
    )
    subbands = model.point.formulation.subbands
    beams = model.fitted(aperture.whitened * (shrinkage * discount)[:, :, None])
    beams = subbands.repeated(beams) * shrinkage[..., None]
    lengths = abs2(beams).sum(2) + TINY
    # A beam that no term wants stays short. At full length, its noise would disturb the users.
    beams = beams * (lengths + subbands.mean(model.rounding)).rsqrt()[:, :, None]
    return (beams if isinstance(discount, float) else beams * discount[..., None]), lengths


def _budgeted(problem: Problem, power: ByColumn) -> ByColumn:
    share = power / (power.sum((1, 2), keepdim=True) + TINY) + POWER_FLOOR / power[0].numel()
    return problem.power * share


def _power_step(
    formulation: Formulation, allocation: Allocation, multipliers: Multipliers, steps: PowerSteps
) -> tuple[ByColumn, Multipliers]:
    """Eq. (10): each beam's power is multiplied by what it gains over what it costs.

    The constraints' multipliers are those that hold after the step: a barrier is too steep for
    those that held before it.
    """
    problem, terms, mean = formulation.problem, formulation.terms, formulation.subbands.mean
    marginals = [term.marginal(allocation) for term in lagrangian(terms, multipliers)]
    power_slope = total(x.power_slope for x in marginals).clamp_min(0)[:, None]
    power_multiplier = power_slope[..., None] / problem.power + SMALL
    loss, gains = mean(total(x.loss for x in marginals)), [x.gain for x in marginals]
    first, found = len(terms.rewards), list(multipliers)
    reward_slope = total(
        [x.power_slope for x in marginals[:first]] or [0 * power_slope[:, 0]]
    ).abs()[:, None]
    for _ in range(MULTIPLIER_ROUNDS):
        step = allocation.power / (power_multiplier + loss)
        for place, constraint in enumerate(terms.constraints):
            others = total(gains[: first + place] + gains[first + place + 1 :] or [0 * step])
            coming = PowerStep(allocation, step, others, power_slope, reward_slope)
            found[place], gains[first + place] = constraint.stepped_multipliers(
                coming, found[place], steps
            )
        wanted = step * mean(total(gains))
        power_multiplier = (
            power_multiplier * wanted.sum((1, 2), keepdim=True) / problem.power + SMALL
        )
    return _budgeted(problem, wanted), tuple(found)


def _feed_multipliers(model: Quadratic, point: Point) -> Tensor | None:
    """Eq. (12). Scaling each feed to its share instead would fill in the nulls."""
    imbalance = point.formulation.budget.imbalance(point.chain_spending)
    if imbalance is None or model.feed_multipliers is None:
        return None
    multipliers = (imbalance.clamp(0.25, 4).sqrt() * model.feed_multipliers).clamp_min(
        LEAST_FEED_MULTIPLIER
    )
    return multipliers / multipliers.mean(1, keepdim=True)
