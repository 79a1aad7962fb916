"""The precoder that maximises the sum of SINRs when each user has one beam, free of interference.

On whitened channels, write u for a user's row and t = √((1 - ξ)ρ) u_r for the target's on the
same subcarrier. At a price λ for power and ν for the user's QoS, its beam is the top eigenvector
of (ξ + ν) uᴴu + tᴴt, whose eigenvalue must be λ. That 2 × 2 determinant gives ν, the barrier
gives the SINR Γ + ω/ν, and a search finds the λ that spends the budget.

Users who share a subcarrier are first projected off each other, so the same formulas hold.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.problem.ceiling import pair_products
from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Aperture, Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.assignment import assign_subcarriers
from unfolded_isac.solvers.precoders import regularised_inverse

QOS_HEADROOM = 1.001
"""Users aim this far above Γ, so that rounding cannot put them below it."""
MIN_BARRIER_WEIGHT = 1e-6
"""Stands in for ω = 0, so that spare power still has a beam to go to."""
MIN_OVERLAP = 1e-10
"""Stands in for a target orthogonal to a user, as a share of ‖u‖²‖t‖²."""
MIN_GAIN = 1e-12
"""A user weaker than this, next to the strongest beam, cannot be served."""
QOS_BUDGET = 0.998
"""The share of the power that QoS may claim."""
MAX_RANKING_SURPLUS = 1.0
LOG_SURPLUS_RANGE = (math.log(1e-12), math.log(1e9))
SEARCH_BITS = 20
_BITS_PER_ROUND = 4


@dataclass(frozen=True)
class Priced:
    """A point, with the Lagrangian of its precoder: what an element step needs.

    `received_gradient` is the Lagrangian's ∇_Y, and `power_price` its λ. `received_price` is how
    sharply it curves in what each receiver hears.
    """

    point: Point
    received_gradient: Complex[Tensor, "realisation subcarrier receiver column"]
    power_price: Float[Tensor, "realisation"]
    received_price: Float[Tensor, "realisation subcarrier receiver"]


class _Pairs:
    """User-target pairs, in units of λ₀, the top eigenvalue of a realisation's best pair.

    The price is λ = λ₀ (1 + surplus). The surplus can be below the rounding error of λ, so
    every difference of eigenvalues is computed without cancellation.
    """

    def __init__(self, user: Tensor, target: Tensor, overlap: Tensor, weight: float) -> None:
        rough = (user + target).amax(-1, keepdim=True) + TINY
        a, b, z = (user / rough).clamp_min(MIN_GAIN), target / rough, overlap / rough
        least = MIN_OVERLAP * a * b + TINY
        z = torch.where(abs2(z) < least, least.sqrt().to(z.dtype), z)
        c, lead = abs2(z), weight * a - b
        gap = (lead**2 + 4 * weight * c + TINY).sqrt()
        above_target = torch.where(lead > 0, (gap + lead) / 2, 2 * weight * c / (gap + lead.abs()))
        top = b + above_target
        best = top.amax(-1, keepdim=True) + MIN_GAIN
        self.unit = rough * best
        self.a, self.b, self.c, self.z = a / best, b / best, c / best**2, z / best
        self.gap, self.above_target = gap / best, above_target / best
        self.behind = (top.amax(-1, keepdim=True) - top) / best

    def qos_price(self, surplus: Tensor | float) -> tuple[Tensor, Tensor]:
        """ν, and δ = λ - ‖t‖²."""
        above_top = surplus + self.behind
        delta = above_top + self.above_target
        return above_top * (above_top + self.gap) / (self.a * delta + self.c), delta

    def power_per_sinr(self, delta: Tensor) -> Tensor:
        """‖w‖² / |uw|² for the beam w = δ uᴴ + z tᴴ, times λ₀."""
        heard = self.a * delta + self.c
        return (delta + (self.c / heard) * (delta + self.b)) / heard


def closed_form_precoder(aperture: Aperture) -> Priced:
    """The best interference-free precoder for these elements, meeting QoS if the power allows.

    If it does not, users are admitted in order of cost. Users who share a subcarrier may be too
    alike to separate; then one user on each subcarrier is the better effort.
    """
    problem = aperture.problem
    shared = _precoder(aperture, problem.num_chains)
    if problem.num_users <= problem.system.num_subcarriers:
        return shared
    alone = _precoder(aperture, 1)
    keep = shared.point.feasible | (shared.point.objective >= alone.point.objective)

    def chosen(mine: Tensor, other: Tensor) -> Tensor:
        return torch.where(keep.view(-1, *[1] * (mine.ndim - 1)), mine, other)

    return Priced(
        Point(aperture, chosen(shared.point.precoder, alone.point.precoder)),
        chosen(shared.received_gradient, alone.received_gradient),
        chosen(shared.power_price, alone.power_price),
        chosen(shared.received_price, alone.received_price),
    )


def _precoder(aperture: Aperture, capacity: int) -> Priced:
    """The closed form with at most `capacity` users on a subcarrier."""
    problem, objective = aperture.problem, aperture.problem.objective
    echo = ((1 - objective.weight) * problem.echo_gain + TINY).sqrt()
    row_scale = pad(echo[..., None], (problem.num_users, 0), value=1.0)
    rows = aperture.whitened * row_scale[..., None]
    slot = _subcarrier_mask(rows, problem, capacity)
    served = slot.sum(1)
    seen = torch.einsum("rmk,rmjc->rkjc", slot.to(rows.dtype), rows)
    own, mixing = _without_neighbours(seen, slot)
    user_gain, target_gain, overlap = (x[..., 0] for x in pair_products(own))
    pairs = _Pairs(user_gain, target_gain, overlap, objective.weight)

    with torch.no_grad():
        floor = served * _admitted_sinr(problem, pairs.a * pairs.unit)
        barrier = served * max(objective.barrier_weight, MIN_BARRIER_WEIGHT)
        surplus = _market_surplus(pairs, floor, barrier, problem.power)
    qos_price, delta = pairs.qos_price(surplus)
    power = (floor + barrier / qos_price) * pairs.power_per_sinr(delta) / pairs.unit
    # The search stops just short of the budget. The hungriest beam takes what is left.
    hungriest = torch.zeros_like(power).scatter(1, power.argmax(1, keepdim=True), 1.0)
    power = power + hungriest * (problem.power - power.sum(1, keepdim=True))

    mix = torch.stack([delta.to(own.dtype), pairs.z], -1)
    mix = mix / (delta + pairs.z.abs())[..., None]
    beams = (mix[..., None] * own.conj()).sum(-2)
    beams = beams * ((power + TINY).sqrt() * (abs2(beams).sum(-1) + TINY).rsqrt())[..., None]
    heard = (own * beams[:, :, None]).sum(-1)
    slopes = torch.stack([objective.weight + qos_price, torch.ones_like(qos_price)], -1)
    gradient = ((2 * slopes * heard)[..., None] * mixing.conj()).sum(-2)

    def on_subcarriers(values: Tensor) -> Tensor:
        return pad(slot[:, :, None] * values.mT[:, None], (1, 0))

    point = Point(aperture, on_subcarriers(beams) * aperture.whitening[..., None])
    price = (pairs.unit * (1 + surplus))[:, 0]
    received_price = pad(slot * qos_price[:, None], (0, 1))
    return Priced(point, on_subcarriers(gradient) * row_scale[..., None], price, received_price)


@torch.no_grad()
def _subcarrier_mask(
    rows: Tensor, problem: Problem, capacity: int
) -> Float[Tensor, "realisation subcarrier user"]:
    """1 where a user is served.

    By duality a user costs the objective νΓ + ω ln ν. That is judged at a guess of the surplus:
    (ω + Γ) over the most that the power could buy.
    """
    products = torch.broadcast_tensors(*pair_products(rows))
    user_gain, target_gain, overlap = (x.flatten(1) for x in products)
    pairs = _Pairs(user_gain, target_gain, overlap, problem.objective.weight)
    barrier = max(problem.objective.barrier_weight, MIN_BARRIER_WEIGHT)
    surplus = (barrier + problem.min_sinr.mean()) / (problem.power * pairs.unit)
    qos_price = pairs.qos_price(surplus.clamp_max(MAX_RANKING_SURPLUS))[0].view_as(products[0])
    cost = qos_price * problem.min_sinr + barrier * (qos_price + TINY).log()
    shortfall = (problem.power * pairs.unit * pairs.behind).view_as(cost)
    assigned = assign_subcarriers(cost, shortfall, capacity)
    subcarriers = torch.arange(rows.shape[1], device=rows.device)
    return (assigned[:, None] == subcarriers[:, None]).to(cost.dtype)


def _without_neighbours(
    seen: Complex[Tensor, "realisation user receiver chain"], slot: Tensor
) -> tuple[
    Complex[Tensor, "realisation user 2 chain"], Complex[Tensor, "realisation user 2 receiver"]
]:
    """Each user's and the target's rows, projected off the other users of that subcarrier.

    Also returns the projection as a mix of the original rows, through which gradients return.
    """
    _, subcarriers, users = slot.shape
    identity = torch.eye(users + 1, dtype=seen.dtype, device=seen.device)
    mixing = torch.stack([identity[:-1], identity[-1:].expand(users, -1)], 1)
    own = mixing @ seen
    if users <= subcarriers:
        return own, mixing
    is_neighbour = (slot.mT @ slot) * (1 - identity.real[:-1, :-1])
    neighbours = seen[:, :, :-1] * is_neighbour[..., None]
    shares = own @ regularised_inverse(neighbours, 0.0)
    return own - shares @ neighbours, mixing - pad(shares, (0, 1))


def _admitted_sinr(problem: Problem, gain: Tensor) -> Float[Tensor, "realisation user"]:
    """Γ for each user that the budget reaches, cheapest first; less for the rest."""
    wanted = QOS_HEADROOM * problem.min_sinr
    cost, order = (wanted / gain).sort(dim=1, stable=True)
    spent = pad(cost.cumsum(1)[:, :-1], (1, 0))
    share = ((QOS_BUDGET * problem.power - spent) / cost).clamp(0, 1)
    return wanted * torch.empty_like(share).scatter(1, order, share)


def _market_surplus(
    pairs: _Pairs, floor: Tensor, barrier: Tensor, power: float
) -> Float[Tensor, "realisation 1"]:
    """The lowest surplus at which demand fits the budget: bisection, several bits a round."""
    low, high = LOG_SURPLUS_RANGE
    position, width = torch.full_like(pairs.unit, low), high - low
    grid = torch.arange(1, 2**_BITS_PER_ROUND).to(floor)[:, None, None]
    for _ in range(SEARCH_BITS // _BITS_PER_ROUND):
        width /= 2**_BITS_PER_ROUND
        qos_price, delta = pairs.qos_price((position + width * grid).exp())
        demand = ((floor + barrier / qos_price) * pairs.power_per_sinr(delta)).sum(-1, keepdim=True)
        position = position + width * (demand > power * pairs.unit).sum(0).to(floor)
    return (position + width).exp()
