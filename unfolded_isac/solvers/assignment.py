"""Giving each user a subcarrier."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor


def subcarrier_capacity(users: int, subcarriers: int, chains: int) -> tuple[int, int]:
    """How many users the strongest user's subcarrier takes, and how many each other takes.

    The strongest user carries nearly all the power, so it stays alone if the rest then keep a
    spare chain. No subcarrier takes more users than zero forcing can separate.
    """
    if users <= subcarriers:
        return 1, 1
    others = math.ceil((users - 1) / (subcarriers - 1)) if subcarriers > 1 else chains
    if others < chains:
        return 1, others
    even = min(math.ceil(users / subcarriers), chains)
    return max(1, min(even, users - even * (subcarriers - 1))), even


def assign_subcarriers(
    cost: Float[Tensor, "realisation subcarrier user"], shortfall: Tensor, chains: int
) -> Int[Tensor, "realisation user"]:
    """Each user's subcarrier, or -1 if none has room: cheapest pair first, then the best swaps.

    The first pair gets nearly all the power, so whoever has its subcarrier also pays the
    `shortfall`: how much less that power buys there than on the strongest pair.
    """
    count, subcarriers, users = cost.shape
    first, others = subcarrier_capacity(users, subcarriers, chains)
    rows = torch.arange(count, device=cost.device)
    room = torch.full((count, subcarriers), others, device=cost.device)
    assigned = torch.full((count, users), -1, device=cost.device)
    for turn in range(min(users, first + others * (subcarriers - 1))):
        free = (room > 0)[:, :, None] & (assigned < 0)[:, None]
        pair = torch.where(free, cost if turn else cost + shortfall, torch.inf).flatten(1).argmin(1)
        subcarrier = pair // users
        assigned[rows, pair % users] = subcarrier
        room[rows, subcarrier] -= 1 if turn else 1 + others - first
        if not turn:
            cost = cost.clone()
            cost[rows, subcarrier] += shortfall[rows, subcarrier]
    for _ in range(users // 2 if users <= subcarriers else 0):
        at_others = cost.take_along_dim(assigned[:, :, None], 1)
        extra = at_others - at_others.diagonal(0, 1, 2)[:, None]
        pair = (extra + extra.mT).flatten(1).argmin(1)  # A user with itself, if no swap gains.
        one, other = pair // users, pair % users
        assigned[rows, one], assigned[rows, other] = assigned[rows, other], assigned[rows, one]
    return assigned
