"""The objective and its gradients at one design.

The one array ∇_Y gives all the gradients of Theorems 1 to 3, with no N × N matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_isac.antennas.base import Aperture, ByChain, Precoder
from unfolded_isac.physics.operations import TINY, abs2
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.problem.signal import ByColumn, Received, Signal
from unfolded_isac.problem.terms.base import ByRealisation, total


@dataclass(frozen=True)
class Point:
    """A design on its problem. Each quantity is computed once, when first needed."""

    problem: Problem
    aperture: Aperture
    precoder: Precoder

    @classmethod
    def at(cls, problem: Problem, design: Design) -> "Point":
        return Point(problem, problem.tuned(design.parameters), design.precoder)

    @classmethod
    def sending(cls, problem: Problem, aperture: Aperture, beams: Precoder) -> "Point":
        """The point that sends these whitened beams, scaled to the power budget."""
        return Point(problem, aperture, beams * aperture.whitening[..., None]).scaled()

    def with_precoder(self, precoder: Precoder) -> "Point":
        return Point(self.problem, self.aperture, precoder)

    def with_aperture(self, aperture: Aperture) -> "Point":
        return Point(self.problem, aperture, self.precoder)

    @property
    def design(self) -> Design:
        return Design(self.aperture.parameters, self.precoder)

    @cached_property
    def chain_power(self) -> ByChain:
        """‖row of W‖²: the power fed to each chain."""
        return abs2(self.precoder).sum(-1)

    @cached_property
    def chain_spending(self) -> ByChain:
        return self.aperture.chain_cost * self.chain_power

    @property
    def spent(self) -> ByRealisation:
        """The figure that the budget limits."""
        return self.problem.budget.spent(self.chain_spending)

    @property
    def subcarrier_power(self) -> Float[Tensor, "realisation subcarrier"]:
        return self.aperture.radiated(self.precoder)

    def scaled(self) -> "Point":
        """The same beams, as strong as the power budget allows."""
        return self.with_precoder(self.precoder * self._headroom)

    @property
    def _headroom(self) -> Float[Tensor, "realisation 1 1 1"]:
        return self.problem.power**0.5 * (self.spent + TINY).rsqrt()[:, None, None, None]

    def allocated(self, power: ByColumn) -> "Point":
        """The beams with powers in these proportions, and as strong as the budget allows.

        What the receivers get follows from this point's signal, with no product of matrices.
        """
        amplitude = power.sqrt()[:, :, None]
        amplitude = amplitude * self.with_precoder(self.precoder * amplitude)._headroom
        point = self.with_precoder(self.precoder * amplitude)
        vars(point)["signal"] = point._receiving(self.signal.received * amplitude)
        return point

    def projected(self) -> "Point":
        """The point scaled to spend exactly the power budget, eq. (24), or each feed's share."""
        imbalance = self.problem.budget.imbalance(self.chain_spending)
        if imbalance is None:
            return self.scaled()
        return self.with_precoder(self.precoder * imbalance.rsqrt()[:, None, :, None]).scaled()

    @cached_property
    def signal(self) -> Signal:
        return self._receiving(self.aperture.channel @ self.precoder)

    def _receiving(self, received: Received) -> Signal:
        share = self.spent / self.problem.power
        return Signal(self.problem, received, self.aperture.error_power(self.precoder), share)

    @property
    def sinr(self) -> Float[Tensor, "realisation subcarrier user"]:
        return self.signal.sinr

    @property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        return self.signal.target_snr

    @property
    def radar_snr(self) -> Float[Tensor, "realisation subcarrier"]:
        """Summed over the targets."""
        return self.target_snr.sum(-1)

    @property
    def margin(self) -> Float[Tensor, "realisation constraint"]:
        """How far each user is above its QoS, and then each target above its floor."""
        return torch.cat([x.margin(self.signal) for x in self.problem.terms.constraints], 1)

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        return (self.margin >= 0).all(1)

    @cached_property
    def utility(self) -> ByRealisation:
        """Eq. (13a)."""
        return total(term.value(self.signal) for term in self.problem.terms.utilities)

    @cached_property
    def objective(self) -> ByRealisation:
        """Eq. (14a), with any further terms."""
        return total(term.value(self.signal) for term in self.problem.all_terms)

    @cached_property
    def preference(self) -> ByRealisation:
        """The objective, tilted towards designs that meet more levels."""
        tilts = (x.preference(self.signal, self.utility) for x in self.problem.terms.constraints)
        return self.objective + total(tilts)

    @cached_property
    def received_gradient(self) -> Received:
        """∇_Y."""
        problem = self.problem
        slopes = [(term.rows(problem), term.slope(self.signal)) for term in problem.all_terms]
        return 2 * problem.joined(slopes)

    def precoder_gradient(self) -> Precoder:
        """Theorem 3."""
        return self.aperture.channel.mH @ self.received_gradient

    def element_gradient(self, block: int) -> Float[Tensor, "realisation element"]:
        """Theorem 1 (block 0) and Theorem 2 (block 1), with the radar term corrected."""
        by_responses = self.aperture.backward(self.received_gradient @ self.precoder.mH)
        return (by_responses.conj() * self.aperture.derivative(block)).real.sum(1)


@dataclass(frozen=True)
class Selection(Point):
    """Some rows of another point, whose figures need not be computed again."""

    source: Point
    rows: Tensor

    @classmethod
    def of(cls, source: Point, problem: Problem, rows: Tensor) -> "Selection":
        design = source.design[rows]
        return cls(problem, problem.tuned(design.parameters), design.precoder, source, rows)

    @cached_property
    def objective(self) -> ByRealisation:
        return self.source.objective[self.rows]

    @cached_property
    def preference(self) -> ByRealisation:
        return self.source.preference[self.rows]
