"""The starts of an array with nothing to tune: each leaves other users out.

At a high SNR, the best design often serves fewer users than there are antennas. No layer finds
that by itself, since a beam that is served well is a local optimum.
"""

from dataclasses import dataclass
from itertools import count, islice

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2, solve_positive
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.precoders import RIDGE, first_streams, regularised_zero_forcing
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.solvers.search import Candidate
from unfolded_isac.solvers.surrogate import first_fit

Served = Float[Tensor, "realisation subcarrier user"]
MOST_LEFT_OUT = 4
TRACE = 0.01
"""A user that is left out keeps this share of its amplitude, so that it can come back."""


@dataclass(frozen=True)
class Selections:
    """Each of `plans` says whom to leave out first, by rank, and how many to leave out in all."""

    plans: tuple[str, ...]

    @classmethod
    def of(cls, number: int) -> "Selections":
        depths = range(1, MOST_LEFT_OUT + 1)
        pairs = ((total - x, x) for total in count(1) for x in reversed(depths) if x <= total)
        return cls(tuple(f"{rank} {depth}" for rank, depth in [(0, 0), *islice(pairs, number - 1)]))

    @torch.no_grad()
    def seeds(self, formulation: Formulation, start: Design | None) -> tuple[Tensor]:
        problem = formulation.problem
        users, channel = problem.num_users, first_streams(problem, formulation.tuned(()))
        gram = channel @ channel.mH * (problem.power / problem.system.num_subcarriers / users)
        identity = torch.eye(users, dtype=gram.dtype.to_real(), device=gram.device)
        ridge = 1 + RIDGE * gram.diagonal(0, -2, -1).real
        errors = solve_positive(gram + identity * ridge[..., None], identity.expand_as(gram) + 0j)
        found = {(0, 0): (errors, torch.ones_like(ridge))}

        def after(rank: int, depth: int) -> tuple[Tensor, Served]:
            if (key := (rank * bool(depth), depth)) not in found:
                found[key] = _one_less(*after(rank, depth - 1), rank * (depth == 1), identity)
            return found[key]

        plans = (map(int, plan.split()) for plan in self.plans)
        return (torch.stack([after(x % users, min(y, users - 1))[1] for x, y in plans], 1),)

    def begin(self, formulation: Formulation, served: Served) -> Candidate:
        aperture, amplitudes = formulation.tuned(()), served + TRACE * (1 - served)
        beams = regularised_zero_forcing(formulation.problem, aperture, amplitudes)
        return first_fit(Point.sending(formulation, aperture, beams))


def _one_less(errors: Tensor, served: Served, rank: int, identity: Tensor) -> tuple[Tensor, Served]:
    """Without the user whose absence leaves the highest sum rate, or the one of this later rank.

    `errors` is (I + p HHᴴ)⁻¹, whose diagonal is 1 / (1 + SINR) in the dual uplink. Leaving a user
    out changes it by a matrix of rank one.
    """
    own = errors.diagonal(0, -2, -1).real + (1 - served)
    left = own[..., None, :] - abs2(errors) / (own[..., None] + TINY)
    rates = -((left.clamp_min(TINY)).log() * (1 - identity)).sum(-1)
    places, is_free = torch.arange(len(identity), device=own.device), served
    for _ in range(rank + 1):
        best = torch.where(is_free > 0, rates, -1e30).argmax(-1, keepdim=True)
        chosen = (places == best).to(own.dtype)
        is_free = is_free - chosen
    column = (errors * chosen[..., None, :]).sum(-1, keepdim=True)
    pivot = (own * chosen).sum(-1)[..., None, None] + TINY
    return errors - column * column.mH / pivot, served - chosen
