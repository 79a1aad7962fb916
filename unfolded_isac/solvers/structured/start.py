"""The starts: the elements imitate beams that a fully digital array could send."""

import math
from itertools import cycle, islice
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_isac.physics.elements import Parameters
from unfolded_isac.problem.ceiling import pair_products, top_eigenvalue
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Aperture, Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.precoders import regularised_zero_forcing

ROTATIONS = 16
"""Common phases tried on each microstrip. The precoder undoes the one that is chosen."""
TIE_BREAK = 1e-4
"""Of choices that are equally good, the earlier one wins, whatever the rounding."""
USER_TRACE = 1e-6
"""The least share of the user in a beam, so that it exists when the two are orthogonal."""
LEAD_ODDS = (0.2, 1.0, 50.0)
"""The aimed beam's power over that of all others: this factor times √SNR, within these limits."""
# A linear utility gains most from one strong beam, and a concave one from serving everyone.
KINDS_IF_LINEAR = ("aimed", "aimed", "spread", "aimed", "mixed", "aimed")
KINDS_IF_CONCAVE = ("mixed", "spread", "mixed", "aimed", "mixed", "spread")


class Seed(NamedTuple):
    """One start. Each microstrip aims at its `mixture` of receivers, on one subcarrier."""

    subcarrier: Int[Tensor, "*batch"]
    mixture: Complex[Tensor, "*batch receiver chain"]
    lead: Float[Tensor, "*batch column"]
    """1 for the column that gets the aimed beam, if there is one."""
    spread: Float[Tensor, "*batch element"]
    is_spread: Bool[Tensor, "*batch"]
    """Whether the elements take the paper's random start, and do not aim."""


