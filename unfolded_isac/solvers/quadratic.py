"""The quadratic model that the element step and the precoder step both maximise.

Equation numbers here, and in those two steps, are those of docs/structured.md.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import SMALL, abs2
from unfolded_isac.problem.objective import Terms
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.signal import Received, total
from unfolded_isac.problem.terms.base import ByRealisation, Term

MAX_STIFFNESS = 1e4
"""Limits a receiver's curvature times its gain, so that single precision can solve eq. (9)."""
NULL_ROOM = 0.15
"""About this share of a nulled row's gain lies outside the span of the others."""
ROUNDING = 1e-5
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
        return abs2(self.point.channel).sum(-1)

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
        layout, signal = self.point.formulation.layout, self.point.signal
        slope = layout.joined([(term.rows(layout), term.slope(signal)) for term in self._terms])
        is_harm = (slope.conj() * signal.received).real < 0
        return slope * (
            torch.where(is_harm, self._relief[..., None], 1)
            / self.power_multiplier[:, None, None, None]
        )

    @cached_property
    def target(self) -> Received:
        """Eq. (4)."""
        return self.slope + self.curvature[..., None] * self.point.signal.received

    @cached_property
    def element_model(self) -> tuple[Tensor, Tensor]:
        """Eq. (6): for a change δ of one response, 2 Re(conj(slope) δ) - curvature |δ|²."""
        point, aperture, layout = self.point, self.point._heard, self.point.formulation.layout
        of_users = self._full_curvature[:, :, layout.users, None]
        interference_weights = of_users * (1 - point.signal.wanted)
        factor = 1 / self.power_multiplier[:, None, None, None]
        by_channel, hearing = point.channel_slope(self.slope, self._terms, factor)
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
