"""Giving each user a subcarrier: the compiled twin of `solvers.assignment`."""

import numpy as np

from unfolded_isac.solvers.assignment import subcarrier_capacity
from unfolded_isac.solvers.compiled.lanes import kernel

_subcarrier_capacity = kernel(subcarrier_capacity)


@kernel
def assign_subcarriers(cost: np.ndarray, shortfall: np.ndarray, chains: int) -> np.ndarray:
    """Each user's subcarrier, or -1 if none has room: cheapest pair first, then the best swaps."""
    subcarriers, users = cost.shape
    first, others = _subcarrier_capacity(users, subcarriers, chains)
    room, assigned = np.full(subcarriers, others), np.full(users, -1)
    for turn in range(min(users, first + others * (subcarriers - 1))):
        lowest, subcarrier, user = np.inf, 0, 0
        for m in range(subcarriers):
            for k in range(users if room[m] > 0 else 0):
                price = cost[m, k] if turn else cost[m, k] + shortfall[m, k]
                if assigned[k] < 0 and price < lowest:
                    lowest, subcarrier, user = price, m, k
        assigned[user] = subcarrier
        room[subcarrier] -= 1 if turn else 1 + others - first
        for k in range(0 if turn else users):
            cost[subcarrier, k] += shortfall[subcarrier, k]
    for _ in range(users // 2 if users <= subcarriers else 0):
        lowest, one, other = 0.0, 0, 0
        for i in range(users):
            for k in range(i):
                extra = cost[assigned[i], k] - cost[assigned[k], k]
                extra += cost[assigned[k], i] - cost[assigned[i], i]
                if extra < lowest:
                    lowest, one, other = extra, i, k
        assigned[one], assigned[other] = assigned[other], assigned[one]
    return assigned