@torch.no_grad()
def seeds(problem: Problem, count: int) -> Seed:
    """`count` starts for each realisation, of three kinds.

    An aimed start serves the target and one user on one subcarrier, the strongest pairs first.
    A mixed start serves all receivers at the band's centre, in random phases. A spread start
    tunes the elements at random over the band.
    """
    is_linear = problem.objective.function.elasticity(torch.tensor(10.0)) < 0.5
    kinds = list(islice(cycle(KINDS_IF_LINEAR if is_linear else KINDS_IF_CONCAVE), count))
    system, rows, like = problem.system, len(problem), problem.frequencies
    receivers, elements = problem.num_users + 1, system.num_elements
    numbers = torch.arange(count * receivers * problem.num_chains, device=like.device)
    phases = 2 * math.pi * problem.spread[numbers % elements] * (1 + numbers // elements)
    turns = torch.polar(torch.ones_like(phases), phases).view(count, receivers, -1)
    equal_gain = (problem.coupling_gain.sum((1, 3, 4)) + TINY).rsqrt()[..., None]
    centre = torch.full((rows,), system.num_subcarriers // 2, device=like.device)

    aimed, found = iter(_strongest_pairs(problem, kinds.count("aimed"))), []
    for number, kind in enumerate(kinds):
        if kind == "aimed":
            subcarrier, mixture, lead = next(aimed)
            mixture = mixture[..., None].expand(-1, -1, problem.num_chains)
        else:
            subcarrier, mixture = centre, turns[number] * equal_gain
            lead = like.new_zeros(rows, receivers)
        spread = (problem.spread * (1 + number) % 1).expand(rows, -1)
        is_spread = torch.full((rows,), kind == "spread", device=like.device)
        found.append((subcarrier, mixture, lead, spread, is_spread))
    return Seed(*(torch.stack(values, 1) for values in zip(*found, strict=True)))


def _strongest_pairs(problem: Problem, count: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For the best (subcarrier, user) pairs: the subcarrier, the beam's mixture, the column."""
    weight, like = problem.objective.weight, problem.frequencies
    echo = (1 - weight) * problem.echo_gain[..., None]
    user_gain, target_gain, overlap = pair_products(problem.coupling.flatten(-2))
    top = top_eigenvalue(weight * user_gain, echo * target_gain, weight * echo * abs2(overlap))
    user_share = (top - echo * target_gain).clamp_min(0) + USER_TRACE * top + TINY
    size = user_share + (echo * overlap).abs()
    user_share, target_share = user_share / size, echo * overlap / size
    rank, found = top + USER_TRACE * user_gain, []
    subcarriers, users = (torch.arange(n, device=like.device) for n in rank.shape[1:])
    for _ in range(count):
        subcarrier = rank.amax(2).argmax(1)
        is_there = (subcarriers == subcarrier[:, None])[..., None]
        is_user = users == torch.where(is_there, rank, -1).amax(1).argmax(1)[:, None]
        chosen = (is_there & is_user[:, None]).to(like.dtype)
        target = (chosen * target_share).sum((1, 2))[:, None]
        mixture = torch.cat([(chosen * user_share).sum(1).to(target.dtype), target], 1)
        lead = torch.cat([like.new_zeros(len(rank), 1), is_user.to(like.dtype)], 1)
        found.append((subcarrier, mixture, lead))
        rank = rank * (1 - chosen)
    return found


@torch.no_grad()
def start(problem: Problem, seed: Seed) -> Point:
    """The seed's aperture, under regularised zero forcing and the aimed beam."""
    parameters = problem.hardware.start(seed.spread, problem.frequencies)
    pairs = zip(parameters, _imitation(problem, seed) or parameters, strict=True)
    is_spread = seed.is_spread[:, None] > 0
    aperture = Aperture(problem, tuple(torch.where(is_spread, *pair) for pair in pairs))
    subcarriers = torch.arange(len(problem.frequencies), device=seed.lead.device)
    lead = (subcarriers == seed.subcarrier[:, None])[..., None] * seed.lead[:, None]
    beam = (aperture.whitened.conj() * seed.mixture[:, None]).sum(2)
    length = abs2(beam).sum(-1, True) + TINY
    odds = (LEAD_ODDS[0] * (problem.power * length).sqrt()).clamp(*LEAD_ODDS[1:])
    beam = beam * (odds / length).sqrt()
    others = regularised_zero_forcing(aperture)
    return aperture.fed(torch.where(lead[:, :, None] > 0, beam[..., None], others))


def _at(values: Tensor, subcarrier: Tensor) -> Tensor:
    """Each realisation's entries at its own subcarrier, which is the second axis."""
    shape = (len(subcarrier), *values.shape[1:])
    places = subcarrier.view(-1, *[1] * (values.ndim - 1)).expand(shape[0], 1, *shape[2:])
    return values.expand(shape).gather(1, places)[:, 0]


def _imitation(problem: Problem, seed: Seed) -> Parameters | None:
    """The parameters whose weights match the seed's beam best, microstrip by microstrip."""
    hardware, like = problem.hardware, problem.frequencies
    wanted = (seed.mixture[..., None] * _at(problem.coupling, seed.subcarrier).conj()).sum(1)
    wanted = (wanted * (abs2(wanted).amax(-1, True) + TINY).rsqrt())[..., None]
    frequency = _at(like[None], seed.subcarrier).view(-1, 1, 1, 1)
    turns = torch.arange(ROTATIONS, dtype=like.dtype, device=like.device)
    rotation = torch.polar(torch.ones_like(turns), turns * (2 * math.pi / ROTATIONS))
    candidates = hardware.aim(wanted * rotation, frequency)
    if candidates is None:
        return None
    weights = hardware.response(candidates, frequency)
    radiated = (_at(problem.waveguide_gain[None], seed.subcarrier)[..., None] * abs2(weights)).sum(
        2
    )
    match = abs2((wanted.conj() * weights).sum(2)) / (radiated + TINY)
    best = (match * (1 - TIE_BREAK * turns)).argmax(-1)[..., None, None].expand_as(wanted)
    return tuple(values.gather(-1, best).flatten(1) for values in candidates)
