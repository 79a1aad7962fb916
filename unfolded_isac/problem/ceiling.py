"""The digital ceiling: a utility that no transmitter with this aperture and power can exceed."""

from typing import TYPE_CHECKING

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.utility import Sinr

if TYPE_CHECKING:
    from unfolded_isac.problem.problem import Problem

_TANGENT_ROUNDS = 60


def pair_products(channel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """‖user‖², ‖target‖² and target · userᴴ, for rows [..., receiver, :] with the target last."""
    norms = abs2(channel).sum(-1)
    overlap = (channel[..., -1:, :] * channel[..., :-1, :].conj()).sum(-1)
    return norms[..., :-1], norms[..., -1:], overlap


def top_eigenvalue(first: Tensor, second: Tensor, cross: Tensor) -> Tensor:
    """λ_max(xxᴴ + yyᴴ) from ‖x‖², ‖y‖² and |xᴴy|²."""
    return (first + second + ((first - second) ** 2 + 4 * cross + TINY).sqrt()) / 2


@torch.no_grad()
def digital_ceiling(problem: "Problem") -> Float[Tensor, "realisation"]:
    """An upper bound on the utility, eq. (13a), of every design within the power budget.

    It ignores interference, QoS and the limits of the elements, and it does not bound the
    barrier term. For the `sinr` utility it is P · max λ_max(ξ g gᴴ + (1 - ξ) ρ g_r g_rᴴ) over
    subcarriers and users, which a digital array attains with a single beam.

    A concave utility lies below its tangents, so that formula, weighted by the slopes at any
    SINRs, bounds it too. A damped power iteration looks for the tangents that bound it best.
    """
    weight, function = problem.objective.weight, problem.objective.function
    user_gain, target_gain, overlap = pair_products(problem.gains)
    echo = problem.echo_gain[..., None]
    radar_gain, cross = echo * target_gain, echo.sqrt() * overlap.abs()
    # Each beam is a·user + b·target, with the phases aligned so that a and b are real.
    a, b = (user_gain + TINY).rsqrt(), (radar_gain + TINY).rsqrt().expand_as(user_gain)
    ceiling = torch.full_like(user_gain[:, 0, 0], torch.inf)
    for _ in range(1 if isinstance(function, Sinr) else _TANGENT_ROUNDS):
        at_user, at_radar = a * user_gain + b * cross, a * cross + b * radar_gain
        scale = (problem.power / (_total(a * at_user + b * at_radar) + TINY)).sqrt()
        a, b, at_user, at_radar = a * scale, b * scale, at_user * scale, at_radar * scale
        sinr, snr = at_user**2, (at_radar**2).sum(-1, keepdim=True)
        user_slope, radar_slope = weight * function.slope(sinr), (1 - weight) * function.slope(snr)
        intercept = _total(weight * function.value(sinr) - user_slope * sinr)
        intercept += _total((1 - weight) * function.value(snr) - radar_slope * snr)
        top = top_eigenvalue(
            user_slope * user_gain, radar_slope * radar_gain, user_slope * radar_slope * cross**2
        ).amax((1, 2), keepdim=True)
        ceiling = torch.minimum(ceiling, (intercept + problem.power * top).flatten())
        a, b = a + user_slope * at_user / (top + TINY), b + radar_slope * at_radar / (top + TINY)
    return ceiling


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)
