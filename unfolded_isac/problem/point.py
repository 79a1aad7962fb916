"""The objective and its gradients at one design, at a cost linear in the number of elements.

Q is block diagonal, H diagonal and the radar channel has rank one, so no N × N matrix is needed.
With the targets as further receivers, Y = vW holds every SINR and radar SNR, and the one
array ∇_Y gives all the gradients of Theorems 1 to 3.

The gradient of a real f in a complex z is ∂f/∂Re z + j ∂f/∂Im z, as in the paper and in PyTorch.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_isac.problem.aperture import Aperture
from unfolded_isac.problem.operations import TINY, abs2, sum_product
from unfolded_isac.problem.position import Fisher
from unfolded_isac.problem.problem import Design, Problem


@dataclass(frozen=True)
class Point:
    """A design on its problem. Each quantity is computed once, when first needed."""

    aperture: Aperture
    precoder: Complex[Tensor, "realisation subcarrier chain column"]

    @classmethod
    def at(cls, problem: Problem, design: Design) -> "Point":
        return cls(Aperture(problem, design.parameters), design.precoder)

    @classmethod
    def sending(
        cls, aperture: Aperture, beams: Complex[Tensor, "realisation subcarrier chain column"]
    ) -> "Point":
        """The point that sends these whitened beams, scaled to the power budget."""
        return cls(aperture, beams * aperture.whitening[..., None]).scaled()

    @property
    def problem(self) -> Problem:
        return self.aperture.problem

    @property
    def design(self) -> Design:
        return Design(self.aperture.parameters, self.precoder)

    def taken(self, problem: Problem, rows: Tensor) -> "Point":
        """Some rows, as a point of the problem that has only those."""
        point = Point.at(problem, self.design[rows])
        vars(point).update(
            {x: getattr(self, x)[rows] for x in ("objective", "utility", "totals", "margin")}
        )
        return point

    @cached_property
    def chain_power(self) -> Float[Tensor, "realisation subcarrier chain"]:
        """‖row of W‖²: the power fed to each chain."""
        return abs2(self.precoder).sum(-1)

    @cached_property
    def subcarrier_power(self) -> Float[Tensor, "realisation subcarrier"]:
        """‖HQW‖², eq. (13b)."""
        return (self.aperture.chain_gain * self.chain_power).sum(-1)

    @cached_property
    def chain_spending(self) -> Float[Tensor, "realisation subcarrier chain"]:
        return self.aperture.chain_cost * self.chain_power

    def scaled(self) -> "Point":
        """The same beams, as strong as the power budget allows."""
        spent = self.problem.budget.spent(self.chain_spending)
        scale = self.problem.power**0.5 * (spent + TINY).rsqrt()
        return Point(self.aperture, self.precoder * scale[:, None, None, None])

    def projected(self) -> "Point":
        """The point scaled to spend exactly the power budget, eq. (24), or each feed's share."""
        imbalance = self.problem.budget.imbalance(self.chain_spending)
        if imbalance is None:
            return self.scaled()
        return Point(self.aperture, self.precoder * imbalance.rsqrt()[:, None, :, None]).scaled()

    @property
    def sent(self) -> Complex[Tensor, "realisation subcarrier element column"]:
        """x = HQW, eq. (3)."""
        transfer = self.problem.by_chain(self.problem.waveguide * self.aperture.weights)
        return (transfer[..., None] * self.precoder[:, :, :, None]).flatten(2, 3)

    @cached_property
    def received(self) -> Complex[Tensor, "realisation subcarrier receiver column"]:
        """Y = vW."""
        return self.aperture.channel @ self.precoder

    @cached_property
    def wanted_mask(self) -> Float[Tensor, "user column"]:
        """1 where a column is the user's own."""
        columns, like = self.precoder.shape[-1], self.problem.frequencies
        return torch.eye(columns, dtype=like.dtype, device=like.device)[-self.problem.num_users :]

    @cached_property
    def received_power(self) -> Float[Tensor, "realisation subcarrier receiver column"]:
        return abs2(self.received)

    @cached_property
    def stray_power(self) -> Float[Tensor, "realisation subcarrier receiver column"]:
        """The variance of Y under the errors that are heeded."""
        return self.aperture.stray_gain @ abs2(self.precoder)

    @cached_property
    def disturbance(self) -> Float[Tensor, "realisation subcarrier user"]:
        """Interference and noise, A in Theorem 1. Under heeded errors, its mean."""
        users = self.problem.users
        heard = self.received_power[:, :, users]
        if self.problem.heeded:
            heard = heard + self.stray_power[:, :, users]
        # Masked, not subtracted from the total: that would cancel at high SINR.
        return (heard * (1 - self.wanted_mask)).sum(-1) + 1

    def _own(self, values: Tensor) -> Float[Tensor, "realisation subcarrier user"]:
        users = self.problem.num_users
        return values[:, :, :users, -users:].diagonal(0, -2, -1)

    @cached_property
    def sinr(self) -> Float[Tensor, "realisation subcarrier user"]:
        """Eq. (12)."""
        return self._own(self.received_power) / self.disturbance

    @cached_property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        """Eq. (10)."""
        return self.problem.echo_gain * self.received_power[:, :, self.problem.targets].sum(-1)

    @property
    def radar_snr(self) -> Float[Tensor, "realisation subcarrier"]:
        """Summed over the targets."""
        return self.target_snr.sum(-1)

    @cached_property
    def totals(self) -> Float[Tensor, "realisation constraint"]:
        """What `problem.levels` are the minima of."""
        users = self.sinr.sum(1)
        return torch.cat([users, self.target_snr.sum(1)], 1) if self.problem.has_floors else users

    @cached_property
    def levels(self) -> Float[Tensor, "*realisation constraint"]:
        """The minima, raised by a margin for the errors that are heeded."""
        problem = self.problem
        if problem.heeded is None:
            return problem.levels
        return problem.levels * problem.heeded.safety(self.totals, self._variance(), problem.levels)

    def _variance(self) -> Float[Tensor, "realisation constraint"]:
        """Of `totals`, to first order in the fluctuation of each |Y|²."""
        problem, stray = self.problem, self.stray_power
        of_power = stray * (2 * self.received_power[:, :, : stray.shape[2]] + stray)
        of_disturbance = (of_power[:, :, problem.users] * (1 - self.wanted_mask)).sum(-1)
        variance = (self._own(of_power) + self.sinr**2 * of_disturbance) / self.disturbance**2
        if problem.has_floors:
            of_echo = problem.echo_gain**2 * of_power[:, :, problem.targets].sum(-1)
            variance = torch.cat([variance, of_echo], -1)
        return variance.sum(1)

    @cached_property
    def margin(self) -> Float[Tensor, "realisation constraint"]:
        """How far each user is above its QoS, eq. (13d), and each target above its floor."""
        return self.totals - self.levels

    @cached_property
    def fisher(self) -> Fisher:
        """Only for a problem with a position weight, whose Y has the rows that it needs."""
        problem = self.problem
        weight = 2 * problem.system.num_symbols * problem.echo_gain
        return Fisher(self.received[:, :, problem.num_users :], problem.derivatives[1], weight)

    @cached_property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        return (self.margin >= 0).all(1)

    @cached_property
    def utility(self) -> Float[Tensor, "realisation"]:
        """Eq. (13a)."""
        weight, value = self.problem.objective.weight, self.problem.objective.function.value
        return weight * value(self.sinr).sum((1, 2)) + (1 - weight) * value(self.target_snr).sum(
            (1, 2)
        )

    @cached_property
    def objective(self) -> Float[Tensor, "realisation"]:
        """Eq. (14a), and the position term."""
        objective = self.problem.objective
        value = self.utility + objective.barrier(self.margin).sum(1)
        if objective.position_weight:
            return value - objective.position_weight / 2 * self.fisher.variance.log2().sum(1)
        return value

    def slopes(self, prices: Float[Tensor, "realisation constraint"]) -> tuple[Tensor, Tensor]:
        """What a user gains from its own |Y|², and a target from any, at these prices of QoS."""
        problem, objective = self.problem, self.problem.objective
        by_sinr = objective.weight * objective.function.slope(self.sinr)
        by_snr = (1 - objective.weight) * objective.function.slope(self.target_snr)
        if problem.has_floors:
            by_snr = by_snr + prices[:, None, problem.targets]
        by_sinr = by_sinr + prices[:, None, problem.users]
        return by_sinr / self.disturbance, by_snr * problem.echo_gain

    def with_position(self, gradient: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        """A gradient in the users' and the targets' rows of Y, with that of the position term."""
        weight, users = self.problem.objective.position_weight, self.problem.num_users
        if not weight:
            return gradient
        added, targets = scale * weight * self.fisher.gradient(), self.problem.system.num_targets
        rows = [gradient[:, :, :users], gradient[:, :, users:] + added[:, :, :targets]]
        return torch.cat([*rows, added[:, :, targets:]], 2)

    @cached_property
    def received_gradient(self) -> Complex[Tensor, "realisation subcarrier receiver column"]:
        """∇_Y: a user gains from its own column and loses from the rest; a target gains."""
        mask = self.wanted_mask
        by_signal, by_echo = self.slopes(self.problem.objective.barrier_slope(self.margin))
        users = by_signal[..., None] * (mask - (1 - mask) * self.sinr[..., None])
        slopes = torch.cat([users, by_echo[..., None].expand(-1, -1, -1, mask.shape[1])], 2)
        return self.with_position(2 * slopes * self.received[:, :, : slopes.shape[2]])

    def precoder_gradient(self) -> Complex[Tensor, "realisation subcarrier chain column"]:
        """Theorem 3."""
        return self.aperture.channel.mH @ self.received_gradient

    def weight_gradient(
        self, received_gradient: Tensor
    ) -> Complex[Tensor, "realisation subcarrier element"]:
        """∇ in the weights of any function of Y, from its ∇_Y."""
        by_chain = self.precoder @ received_gradient.mH
        return sum_product(self.problem.coupling, by_chain.mT[..., None], 2).flatten(-2).conj()

    def element_gradient(self, block: int) -> Float[Tensor, "realisation element"]:
        """Theorem 1 (block 0) and Theorem 2 (block 1), with the radar term corrected."""
        gradient = self.aperture.pulled_back(self.weight_gradient(self.received_gradient))
        return (gradient.conj() * self.aperture.derivative(block)).real.sum(1)
