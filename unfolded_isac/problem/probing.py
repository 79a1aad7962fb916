"""Pilots through the antenna, and the problem that a solver then sees."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.pilots import Estimate, Estimator, Pilots, Sounding
from unfolded_isac.common.errors import InputError, what
from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.problem.problem import Formulation, Probing, Problem, draw_spread

MAX_PROBE_ENTRIES = 2**26
LEAST_BAND = 0.09
"""Resonances are spread over this share of the carrier at least, or all probes would be alike."""
MAX_ERROR = 100.0
"""An error of more than this many times the estimate's gain is taken as this."""


def probing_of(problem: Problem, pilots: Pilots, estimator: Estimator, seed: int) -> Probing:
    """The estimator's probes on the real antenna. A gradient flows back to its parameters."""
    system, slots = problem.system, pilots.slots or 0
    _check(problem, pilots)
    stream, like = np.random.default_rng([seed, 6]), problem.frequencies
    spread = like.new_tensor(
        np.stack([draw_spread(stream, len(problem.spread)) for _ in range(slots)])
    )
    band = torch.cat([like, like.mean() + like.new_tensor([-LEAST_BAND, LEAST_BAND]) / 2])
    wanted = estimator.probes(problem.hardware, spread, band.sort().values)
    if [list(x.shape) for x in wanted] != [list(spread.shape)] * len(problem.hardware.names):
        raise InputError(
            f"{type(estimator).__name__}.probes returned {what(wanted)}, and needs a tensor "
            f"{list(spread.shape)} for each of {list(problem.hardware.names)}."
        )
    formulation = Formulation(problem[[0] * slots])
    element = formulation.element
    legal = tuple(element.clamp(block, x.to(like)) for block, x in enumerate(wanted))
    transfer = formulation.tuned(element.deploy(legal) if element.quantiser else legal).listening
    share = None if pilots.coherence is None else 1 - pilots._symbols(system) / pilots.coherence
    return Probing(transfer, pilots.power(system) / system.user_antennas, share)


def _check(problem: Problem, pilots: Pilots) -> None:
    system = problem.system
    pilots.check(system)
    if not pilots.slots:
        raise InputError("pilots.slots must be 1 or more.")
    if problem.true_gains is not None:
        raise InputError("pilots need the true channels, and not channels.true_variable too.")
    if problem.errors.channel:
        raise InputError("errors.channel_db does not apply to pilots, which make their own error.")
    entries = pilots.slots * system.num_subcarriers * system.num_elements * problem.num_chains
    if entries > MAX_PROBE_ENTRIES:
        raise InputError(
            f"pilots.slots × subcarriers × elements × feeds is {entries:,}, past the limit of "
            f"{MAX_PROBE_ENTRIES:,}."
        )


def probes_of(probing: Probing) -> Tensor:
    """Those of `Sounding`. The feeds hear conj(g) through the transfer, so both are conjugated."""
    amplitude = (probing.power / probing.transfer.shape[1]) ** 0.5
    return amplitude * torch.conj_physical(probing.transfer).permute(1, 2, 0, 3).flatten(2)


def sounded(problem: Problem, probing: Probing, streams: Iterable[np.random.Generator]) -> Sounding:
    """Each realisation's noise comes from a stream of its own. More slots add to the same draws."""
    (slots, subcarriers, _, chains), probes = probing.transfer.shape, probes_of(probing)
    shape = (slots, subcarriers, problem.users.stop, chains, 2)
    noise = problem.frequencies.new_tensor(
        np.stack([x.normal(0, 0.5**0.5, shape) for x in streams])
    )
    noise = torch.view_as_complex(noise).movedim(1, 3).flatten(3)
    heard = torch.einsum("rmkn,mnl->rmkl", problem.gains[:, :, problem.users], probes) + noise
    positions = problem.grid_m if problem.feed.elements_are_weights else None
    shared = (problem.frequencies, positions, problem.system, problem.conventions)
    return Sounding(heard, probes, *shared)


def estimate_of(estimator: Estimator, sounding: Sounding) -> Estimate:
    """What the estimator returns, if it is an estimate."""
    found, name = estimator(sounding), type(estimator).__name__
    channels, error = found if isinstance(found, tuple) and len(found) == 2 else (found, None)
    needed = [*sounding.heard.shape[:3], sounding.probes.shape[1]]
    if not (isinstance(channels, Tensor) and channels.is_complex()) or [*channels.shape] != needed:
        raise InputError(
            f"{name} returned {what(channels)}. The channels must be complex, with the shape "
            f"{needed}: realisations, subcarriers, users and elements."
        )
    shapes = (needed[:3], [needed[0], 1, needed[2]])
    is_real = isinstance(error, Tensor) and error.is_floating_point()
    if error is not None and not (is_real and [*error.shape] in shapes and not (error < 0).any()):
        raise InputError(
            f"{name} returned {what(error)} as its error. That must be real and not negative, with "
            f"the shape {shapes[0]} or {shapes[1]}."
        )
    return Estimate(channels.to(sounding.heard), error)


def as_estimated(
    problem: Problem, probing: Probing, sounding: Sounding, estimate: Estimate
) -> Problem:
    """The users' channels are the estimate. The targets' are taken as known."""
    (channels, error), share = estimate, None
    if error is not None:
        share = error.to(problem.frequencies) / (abs2(channels).mean((1, 3))[:, None] + TINY)
        share = share.clamp_max(MAX_ERROR).expand(channels.shape[:3]).contiguous()
    heard = sounding.heard.unflatten(3, (len(probing.transfer), -1)).movedim(3, 1)
    return replace(
        problem,
        gains=torch.cat([channels, problem.gains[:, :, problem.targets]], 2),
        true_gains=problem.gains,
        probing=probing,
        pilots_heard=torch.conj_physical(heard),
        estimate_error=share,
    )
