"""Linear precoders. Each returns whitened beams, for `Point.sending`, radar columns first."""

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2, solve_positive
from unfolded_isac.hardware.feeds.base import Aperture
from unfolded_isac.problem.problem import Problem

Beams = Complex[Tensor, "realisation subcarrier chain column"]

START_RADAR_SHARE = 0.05
"""Not zero, because a zero column has zero gradient for ever."""
RIDGE = 1e-6
"""Keeps an inverse finite in single precision when channels are parallel, as a share of gain."""


def regularised_inverse(channel: Tensor, ridge: Tensor | float) -> Tensor:
    """Uᴴ (UUᴴ + ridge · I)⁻¹ for the rows U of `channel`."""
    if channel.shape[-2] > 2 * (chains := channel.shape[-1]):  # The same, by a smaller inverse.
        scaled = channel.mH / (ridge + RIDGE * abs2(channel).sum(-1) + TINY**0.5)[..., None, :]
        identity = torch.eye(chains, dtype=channel.dtype.to_real(), device=channel.device)
        return solve_positive(identity + scaled @ channel, scaled)
    gram = channel @ channel.mH
    diagonal = ridge + RIDGE * gram.diagonal(0, -2, -1).real + TINY**0.5
    identity = torch.eye(gram.shape[-1], dtype=diagonal.dtype, device=diagonal.device)
    return solve_positive(gram + identity * diagonal[..., None], channel).mH


def first_streams(problem: Problem, aperture: Aperture) -> Tensor:
    """The whitened channel of each stream, before there are beams to choose its filter for."""
    antennas = aperture.whitened[:, :, problem.users]
    return problem._receivers.coordinated(antennas, _ridge(problem)).applied(antennas)


def _ridge(problem: Problem) -> float:
    """The noise over the power of one beam."""
    return problem.system.num_subcarriers * problem.num_users / problem.power


def regularised_zero_forcing(
    problem: Problem, aperture: Aperture, amplitudes: Tensor | None = None
) -> Beams:
    """The start: equal power on every user beam, and a weak matched radar beam.

    With `amplitudes`, a user's beam and its claim on the others are both so much weaker.
    """
    ridge = _ridge(problem)
    channel, radar = first_streams(problem, aperture), aperture.whitened[:, :, problem.targets]
    if amplitudes is None:
        users = _unit_columns(regularised_inverse(channel, ridge))
    else:
        users = _unit_columns(regularised_inverse(channel * amplitudes[..., None], ridge))
        users = users * amplitudes[:, :, None]
    return _shared(radar.mH, users, START_RADAR_SHARE)


def maximum_ratio(problem: Problem, aperture: Aperture, radar_share: Tensor) -> Beams:
    """Every beam matched to its receiver, with power in proportion to its gain."""
    users, radar = (aperture.whitened[:, :, x] for x in (problem.users, problem.targets))
    return _shared(radar.mH, problem._receivers.strongest(users).applied(users).mH, radar_share)


def zero_forcing(problem: Problem, aperture: Aperture, radar_share: Tensor) -> Beams:
    """Equal-power beams that no other user hears. Radar gets the users' null space, if any."""
    channel = aperture.whitened
    users, target = channel[:, :, problem.users], channel[:, :, problem.targets].mH
    inverse = regularised_inverse(users, 0.0)
    has_null_space = users.shape[-1] > users.shape[-2]
    radar = (target - inverse @ (users @ target)) * has_null_space
    beams = inverse if problem.system.user_antennas == 1 else _block_diagonal(problem, users)
    return _shared(radar, _unit_columns(beams), radar_share)


def _block_diagonal(problem: Problem, antennas: Tensor) -> Beams:
    """Each user's strongest directions, of those that no antenna of another user hears.

    After Spencer, Swindlehurst and Haardt, "Zero-forcing methods for downlink spatial multiplexing
    in multiuser MIMO channels".
    """
    users, free = antennas.split(problem.system.user_antennas, 2), []
    for number, own in enumerate(users):
        if others := [*users[:number], *users[number + 1 :]]:
            rows = torch.cat(others, 2)
            own = own - own @ regularised_inverse(rows, 0.0) @ rows
        free.append(own)
    rows = torch.cat(free, 2)
    return problem._receivers.strongest(rows).applied(rows).mH


def _unit_columns(beams: Beams) -> Beams:
    return beams * (abs2(beams).sum(2, keepdim=True) + TINY).rsqrt()


def _shared(radar: Beams, users: Beams, radar_share: Tensor | float) -> Beams:
    def with_power(beams: Beams, power: Tensor | float) -> Beams:
        return beams * power**0.5 * (abs2(beams).sum((1, 2, 3), keepdim=True) + TINY**0.5).rsqrt()

    return torch.cat([with_power(radar, radar_share), with_power(users, 1 - radar_share)], -1)
