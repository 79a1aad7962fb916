"""The objective and its gradients at one design.

The one array ∇_Y gives all the gradients of Theorems 1 to 3, with no N × N matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2, versions
from unfolded_isac.hardware.feeds.base import Aperture, ByChain, ByElement, Channel, Precoder
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.signal import Allocation, BeamGains, ByColumn, Received, Signal, total
from unfolded_isac.problem.starts import start_of
from unfolded_isac.problem.streams import Filters
from unfolded_isac.problem.terms.base import ByRealisation, Term


@dataclass(frozen=True)
class Point:
    """A design on its problem, with its objective and its gradients. Layers work on points.

    Make one with `start` or `at`. A point never changes: its methods return new points. Each
    quantity is computed once, when it is first needed. Whatever precoder it is given, it has one
    for each subband. Users with several antennas listen through their best filters, and each
    stream then counts as a user.

    Args:
        formulation: What follows from the problem and is the same for all its points.
        aperture: The antenna with its elements set.
        precoder: W, complex [realisation, subcarrier, chain, column].

    Example:
        >>> point = isac.Point.start(isac.make_problem(isac.make_channels(count=4)))
        >>> gradient = point.element_gradient(0, at_budget=True)
        >>> better = point.moved(0, 1e-3 * gradient / isac.rms(gradient)).projected()
        >>> bool((better.objective > point.objective).all())
        True
    """

    formulation: Formulation
    aperture: Aperture
    precoder: Precoder
    _held: Filters | None = None

    @classmethod
    def at(cls, problem: Problem, design: Design) -> "Point":
        """Put a design on a problem, as it is.

        Args:
            problem: The channels and the scenario.
            design: A design for each of its realisations.

        Returns:
            The point.
        """
        return Point.on(Formulation(problem), design)

    @classmethod
    def on(cls, formulation: Formulation, design: Design) -> "Point":
        design = design.mapped(lambda x: _in_precision(x, formulation.problem))
        precoder = formulation.subbands.shared(design.precoder)
        return Point(formulation, formulation.tuned(design.parameters), precoder)

    @classmethod
    def nearest(cls, formulation: Formulation, design: Design) -> "Point":
        """A design, perhaps for other hardware, on the nearest settings that this one has."""
        element = formulation.element
        parameters = tuple(element.clamp(block, x) for block, x in enumerate(design.parameters))
        parameters = element.deploy(parameters) if element.quantiser else parameters
        return Point.on(formulation, Design(parameters, design.precoder))

    @classmethod
    def start(cls, problem: Problem, kind: str = "paper", number: int = 0) -> "Point":
        """A first design, at the power budget.

        Args:
            problem: The channels and the scenario.
            kind: With `paper`, the elements are tuned at random over the band. With `aimed`, they
                aim at the strongest pair of a user and a target, on its best subcarrier. With
                `mixed`, they serve all receivers at the band's centre. `auto` is `aimed` for a
                linear utility, such as `sinr`, and `mixed` for a concave one, such as `rate`. The
                precoder is regularised zero forcing, beside the beam that is aimed.
            number: From 0 to 63. Each gives another start: other random numbers, or the next
                pair. When no pair is left, the start is a mixed one.

        Returns:
            The point.
        """
        formulation = Formulation(problem)
        return Point.sending(formulation, *start_of(formulation, kind, number)).projected()

    @classmethod
    def sending(cls, formulation: Formulation, aperture: Aperture, beams: Precoder) -> "Point":
        """The point that sends these whitened beams, scaled to the power budget."""
        beams = formulation.subbands.shared(beams)
        return Point(formulation, aperture, beams * aperture.whitening[..., None]).scaled()

    def with_design(self, design: Design) -> "Point":
        """Replace the whole design.

        Args:
            design: The new design, for the same problem.

        Returns:
            The new point.
        """
        return Point.on(self.formulation, design)

    def with_precoder(self, precoder: Precoder) -> "Point":
        """Replace the precoder, and keep the elements.

        Args:
            precoder: Complex [realisation, subcarrier, chain, column].

        Returns:
            The new point. Call `projected` to scale it to the budget.
        """
        precoder = self.formulation.subbands.shared(_in_precision(precoder, self.problem))
        return Point(self.formulation, self.aperture, precoder)

    def _times(self, factor: Tensor) -> "Point":
        """The precoder times a factor that is equal within each subband."""
        return Point(self.formulation, self.aperture, self.precoder * factor, self._held)

    def subband_mean(self, values: Tensor) -> Tensor:
        """Average over each subband. A formula for the precoder needs it where it sums over one.

        Args:
            values: A tensor [realisation, subcarrier, ...].

        Returns:
            A tensor of the same shape, with the mean of its subband on each subcarrier.
        """
        return self.formulation.subbands.mean(values)

    def moved(self, block: int, change: Float[Tensor, "realisation element"]) -> "Point":
        """Change one parameter of the elements, and keep it within its range.

        Args:
            block: The parameter's place in `hardware.names`.
            change: What is added [realisation, element], in that parameter's unit.

        Returns:
            The new point, with the same precoder.
        """
        aperture = self.aperture.moved(block, _in_precision(change, self.problem))
        return Point(self.formulation, aperture, self.precoder)

    @property
    def problem(self) -> Problem:
        """The problem that the design is for."""
        return self.formulation.problem

    @property
    def design(self) -> Design:
        """The elements' parameters and the precoder."""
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
        return self.formulation.budget.spent(self.chain_spending)

    @property
    def subcarrier_power(self) -> Float[Tensor, "realisation subcarrier"]:
        return self.aperture.radiated(self.precoder)

    def scaled(self) -> "Point":
        """The same beams, as strong as the power budget allows."""
        return self._times(self._headroom)._noted_at_budget()

    def _noted_at_budget(self) -> "Point":
        """Itself. See `Aperture._noted_in_range`."""
        vars(self)["_versions_at_budget"] = versions(self.precoder)
        return self

    @property
    def _is_known_legal(self) -> bool:
        is_at_budget = vars(self).get("_versions_at_budget") == versions(self.precoder)
        return is_at_budget and self.aperture._is_known_in_range

    @property
    def _headroom(self) -> Float[Tensor, "realisation 1 1 1"]:
        return self.problem.power**0.5 * (self.spent + TINY).rsqrt()[:, None, None, None]

    def allocated(self, power: ByColumn) -> "Point":
        """The beams with powers in these proportions, and as strong as the budget allows."""
        amplitude = power.sqrt()[:, :, None]
        point = self._amplified(amplitude := amplitude * self._times(amplitude)._headroom)
        if self.problem.system.user_antennas == 1:  # No filter changes, so these need no new Y.
            known = Allocation(BeamGains(self.signal, self.signal), amplitude[:, :, 0] ** 2)
            vars(point.signal).update(
                disturbance=known.disturbance, sinr=known.sinr, target_snr=known.target_snr
            )
        return point

    def _amplified(self, amplitude: Tensor) -> "Point":
        """What the antennas get follows from this point's, with no product of matrices."""
        point = Point(self.formulation, self.aperture, self.precoder * amplitude)
        vars(point)["_at_antennas"] = self._at_antennas * amplitude
        return point

    def _separated(self) -> "Point":
        """See `Receivers.separated`. With one stream for each user, it is this point."""
        receivers, subbands = self.formulation.receivers, self.formulation.subbands
        precoder = receivers.separated(self._at_antennas, self.precoder, subbands)
        return (
            self if precoder is self.precoder else Point(self.formulation, self.aperture, precoder)
        )

    def projected(self) -> "Point":
        """Scale the precoder to spend exactly the power budget, eq. (24), or each feed's share.

        Returns:
            The new point.
        """
        imbalance = self.formulation.budget.imbalance(self.chain_spending)
        if imbalance is None:
            return self.scaled()
        return self._times(imbalance.rsqrt()[:, None, :, None]).scaled()

    @cached_property
    def _at_antennas(self) -> Received:
        return self.aperture.channel @ self.precoder

    @cached_property
    def _filters(self) -> Filters:
        receivers = self.formulation.receivers
        return self._held or receivers.best(self.aperture, self.precoder, self._at_antennas)

    @cached_property
    def _heard(self) -> Aperture:
        """The aperture behind the users' filters. It has a row for each stream."""
        return self._filters.behind(self.aperture)

    @cached_property
    def signal(self) -> Signal:
        received, share = self._filters.applied(self._at_antennas), self.spent / self.problem.power
        error_power = self._heard.error_power(self.precoder)
        receive_channel = self._heard.receive_channel if self.problem.radar.uses_feeds else None
        return Signal(self.formulation.layout, received, error_power, share, receive_channel)

    @property
    def sinr(self) -> Float[Tensor, "realisation subcarrier user"]:
        """The ratio of signal to interference and noise, linear [realisation, subcarrier, user]."""
        return self.signal.sinr

    @property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        """The radar's signal-to-noise ratio, linear [realisation, subcarrier, target]."""
        return self.signal.target_snr

    @property
    def radar_snr(self) -> Float[Tensor, "realisation subcarrier"]:
        """Summed over the targets."""
        return self.target_snr.sum(-1)

    @property
    def margin(self) -> Float[Tensor, "realisation constraint"]:
        """How far each user is above its QoS, and then each target above its floor."""
        return torch.cat([x.margin(self.signal) for x in self.formulation.terms.constraints], 1)

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        """Whether all users and targets reach their levels [realisation]."""
        return (self.margin >= 0).all(1)

    @cached_property
    def utility(self) -> ByRealisation:
        """The utility of eq. (13a), without the barrier [realisation]."""
        return total(term.value(self.signal) for term in self.formulation.terms.utilities)

    @cached_property
    def objective(self) -> ByRealisation:
        """The objective of eq. (14a), with any further terms [realisation]."""
        return total(term.value(self.signal) for term in self.formulation.terms.summands)

    @cached_property
    def received_gradient(self) -> Received:
        """The gradient in `channel @ beams` [realisation, subcarrier, receiver, column]."""
        layout, terms = self.formulation.layout, self.formulation.terms.summands
        return 2 * layout.joined([(term.rows(layout), term.slope(self.signal)) for term in terms])

    @property
    def channel(self) -> Channel:
        """The channel from `beams` to the receivers [realisation, subcarrier, receiver, chain]."""
        return self._heard.whitened

    @property
    def beams(self) -> Precoder:
        """The precoder, scaled for each chain so that the sum of its squares is the power spent."""
        return self.precoder / self.aperture.whitening[..., None]

    def with_beams(self, beams: Precoder) -> "Point":
        """Send other beams through the same elements.

        Args:
            beams: Complex, in the shape and the scale of `beams`. Only their proportions count.

        Returns:
            The new point, at the power budget.
        """
        return Point.sending(self.formulation, self.aperture, beams).projected()

    @cached_property
    def error_weights(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        """The weights of WMMSE methods [realisation, subcarrier, receiver].

        Each is what the objective loses by a unit of power at that receiver.
        """
        layout, terms = self.formulation.layout, self.formulation.terms.summands
        return layout.joined([(term.rows(layout), term.curvature(self.signal)) for term in terms])

    def precoder_gradient(self, at_budget: bool = False) -> Precoder:
        """The objective's gradient in `precoder`, Theorem 3. In a subband, it is its mean.

        Args:
            at_budget: Give the gradient of `projected().objective`, by which a design is scored.
                The paper's gradient leaves out that the precoder is scaled to the budget.

        Returns:
            A complex tensor [realisation, subcarrier, chain, column].
        """
        if not at_budget:
            return self.subband_mean(self._heard.channel.mH @ self.received_gradient)
        scaled = self.projected()
        gradient, pooled = scaled.precoder_gradient(), self.formulation.budget.pooled
        spent, worth = pooled(self.chain_spending) + TINY, scaled._worth(gradient)
        growth = (pooled(scaled.chain_spending) / spent + TINY).sqrt()
        cost = worth / spent * self.subband_mean(self.aperture.chain_cost)
        return growth[..., None] * gradient - cost[..., None] * self.precoder

    def element_gradient(
        self, block: int, at_budget: bool = False
    ) -> Float[Tensor, "realisation element"]:
        """The gradient in one parameter: Theorems 1 and 2, with the radar term corrected.

        Args:
            block: The parameter's place in `hardware.names`.
            at_budget: Give the gradient of `projected().objective`, by which a design is scored.
                The paper's gradient leaves out that a stronger element uses up more of the budget.

        Returns:
            A real tensor [realisation, element].
        """
        if not at_budget:
            return self.along(block, self.response_gradient())
        scaled = self.projected()
        per_power = scaled._worth(scaled.precoder_gradient()) / self.problem.power
        return self.along(block, scaled.response_gradient(per_power * scaled.chain_power))

    def _worth(self, gradient: Precoder) -> ByChain:
        """Re⟨gradient, W⟩ for each part of the budget: the slope when its beams grow together."""
        return self.formulation.budget.pooled((gradient.conj() * self.precoder).real.sum(-1))

    def along(self, block: int, by_responses: ByElement) -> Float[Tensor, "realisation element"]:
        """From a gradient in the responses to one in a parameter. A group's elements share it."""
        own = (by_responses.conj() * self.aperture.derivative(block)).real.sum(1)
        return self.formulation.ties.pooled(own)

    def response_gradient(self, per_gain: ByChain | None = None) -> ByElement:
        """In the elements' responses. `per_gain` is the cost of what they spend of the budget."""
        by_channel, hearing = self.channel_slope(
            self.received_gradient, self.formulation.terms.summands, 2
        )
        return self._heard.backward(by_channel, self.aperture.gain_cost(per_gain, hearing))

    def channel_slope(
        self, by_received: Received, terms: Sequence[Term], factor: Tensor | float
    ) -> tuple[Channel, ByChain | None]:
        """From a gradient in Y, which is `factor` times that of the terms, to one in the channel.

        Where the feeds listen, it includes the way back. The second value is then their `hearing`.
        """
        return self._with_way_back(by_received @ self.precoder.mH, terms, factor)

    def _with_way_back(
        self, by_channel: Channel, terms: Sequence[Term], factor: Tensor | float
    ) -> tuple[Channel, ByChain | None]:
        layout = self.formulation.layout
        if self.signal.ears is None:
            return by_channel, None
        gradients = [(x.rows(layout), x.ear_slope(self.signal)) for x in terms]
        by_receive_channel = factor * layout.joined(
            [(rows, x) for rows, x in gradients if x is not None]
            or [(layout.users, 0 * by_channel)]
        )
        more, hearing = self._heard.from_receive_channel(by_receive_channel)
        return by_channel + more, hearing


def _in_precision(values: Tensor, problem: Problem) -> Tensor:
    """Weights from NumPy are in double precision, and so is all that is computed with them."""
    if not isinstance(values, Tensor):
        return values
    dtype = problem.gains.dtype if values.is_complex() else problem.frequencies.dtype
    return values if values.dtype is dtype else values.to(dtype)
