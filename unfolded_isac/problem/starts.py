"""The starts of a design. Most let the elements imitate beams that a digital array could send."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.hardware.feeds.base import Aperture, Scene
from unfolded_isac.problem.ceiling import top_eigenvalue
from unfolded_isac.problem.precoders import Beams, regularised_zero_forcing
from unfolded_isac.problem.problem import Formulation, Problem

KINDS = ("paper", "aimed", "mixed", "auto")
MAX_STARTS = 64
ROTATIONS = 16
"""Common phases tried on each microstrip. The precoder undoes the one that is chosen."""
STATE_AIM = 0.5
"""The largest weight that an element without `aim` is asked for, as a share of its peak."""
TIE_BREAK = 1e-4
"""Of choices that are equally good, the earlier one wins, whatever the rounding."""
USER_TRACE = 1e-6
"""The least share of the user in a beam, so that it exists when the two are orthogonal."""
FOCUS = 0.3
LEAD_ODDS = (0.2, 1.0, 50.0)
"""The aimed beam's power over that of all others: this factor times √SNR, within these limits."""


class Seed(NamedTuple):
    """One start. Each microstrip aims at its `mixture` of receivers, on one subcarrier."""

    subcarrier: Int[Tensor, "*batch"]
    mixture: Complex[Tensor, "*batch receiver chain"]
    lead: Float[Tensor, "*batch column"]
    """1 for the column that gets the aimed beam, if there is one."""
    spread: Float[Tensor, "*batch element"]
    is_spread: Bool[Tensor, "*batch"]
    """Whether the elements take the paper's random start, and do not aim."""


def start_of(formulation: Formulation, kind: str, number: int) -> tuple[Aperture, Beams]:
    """See `Point.start`."""
    check_choice("the kind of a start", kind, KINDS)
    if not isinstance(number, int):
        raise InputError(f"the number of a start must be a whole number, not {number!r}.")
    check_range("the number of a start", number, 0, MAX_STARTS - 1)
    problem = formulation.problem
    spread = _stretched(problem.spread, number) if number else problem.spread
    spreads = spread.expand(problem.gains.shape[0], -1)
    if kind == "paper":
        aperture = formulation.tuned(formulation.element.start(spreads, problem.frequencies))
        return aperture, regularised_zero_forcing(problem, aperture)
    if kind == "mixed" or (kind == "auto" and problem._serves_everyone):
        return grown(formulation, seed_at(seeds_of(formulation, ["mixed"], spread), 0))
    shift, count = problem._restart
    system = problem.system
    pairs = system.num_subcarriers * system.num_streams * system.num_targets
    kinds = ["aimed" if place < pairs else "mixed" for place in range(number + count)]
    seed = Seed(*(entry_at(x[:, number:], shift) for x in seeds_of(formulation, kinds, spread)))
    return grown(formulation, seed._replace(spread=spreads))


def for_start(problem: Problem, number: Tensor | int, count: int) -> Problem:
    """The problem on which every start is the one that comes `number` later. It is below `count`.

    So a network gets several starts, although its own code asks for only one.
    """
    spread = _stretched(problem.spread, number)
    return with_attributes(problem, spread=spread, _restart=(number, count))


def _stretched(spread: Tensor, number: Tensor | int) -> Tensor:
    """Other numbers that are uniform in [0, 1). For the number 0, they are the same."""
    stretched = spread * (1 + (number if isinstance(number, int) else number.to(spread.dtype)))
    return stretched - stretched.floor()


def entry_at(values: Tensor, number: Tensor | int) -> Tensor:
    """values[:, number]. In machine code the number is an input, and so a tensor."""
    if isinstance(number, int):
        return values[:, number]
    places = number.view([1] * values.ndim).expand(values.shape[0], 1, *values.shape[2:])
    return values.gather(1, places)[:, 0]


def seed_at(seeds: Seed, number: Tensor | int) -> Seed:
    return Seed(*(entry_at(x, number) for x in seeds))


