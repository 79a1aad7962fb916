"""The power budgets, by the names that `system.budget` takes."""

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import TINY

ByChain = Float[Tensor, "realisation subcarrier chain"]


class Radiated:
    """‖HQW‖² ≤ P, eq. (13b). Nothing limits what is fed."""

    counts_radiation = True
    """Whether a stronger element spends more of the budget."""

    def shares(self, chains: int) -> int:
        """Into how many equal shares the budget is split, each for as many chains."""
        return 1

    def cost(self, chain_gain: ByChain) -> ByChain:
        """What a unit of power costs when it is fed to a chain."""
        return chain_gain if self.counts_radiation else torch.ones_like(chain_gain)

    def gain_cost(self, per_gain: ByChain) -> ByChain | None:
        """What a chain's gain costs, if it costs anything."""
        return per_gain if self.counts_radiation else None

    def spent(self, costs: ByChain) -> Float[Tensor, "realisation"]:
        """The figure that the budget limits."""
        return costs.sum(-1).sum(1)

    def pooled(self, values: ByChain) -> Float[Tensor, "realisation 1 *chain"]:
        """Their sum over all that draws on the same share of the budget."""
        return values.sum((1, 2), keepdim=True)

    def imbalance(self, costs: ByChain) -> Float[Tensor, "realisation chain"] | None:
        """Each chain's spending over the mean, if they have to be equal."""
        return None


class Fed(Radiated):
    """‖W‖² ≤ P."""

    counts_radiation = False


class PerFeed(Fed):
    """Each feed has an equal share of P, over all subcarriers."""

    def shares(self, chains: int) -> int:
        return chains

    def spent(self, costs: ByChain) -> Float[Tensor, "realisation"]:
        return costs.sum(1).amax(1) * costs.shape[-1]

    def pooled(self, values: ByChain) -> Float[Tensor, "realisation 1 *chain"]:
        return values.sum(1, keepdim=True)

    def imbalance(self, costs: ByChain) -> Float[Tensor, "realisation chain"]:
        totals = costs.sum(1) + TINY**0.5
        return totals / totals.mean(1, keepdim=True)


BUDGETS = {"radiated": Radiated(), "fed": Fed(), "per_feed": PerFeed()}
