"""The quadratic model that the element step and the precoder step both maximise.

Equation numbers here, and in those two steps, are those of docs/structured.md.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.operations import SMALL, TINY, abs2, solve_positive
from unfolded_isac.hardware.feeds.base import ByChain, Channel, Precoder
from unfolded_isac.problem.objective import Terms
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.signal import Received, Signal, total
from unfolded_isac.problem.terms.base import ByRealisation, Term
from unfolded_isac.problem.terms.service import Service

MAX_STIFFNESS = 1e4
"""Limits a receiver's curvature times its gain, so that single precision can solve eq. (9)."""
NULL_ROOM = 0.15
"""About this share of a nulled row's gain lies outside the span of the others."""
ROUNDING = 1e-5
CROWDED = 2
"""With more users for each chain, `ManyUsers` is faster."""
Multipliers = tuple[Tensor, ...]
"""For each constraint, the Lagrange multiplier of each of its receivers."""


def lagrangian(terms: Terms, multipliers: Multipliers) -> list[Term]:
    """Eq. (1)."""
    pairs = zip(terms.constraints, multipliers, strict=True)
    return [*terms.rewards, *(constraint.at_multipliers(x) for constraint, x in pairs)]


def _lasting_interference(point: Point, weights: Tensor) -> Tensor:
    """The curvature of the interference that an element causes, as far as no precoder removes it.

    One precoder cannot cancel it on a whole subband. What it leaves today shows by how much.
    """
    aperture, left = point._heard, 1 - 1 / point.signal.disturbance
    by_chain = (weights * left[..., None]) @ abs2(point.precoder).mT
    users = range(by_chain.shape[2])
    return total(
        aperture.reception[:, :, k] * aperture.excitation(by_chain[:, :, k]) for k in users
    )


def _ridge_fit(rows: Tensor, goal: Tensor) -> Precoder:
    """(I + RᴴR)⁻¹ Rᴴ G, by the smaller of two equal inverses."""
    if rows.shape[-2] <= rows.shape[-1]:
        return rows.mH @ _solved(rows @ rows.mH, goal)
    return _solved(rows.mH @ rows, rows.mH @ goal)


def _solved(gram: Tensor, right: Tensor) -> Tensor:
    """(I + gram)⁻¹ · right."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype.to_real(), device=gram.device)
    return solve_positive(identity + gram, right)


@dataclass(frozen=True)
class Quadratic:
    """A design with its multipliers, and the model around it. In the whitened beams X, eq. (3) is

        2 Re⟨target, Y⟩ - Σ curvature · |Y|² - ‖X‖².

    `feed_multipliers` is None unless each feed has a budget of its own.
    """

    point: Point
    multipliers: Multipliers
    feed_multipliers: Float[Tensor, "realisation chain"] | None

    @property
    def _terms(self) -> list[Term]:
        return lagrangian(self.point.formulation.terms, self.multipliers)

    @cached_property
    def power_multiplier(self) -> ByRealisation:
        """λ, eq. (2). Dividing by it frees the surrogate of the scale of channels and utility."""
        slope = total(term.power_slope(self.point.signal) for term in self._terms)
        return slope.clamp_min(0) / self.point.problem.power + SMALL

    @cached_property
    def _full_curvature(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        layout, signal = self.point.formulation.layout, self.point.signal
        parts = [(term.rows(layout), term.curvature(signal)) for term in self._terms]
        return layout.joined(parts) / self.power_multiplier[:, None, None]

    @property
    def _gain(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        aperture = self.point._heard
        return (abs2(aperture.channel) * aperture.whitening[:, :, None] ** 2).sum(-1)

    @property
    def rounding(self) -> Float[Tensor, "realisation subcarrier column"]:
        """A fitted beam with less power than this is only the rounding error of `target`."""
        return (self.point.signal.power * (ROUNDING**2 / (self._gain + SMALL))[..., None]).sum(2)

    @cached_property
    def _relief(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        """The factor on a row's curvature and harm that keeps it within `MAX_STIFFNESS`."""
        return 1 / (self._full_curvature * self._gain / MAX_STIFFNESS).clamp_min(1)

    @cached_property
    def curvature(self) -> Float[Tensor, "realisation subcarrier receiver"]:
        return self._full_curvature * self._relief

    @cached_property
    def slope(self) -> Received:
        return self._slope_in(slice(None), self._terms, self.point.signal)

    def _slope_in(self, rows: slice, terms: list[Term], signal: Signal) -> Received:
        layout = signal.layout
        slope = layout.joined([(x.rows(layout), x.slope(signal)) for x in terms], rows.start or 0)
        is_harm = (slope.conj() * signal.received[:, :, rows]).real < 0
        return slope * (
            torch.where(is_harm, self._relief[:, :, rows, None], 1)
            / self.power_multiplier[:, None, None, None]
        )

    @cached_property
    def target(self) -> Received:
        """Eq. (4)."""
        return self.slope + self.curvature[..., None] * self.point.signal.received

    def fitted(self, channel: Channel) -> Precoder:
        """Eq. (9): the beams that maximise it on this whitened channel, for each subband."""
        root, stacked = (
            (self.curvature + TINY).sqrt()[..., None],
            self.point.formulation.subbands.stacked,
        )
        return _ridge_fit(stacked(channel * root), stacked(self.target / root))

    def _channel_slope(self, factor: Tensor) -> tuple[Channel, ByChain | None]:
        return self.point.channel_slope(self.slope, self._terms, factor)

    @cached_property
    def element_model(self) -> tuple[Tensor, Tensor]:
        """Eq. (6): for a change δ of one response, 2 Re(conj(slope) δ) - curvature |δ|²."""
        point, aperture, layout = self.point, self.point._heard, self.point.formulation.layout
        of_users = self._full_curvature[:, :, layout.users, None]
        interference_weights = of_users * point.signal._unwanted
        factor = 1 / self.power_multiplier[:, None, None, None]
        by_channel, hearing = self._channel_slope(factor)
        slope, curvature = aperture.element_model(
            by_channel, point.precoder, interference_weights, hearing
        )
        if point.formulation.subbands.are_wide:
            curvature = curvature + _lasting_interference(point, interference_weights)
        nulls = [
            (x.rows(layout), x.nulls(point.signal, self.power_multiplier)) for x in self._terms
        ]
        if not (found := [(rows, x) for rows, x in nulls if x is not None]):
            return slope, curvature
        held = layout.joined(found)
        gain = (abs2(aperture.channel) / (aperture.chain_gain[:, :, None] + SMALL)).sum(-1)
        turning = (held / (1 + NULL_ROOM * held * gain))[..., None] * aperture.reception
        return slope, curvature * (1 + turning.sum(2))


