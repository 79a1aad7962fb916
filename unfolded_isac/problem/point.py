"""The objective and its gradients at one design, at a cost linear in the number of elements.

Q is block diagonal, H diagonal and the radar channel has rank one, so no N × N matrix is needed.
With the target as one more receiver, Y = vW holds every SINR and the radar SNR, and the one
array ∇_Y gives all the gradients of Theorems 1 to 3.

The gradient of a real f in a complex z is ∂f/∂Re z + j ∂f/∂Im z, as in the paper and in PyTorch.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements import Parameters
from unfolded_isac.problem.operations import TINY, abs2, sum_product
from unfolded_isac.problem.problem import Design, Problem


@dataclass(frozen=True)
class Aperture:
    """The array with its elements tuned: all that does not depend on the precoder."""

    problem: Problem
    parameters: Parameters

    @cached_property
    def weights(self) -> Complex[Tensor, "realisation subcarrier element"]:
        """q, eq. (2)."""
        problem = self.problem
        weights = problem.hardware.response(self._per_subcarrier, problem.frequencies[:, None])
        return weights.expand(len(problem), *problem.waveguide.shape)

    @property
    def _per_subcarrier(self) -> Parameters:
        return tuple(values[:, None] for values in self.parameters)

    @cached_property
    def channel(self) -> Complex[Tensor, "realisation subcarrier receiver chain"]:
        """v = gᴴHQ, the channel that the precoder sees."""
        weights = self.problem.by_chain(self.weights)[:, :, None]
        return sum_product(self.problem.coupling, weights, -1)

    @cached_property
    def chain_gain(self) -> Float[Tensor, "realisation subcarrier chain"]:
        """d = Σ|hq|²: the power that a chain radiates for each unit fed to it."""
        problem = self.problem
        return (problem.waveguide_gain * problem.by_chain(abs2(self.weights))).sum(-1)

    @cached_property
    def whitening(self) -> Float[Tensor, "realisation subcarrier chain"]:
        return (self.chain_gain + TINY).rsqrt()

    @cached_property
    def whitened(self) -> Complex[Tensor, "realisation subcarrier receiver chain"]:
        """u = v/√d. For beams √d·W on this channel, the power budget is a sphere."""
        return self.channel * self.whitening[:, :, None]

    def derivative(self, block: int) -> Complex[Tensor, "realisation subcarrier element"]:
        """∂q/∂θ for one parameter θ."""
        frequency = self.problem.frequencies[:, None]
        return self.problem.hardware.derivative(
            block, self._per_subcarrier, frequency, self.weights
        )

    def moved(self, block: int, change: Tensor) -> "Aperture":
        """The aperture with one parameter changed, and clamped to its range."""
        parameters = list(self.parameters)
        parameters[block] = self.problem.hardware.clamp(block, parameters[block] + change)
        return Aperture(self.problem, tuple(parameters))

    def fed(self, beams: Complex[Tensor, "realisation subcarrier chain column"]) -> "Point":
        """The point that sends these whitened beams, scaled to the power budget."""
        return Point(self, beams * self.whitening[..., None]).projected()


@dataclass(frozen=True)
class Point:
    """A design on its problem. Each quantity is computed once, when first needed."""

    aperture: Aperture
    precoder: Complex[Tensor, "realisation subcarrier chain column"]

    @classmethod
    def at(cls, problem: Problem, design: Design) -> "Point":
        return cls(Aperture(problem, design.parameters), design.precoder)

    @property
    def problem(self) -> Problem:
        return self.aperture.problem

    @property
    def design(self) -> Design:
        return Design(self.aperture.parameters, self.precoder)

    def taken(self, problem: Problem, rows: Tensor) -> "Point":
        """Some rows, as a point of the problem that has only those."""
        point = Point.at(problem, self.design[rows])
        vars(point).update({x: getattr(self, x)[rows] for x in ("objective", "utility", "margin")})
        return point

    @cached_property
    def chain_power(self) -> Float[Tensor, "realisation subcarrier chain"]:
        """‖row of W‖²: the power fed to each chain."""
        return abs2(self.precoder).sum(-1)

    @cached_property
    def subcarrier_power(self) -> Float[Tensor, "realisation subcarrier"]:
        """‖HQW‖², eq. (13b)."""
        return (self.aperture.chain_gain * self.chain_power).sum(-1)

    def projected(self) -> "Point":
        """The point scaled to spend exactly the power budget, eq. (24)."""
        scale = self.problem.power**0.5 * (self.subcarrier_power.sum(1) + TINY).rsqrt()
        return Point(self.aperture, self.precoder * scale[:, None, None, None])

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
    def disturbance(self) -> Float[Tensor, "realisation subcarrier user"]:
        """Interference and noise, A in Theorem 1."""
        # Masked, not subtracted from the total: that would cancel at high SINR.
        return (self.received_power[:, :, :-1] * (1 - self.wanted_mask)).sum(-1) + 1

    @cached_property
    def sinr(self) -> Float[Tensor, "realisation subcarrier user"]:
        """Eq. (12)."""
        users = self.problem.num_users
        return self.received_power[:, :, :-1, -users:].diagonal(0, -2, -1) / self.disturbance

    @cached_property
    def radar_snr(self) -> Float[Tensor, "realisation subcarrier"]:
        """Eq. (10)."""
        return self.problem.echo_gain * self.received_power[:, :, -1].sum(-1)

    @cached_property
    def margin(self) -> Float[Tensor, "realisation user"]:
        """How far each user is above its QoS, eq. (13d)."""
        return self.sinr.sum(1) - self.problem.min_sinr

    @cached_property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        return (self.margin >= 0).all(1)

    @cached_property
    def utility(self) -> Float[Tensor, "realisation"]:
        """Eq. (13a)."""
        weight, value = self.problem.objective.weight, self.problem.objective.function.value
        return weight * value(self.sinr).sum((1, 2)) + (1 - weight) * value(self.radar_snr).sum(1)

    @cached_property
    def objective(self) -> Float[Tensor, "realisation"]:
        """Eq. (14a)."""
        return self.utility + self.problem.objective.barrier(self.margin).sum(1)

    @cached_property
    def sinr_slope(self) -> Float[Tensor, "realisation subcarrier user"]:
        """∂objective/∂SINR."""
        objective = self.problem.objective
        barrier = objective.barrier_slope(self.margin)[:, None]
        return objective.weight * objective.function.slope(self.sinr) + barrier

    @cached_property
    def radar_slope(self) -> Float[Tensor, "realisation subcarrier"]:
        """∂objective/∂‖Y_target‖²."""
        objective = self.problem.objective
        slope = objective.function.slope(self.radar_snr)
        return (1 - objective.weight) * slope * self.problem.echo_gain

    @cached_property
    def received_gradient(self) -> Complex[Tensor, "realisation subcarrier receiver column"]:
        """∇_Y: a user gains from its own column and loses from the rest; the radar gains."""
        mask = self.wanted_mask
        per_signal = (self.sinr_slope / self.disturbance)[..., None]
        users = per_signal * (mask - (1 - mask) * self.sinr[..., None])
        radar = self.radar_slope[..., None, None].expand(-1, -1, 1, mask.shape[1])
        return 2 * torch.cat([users, radar], 2) * self.received

    def precoder_gradient(self) -> Complex[Tensor, "realisation subcarrier chain column"]:
        """Theorem 3."""
        return self.aperture.channel.mH @ self.received_gradient

    def weight_gradient(
        self, received_gradient: Tensor
    ) -> Complex[Tensor, "realisation subcarrier element"]:
        """∇_q of any function of Y, from its ∇_Y."""
        by_chain = self.precoder @ received_gradient.mH
        return sum_product(self.problem.coupling, by_chain.mT[..., None], 2).flatten(-2).conj()

    def element_gradient(self, block: int) -> Float[Tensor, "realisation element"]:
        """Theorem 1 (block 0) and Theorem 2 (block 1), with the radar term corrected."""
        weight_gradient = self.weight_gradient(self.received_gradient)
        return (weight_gradient.conj() * self.aperture.derivative(block)).real.sum(1)
