"""The digital ceiling: a utility that no transmitter with this aperture and power can exceed."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.system import System
from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.utility import Sinr

_TANGENT_ROUNDS = 60


def top_eigenvalue(first: Tensor, second: Tensor, cross: Tensor) -> Tensor:
    """λ_max(xxᴴ + yyᴴ) from ‖x‖², ‖y‖² and |xᴴy|²."""
    return (first + second + ((first - second) ** 2 + 4 * cross + TINY).sqrt()) / 2


def digital_ceiling(
    gains: Complex[Tensor, "realisation subcarrier receiver element"],
    echo_gain: Float[Tensor, "realisation subcarrier target"],
    objective: Objective,
    system: System,
    power: float,
) -> Float[Tensor, "realisation"]:
    """An upper bound on the utility, eq. (13a), of every design that radiates this power.

    It ignores interference, QoS and the limits of the elements, and it does not bound the
    barrier term. For the `sinr` utility it is P · max λ_max(ξ g gᴴ + (1 - ξ) Σ ρ g_r g_rᴴ) over
    subcarriers and users, which a digital array attains with a single beam. With several antennas,
    g gᴴ is summed over them, and each stream counts as if it were its user's only one.

    A concave utility lies below its tangents, so that formula, weighted by the slopes at any
    SINRs, bounds it too. A damped power iteration looks for the tangents that bound it best.
    """
    function, radar_weight = objective.function, 1 - objective.weight
    user_weights = 1.0 if objective.user_weights is None else objective.user_weights
    weight = objective.weight * echo_gain.new_tensor(user_weights).view(-1, 1)
    antennas, streams = system.user_antennas, system.streams_per_user
    gram = _pair_grams(gains, echo_gain, antennas) * power
    # Each user has one beam: a mixture of its own channel and the targets', in phase with it.
    phases = torch.polar(torch.ones_like(gram[..., 0].real), gram[..., 0].angle())
    mixture = phases * (gram.diagonal(0, -2, -1).real + TINY).rsqrt()
    ceiling = torch.full_like(echo_gain[:, 0, 0], torch.inf)
    for _ in range(1 if isinstance(function, Sinr) else _TANGENT_ROUNDS):
        heard = (gram * mixture[..., None, :]).sum(-1)
        scale = (streams * _total((mixture.conj() * heard).real) + TINY).rsqrt()
        mixture, heard = mixture * scale, heard * scale
        own, echoes = abs2(heard[..., :antennas]), abs2(heard[..., antennas:])
        sinr, snr = own.sum(-1, keepdim=True), streams * echoes.sum(2, keepdim=True)
        user_slope, radar_slope = weight * function.slope(sinr), radar_weight * function.slope(snr)
        intercept = streams * _total(weight * function.value(sinr) - user_slope * sinr)
        intercept += _total(radar_weight * function.value(snr) - radar_slope * snr)
        slopes = torch.cat([user_slope.expand_as(own), radar_slope.expand_as(echoes)], -1)
        top = _top(gram, slopes).amax((1, 2))[:, None, None, None]
        ceiling = torch.minimum(ceiling, (intercept + top).flatten())
        mixture = mixture + slopes * heard / (top + TINY)
    return ceiling


def _pair_grams(gains: Tensor, echo_gain: Tensor, antennas: int) -> Tensor:
    """For each user, the Gram matrix of its antennas' channels and the targets' √ρ g_r."""
    rows = gains.shape[2] - echo_gain.shape[2]
    own = gains[:, :, :rows].unflatten(2, (-1, antennas))
    targets = gains[:, :, rows:] * echo_gain.sqrt()[..., None]
    overlap = (gains[:, :, :rows] @ targets.mH).unflatten(2, (-1, antennas))
    among = (targets @ targets.mH)[:, :, None].expand(-1, -1, own.shape[2], -1, -1)
    return torch.cat(
        [torch.cat([own @ own.mH, overlap], -1), torch.cat([overlap.mH, among], -1)], -2
    )


def _top(gram: Tensor, slopes: Tensor) -> Tensor:
    root = slopes.sqrt()
    weighted = gram * root[..., None] * root[..., None, :]
    if gram.shape[-1] > 2:
        return torch.linalg.eigvalsh(weighted)[..., -1]
    size = weighted.diagonal(0, -2, -1).real.sum(-1) + TINY  # Squares could overflow.
    unit = weighted / size[..., None, None]
    return size * top_eigenvalue(unit[..., 0, 0].real, unit[..., 1, 1].real, abs2(unit[..., 0, 1]))


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3), keepdim=True)