def seeds_of(formulation: Formulation, kinds: Sequence[str], spread: Tensor) -> Seed:
    """A start of each kind, as [realisation, start, ...], from the random numbers in `spread`.

    An aimed start serves one target and one user on one subcarrier, the strongest pairs first.
    A mixed start serves all receivers at the band's centre, in random phases. A spread start
    tunes the elements at random over the band.
    """
    problem, scene, count = formulation.problem, formulation.scene, len(kinds)
    paths = scene.paths.flatten(-2) if scene.antenna.elements_are_weights else scene.channels
    paths = formulation.first_filters.applied(paths)
    system, rows, like = problem.system, problem.gains.shape[0], problem.frequencies
    receivers, elements = system.num_columns, len(spread)
    numbers = torch.arange(count * receivers * problem.num_chains, device=like.device)
    laps = (1 + numbers // elements).to(like.dtype)
    phases = 2 * math.pi * spread.gather(0, numbers % elements) * laps
    turns = torch.polar(torch.ones_like(phases), phases).view(count, receivers, -1)
    equal_gain = (abs2(paths[:, :, :receivers]).sum((1, 3)) + TINY).rsqrt()[..., None]
    centre = torch.full((rows,), system.num_subcarriers // 2, device=like.device)

    aimed, found = iter(_strongest_pairs(formulation, paths, kinds.count("aimed"))), []
    for number, kind in enumerate(kinds):
        if kind == "aimed":
            subcarrier, mixture, lead = next(aimed)
            mixture = mixture[..., None].expand(-1, -1, problem.num_chains)
        else:
            subcarrier, mixture = centre, turns[number] * equal_gain
            lead = like.new_zeros(rows, receivers)
        own = _stretched(spread, number).expand(rows, -1)
        is_spread = torch.full((rows,), kind == "spread", device=like.device)
        found.append((subcarrier, mixture, lead, own, is_spread))
    return Seed(*(torch.stack(values, 1) for values in zip(*found, strict=True)))


def _strongest_pairs(
    formulation: Formulation, rows: Tensor, count: int
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For the best (subcarrier, user, target): the subcarrier, the beam's mixture, the column."""
    problem = formulation.problem
    user_weight, target_weight = (term.weights for term in formulation.terms.utilities)
    weight, like = user_weight.view(-1, 1), problem.frequencies
    # Feeds that are aimed at a target hear it with a part of the array's gain.
    focus = FOCUS * problem.gains.shape[3] if problem.radar.uses_feeds else 1
    echo = focus * target_weight * formulation.layout.scatterers.gain[:, :, None]
    layout = formulation.layout
    users, targets = rows[:, :, layout.users, None], rows[:, :, None, layout.targets]
    user_gain, target_gain = abs2(users).sum(-1), abs2(targets).sum(-1)
    overlap = (targets * users.conj()).sum(-1)
    top = top_eigenvalue(weight * user_gain, echo * target_gain, weight * echo * abs2(overlap))
    user_share = (top - echo * target_gain).clamp_min(0) + USER_TRACE * top + TINY
    size = user_share + (echo * overlap).abs()
    user_share, target_share = user_share / size, echo * overlap / size
    rank, found = (top + USER_TRACE * user_gain).flatten(2), []
    subcarriers, pairs = (torch.arange(n, device=like.device) for n in rank.shape[1:])
    for _ in range(count):
        subcarrier = rank.amax(2).argmax(1)
        is_there = (subcarriers == subcarrier[:, None])[..., None]
        is_pair = pairs == torch.where(is_there, rank, -1).amax(1).argmax(1)[:, None]
        chosen = (is_there & is_pair[:, None]).to(like.dtype).view(top.shape)
        target = (chosen * target_share).sum((1, 2))
        mixture = torch.cat([(chosen * user_share).sum((1, 3)).to(target.dtype), target], 1)
        lead = torch.cat([like.new_zeros(target.shape), chosen.sum((1, 3))], 1)
        found.append((subcarrier, mixture, lead))
        rank = rank * (1 - chosen.flatten(2))
    return found


def grown(formulation: Formulation, seed: Seed) -> tuple[Aperture, Beams]:
    """The seed's aperture, and beams of regularised zero forcing beside the aimed one."""
    problem, element = formulation.problem, formulation.element
    can_aim, is_spread = formulation.antenna.elements_are_weights, seed.is_spread[:, None] > 0
    parameters = element.start(seed.spread, problem.frequencies)
    if parameters and can_aim:
        pairs = zip(parameters, _imitation(formulation, seed), strict=True)
        parameters = tuple(torch.where(is_spread, *pair) for pair in pairs)
    aperture = formulation.tuned(element.deploy(parameters) if element.quantiser else parameters)
    channel = formulation.first_filters.applied(aperture.whitened)
    if not can_aim or problem.held is not None:  # So the beam goes where the antenna is strong.
        ((subcarrier, mixture, lead),) = _strongest_pairs(formulation, channel, 1)
        lead = lead * seed.lead.sum(1, keepdim=True)
        seed = seed._replace(subcarrier=subcarrier, mixture=mixture[..., None], lead=lead)
    subcarriers = torch.arange(len(problem.frequencies), device=seed.lead.device)
    lead = (subcarriers == seed.subcarrier[:, None])[..., None] * seed.lead[:, None]
    lead = formulation.subbands.mean(lead)  # The whole subband gets the aimed beam.
    beam = (channel[:, :, : problem.system.num_columns].conj() * seed.mixture[:, None]).sum(2)
    length = abs2(beam).sum(-1, True) + TINY
    odds = (LEAD_ODDS[0] * (problem.power * length).sqrt()).clamp(*LEAD_ODDS[1:])
    beam = beam * (odds / length).sqrt()
    beams = torch.where(
        lead[:, :, None] > 0, beam[..., None], regularised_zero_forcing(problem, aperture)
    )
    return aperture, beams


def _at(values: Tensor, subcarrier: Tensor) -> Tensor:
    """Each realisation's entries at its own subcarrier, which is the second axis."""
    shape = (subcarrier.shape[0], *values.shape[1:])
    places = subcarrier.view(-1, *[1] * (values.ndim - 1)).expand(shape[0], 1, *shape[2:])
    return values.expand(shape).gather(1, places)[:, 0]


def _imitation(formulation: Formulation, seed: Seed) -> Parameters:
    """The parameters whose weights match the seed's beam best, microstrip by microstrip."""
    scene, hardware, like = formulation.scene, formulation.element, formulation.problem.frequencies
    paths = formulation.first_filters.applied(scene.paths)
    paths = _at(paths[:, :, : formulation.problem.system.num_columns], seed.subcarrier)
    wanted = (seed.mixture[..., None] * paths.conj()).sum(1)
    wanted = (wanted * (abs2(wanted).amax(-1, True) + TINY).rsqrt())[..., None]
    frequency = _at(like[None], seed.subcarrier).view(-1, 1, 1, 1)
    turns = torch.arange(ROTATIONS, dtype=like.dtype, device=like.device)
    rotation = torch.polar(torch.ones_like(turns), turns * (2 * math.pi / ROTATIONS))
    # Between a few states, a search chooses better than a rounded aim.
    candidates = None if hardware.quantiser else hardware.aim(wanted * rotation, frequency)
    if candidates is None:
        states = formulation.states.values
        candidates, weights = _nearest_states(scene, states, seed, STATE_AIM * wanted * rotation)
    else:
        weights = hardware.response(candidates, frequency)
    line = _at(scene.waveguide_gain[None], seed.subcarrier)[..., None]
    radiated = (line * abs2(weights)).sum(2) if scene.budget.counts_radiation else 1
    match = abs2((wanted.conj() * weights).sum(2)) / (radiated + TINY)
    best = (match * (1 - TIE_BREAK * turns)).argmax(-1)[..., None, None].expand_as(wanted)
    return tuple(values.gather(-1, best).flatten(1) for values in candidates)


def _nearest_states(
    scene: Scene, states: Parameters, seed: Seed, wanted: Tensor
) -> tuple[Parameters, Tensor]:
    """For an element that cannot aim: the states nearest to `wanted`, and their weights."""
    table = scene.responses_of(states)
    table = _at((table * (abs2(table).amax(1, True) + TINY).rsqrt())[None], seed.subcarrier)
    options = table.view(table.shape[0], 1, 1, 1, -1)
    best = (2 * (wanted[..., None].conj() * options).real - abs2(options)).argmax(-1)

    def chosen(values: Tensor) -> Tensor:
        return values.expand(*best.shape, -1).gather(-1, best[..., None])[..., 0]

    return tuple(map(chosen, states)), chosen(options)
