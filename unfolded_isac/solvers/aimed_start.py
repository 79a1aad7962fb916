"""A start in closed form: the elements imitate the best beams of a fully digital array."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements import Parameters
from unfolded_isac.problem.ceiling import pair_products, top_eigenvalue
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Aperture
from unfolded_isac.problem.problem import Problem

ROTATIONS = 16
"""Common phases tried on each microstrip. The precoder undoes the one that is chosen."""
TIE_BREAK = 1e-5
"""Opposite rotations can match equally well. The earlier one wins, whatever the rounding."""
USER_TRACE = 1e-6
"""The least share of the user in a beam, so that it exists when the two are orthogonal."""


@torch.no_grad()
def aimed_starts(problem: Problem, count: int) -> Aperture | None:
    """Apertures for `problem.repeated(count)`, aimed at its best (subcarrier, user) pairs.

    `count` is at most the number of pairs. None if the element model cannot aim.
    """
    wanted, subcarrier = _digital_beams(problem, count)
    frequency = problem.frequencies[subcarrier][:, None, None, None]
    turns = torch.arange(ROTATIONS).to(problem.frequencies)
    rotation = torch.polar(torch.ones_like(turns), turns * (2 * math.pi / ROTATIONS))[:, None]
    peak = abs2(wanted).amax(-1, keepdim=True)
    wanted = (wanted * (peak + TINY).rsqrt())[:, :, None]
    candidates = problem.hardware.aim(wanted * rotation, frequency)
    if candidates is None:
        return None
    weights = problem.hardware.response(candidates, frequency)
    radiated = (problem.waveguide_gain[subcarrier][:, :, None] * abs2(weights)).sum(-1)
    match = abs2((wanted.conj() * weights).sum(-1)) / (radiated + TINY)
    return Aperture(problem.repeated(count), _chosen(candidates, match * (1 - TIE_BREAK * turns)))


def _digital_beams(
    problem: Problem, count: int
) -> tuple[Complex[Tensor, "candidate chain position"], Tensor]:
    """The eigenvectors behind the digital ceiling, as element weights, and their subcarriers."""
    weight, coupling = problem.objective.weight, problem.coupling
    echo = (1 - weight) * problem.echo_gain[..., None]
    user_gain, target_gain, overlap = pair_products(coupling.flatten(-2))
    top = top_eigenvalue(weight * user_gain, echo * target_gain, weight * echo * abs2(overlap))
    user_share = (top - echo * target_gain).clamp_min(0) + USER_TRACE * top + TINY
    target_share = echo * overlap
    size = user_share + target_share.abs()

    # With ξ = 0 all users of a subcarrier tie, and rounding must not order them.
    rank = top + USER_TRACE * user_gain
    pair = rank.flatten(1).sort(dim=1, descending=True, stable=True).indices[:, :count].flatten()
    row = torch.arange(len(problem), device=pair.device).repeat_interleave(count)
    subcarrier, user = pair // problem.num_users, pair % problem.num_users

    def part(share: Tensor, receiver: Tensor | int) -> Tensor:
        scale = (share / size)[row, subcarrier, user]
        return scale[:, None, None] * coupling[row, subcarrier, receiver].conj()

    return part(user_share, user) + part(target_share, -1), subcarrier


def _chosen(candidates: Parameters, match: Float[Tensor, "candidate chain rotation"]) -> Parameters:
    best = match.argmax(-1)[..., None, None]
    return tuple(values.take_along_dim(best, 2).flatten(1) for values in candidates)