@dataclass(frozen=True)
class ManyUsers(Quadratic):
    """The same model, without the products whose cost grows with the square of the users.

    In a user's row of `target`, the slope and the curvature of the interference cancel. Only the
    user's own column is left, if all terms on that row are a `Service` of the users.
    """

    @property
    def _others(self) -> slice:
        return slice(self.point.formulation.layout.num_users, None)

    @cached_property
    def _own_received(self) -> Complex[Tensor, "realisation subcarrier user"]:
        """These entries of Y, and the next, cost less to compute again than all of Y to keep."""
        point, layout = self.point, self.point.formulation.layout
        beams = point.precoder[..., layout.num_targets :]
        return (point._heard.channel[:, :, layout.users] * beams.mT).sum(-1)

    @cached_property
    def _others_received(self) -> Received:
        return self.point._heard.channel[:, :, self._others] @ self.point.precoder

    @cached_property
    def _own_targets(self) -> Complex[Tensor, "realisation subcarrier user"]:
        signal, layout = self.point.signal, self.point.formulation.layout
        services = (x for x in self._terms if isinstance(x, Service))
        weights = total(x.by_ratio(signal) for x in services if x.rows(layout) == layout.users)
        gain = weights / (signal.disturbance * self.power_multiplier[:, None, None])
        return (gain + self.curvature[:, :, layout.users]) * self._own_received

    @cached_property
    def _other_slopes(self) -> Received:
        layout = self.point.formulation.layout
        received = pad(self._others_received, (0, 0, layout.num_users, 0))
        signal = with_attributes(self.point.signal, received=received)
        return self._slope_in(
            self._others, [x for x in self._terms if x.rows(layout).start], signal
        )

    @property
    def rounding(self) -> Float[Tensor, "realisation subcarrier column"]:
        layout, shares = self.point.formulation.layout, ROUNDING**2 / (self._gain + SMALL)
        own = abs2(self._own_received) * shares[:, :, layout.users]
        others = abs2(self._others_received) * shares[:, :, self._others, None]
        return others.sum(2) + pad(own, (layout.num_targets, 0))

    def fitted(self, channel: Channel) -> Precoder:
        formulation, others = self.point.formulation, self._others
        layout, stacked = formulation.layout, formulation.subbands.stacked
        targets = self._other_slopes + self.curvature[:, :, others, None] * self._others_received
        own = channel[:, :, layout.users].mH * self._own_targets[:, :, None]
        matched = channel[:, :, others].mH @ targets + pad(own, (layout.num_targets, 0))
        rows = stacked(channel * (self.curvature + TINY).sqrt()[..., None])
        return _solved(rows.mH @ rows, formulation.subbands.each(matched))

    def _channel_slope(self, factor: Tensor) -> tuple[Channel, ByChain | None]:
        """A user's slope is its target less curvature · Y, and Y Wᴴ is v (W Wᴴ).

        The two parts nearly cancel at a high SINR. But `MAX_STIFFNESS` limits them, as in eq. (9).
        """
        point, layout = self.point, self.point.formulation.layout
        precoder, users = point.precoder, layout.users
        own = self._own_targets[..., None] * precoder[..., layout.num_targets :].mH
        heard = point._heard.channel[:, :, users] @ (precoder @ precoder.mH)
        of_users = own - self.curvature[:, :, users, None] * heard
        by_channel = torch.cat([of_users, self._other_slopes @ precoder.mH], 2)
        return point._with_way_back(by_channel, self._terms, factor)


def model_at(point: Point, multipliers: Multipliers, feed_multipliers: Tensor | None) -> Quadratic:
    """The model in its faster form for this problem."""
    layout, rewards = point.formulation.layout, point.formulation.terms.rewards
    is_plain = all(isinstance(x, Service) or x.rows(layout).start for x in rewards)
    is_crowded = layout.num_users > CROWDED * point.problem.num_chains
    kind = ManyUsers if is_plain and is_crowded else Quadratic
    return kind(point, multipliers, feed_multipliers)
