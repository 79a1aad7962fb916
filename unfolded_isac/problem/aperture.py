"""The array with its elements tuned: all that does not depend on the precoder."""

from dataclasses import dataclass
from functools import cached_property

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.physics.feeds.ideal import Line
from unfolded_isac.problem.operations import TINY, abs2, sum_product
from unfolded_isac.problem.problem import Problem

ByElement = Complex[Tensor, "realisation subcarrier element"]


@dataclass(frozen=True)
class Aperture:
    """The element gives `responses`, the feed makes `weights` of them, and the budget costs them.

    `feed_prices` make some feeds dearer in `whitening`, to steer beams towards equal shares.
    """

    problem: Problem
    parameters: Parameters
    feed_prices: Float[Tensor, "realisation chain"] | None = None

    @cached_property
    def responses(self) -> ByElement:
        """q, eq. (2)."""
        problem = self.problem
        responses = problem.element.response(self._per_subcarrier, problem.frequencies[:, None])
        shape = (len(problem), *problem.waveguide.shape)
        return responses if responses.shape == shape else responses.expand(shape)

    @property
    def _per_subcarrier(self) -> Parameters:
        return tuple(values[:, None] for values in self.parameters)

    def derivative(self, block: int) -> ByElement:
        """∂q/∂θ for one parameter θ."""
        element, frequency = self.problem.element, self.problem.frequencies[:, None]
        return element.derivative(block, self._per_subcarrier, frequency, self.responses)

    def moved(self, block: int, change: Tensor) -> "Aperture":
        """The aperture with one parameter changed, and clamped to its range."""
        parameters = list(self.parameters)
        parameters[block] = self.problem.hardware.clamp(block, parameters[block] + change)
        return Aperture(self.problem, tuple(parameters), self.feed_prices)

    def at_prices(self, feed_prices: Tensor | None) -> "Aperture":
        """The same aperture with other feed prices. It shares what does not depend on them."""
        if feed_prices is None:
            return self
        other = Aperture(self.problem, self.parameters, feed_prices)
        shared = ("responses", "line", "channel", "chain_gain")
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    @cached_property
    def line(self) -> Line:
        problem = self.problem
        along = (problem.by_chain(self.responses), problem.by_chain(problem.waveguide))
        return problem.feed.line(*along, problem.element, problem.frequencies)

    @property
    def weights(self) -> ByElement:
        """For a unit feed, the elements radiate h times this. On the ideal feed it is q."""
        return self.line.weights.flatten(-2)

    def pulled_back(self, gradient: ByElement) -> ByElement:
        """A gradient in the responses, from one in the weights."""
        return self.line.pulled_back(self.problem.by_chain(gradient)).flatten(-2)

    @cached_property
    def channel(self) -> Complex[Tensor, "realisation subcarrier receiver chain"]:
        """v = gᴴHQ, the channel that the precoder sees."""
        problem = self.problem
        channel = sum_product(problem.coupling, self.line.weights[:, :, None], -1)
        if not (problem.heeded and problem.heeded.resonance):
            return channel
        return channel * self.coherence[:, :, None]

    @cached_property
    def coherence(self) -> Float[Tensor, "realisation subcarrier chain"]:
        """What is left of a chain's mean amplitude when slipped resonances scatter the rest."""
        scattered = (self.problem.waveguide_gain * self.slip).sum(-1)
        return (1 + scattered / (self.chain_gain + TINY)).rsqrt()

    @cached_property
    def chain_gain(self) -> Float[Tensor, "realisation subcarrier chain"]:
        """d = Σ|hq|²: the power that a chain radiates for each unit fed to it."""
        return (self.problem.waveguide_gain * abs2(self.line.weights)).sum(-1)

    @cached_property
    def chain_cost(self) -> Float[Tensor, "realisation subcarrier chain"]:
        return self.problem.budget.cost(self.chain_gain)

    @cached_property
    def whitening(self) -> Float[Tensor, "realisation subcarrier chain"]:
        cost = self.chain_cost
        return (
            (cost if self.feed_prices is None else cost * self.feed_prices[:, None]) + TINY
        ).rsqrt()

    @cached_property
    def whitened(self) -> Complex[Tensor, "realisation subcarrier receiver chain"]:
        """u = v/√cost. For beams √cost · W on this channel, the power budget is a sphere."""
        return self.channel * self.whitening[:, :, None]

    @cached_property
    def slip(self) -> Float[Tensor, "realisation subcarrier chain position"]:
        """The variance of each weight under the heeded error of its resonance."""
        problem = self.problem
        assert problem.heeded and problem.heeded.resonance
        block = problem.hardware.names.index("resonance")
        change = self.derivative(block) * self._per_subcarrier[block] * problem.heeded.resonance
        return problem.by_chain(abs2(change)) * self.line.sensitivity

    @cached_property
    def stray_gain(self) -> Float[Tensor, "realisation subcarrier receiver chain"]:
        """The variance of `channel` under the errors that are heeded."""
        problem, receivers = self.problem, self.problem.system.num_receivers
        assert problem.heeded
        stray = problem.heeded.channel * problem.mean_gain * self.chain_gain[:, :, None]
        if not problem.heeded.resonance:
            return stray
        return stray + (problem.coupling_gain[:, :, :receivers] * self.slip[:, :, None]).sum(-1)

    @cached_property
    def whitened_stray(self) -> Float[Tensor, "realisation subcarrier user chain"]:
        """The variance of the users' rows of `whitened`."""
        return self.stray_gain[:, :, self.problem.users] * self.whitening[:, :, None] ** 2
