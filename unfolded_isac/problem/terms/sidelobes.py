"""A limit on the sidelobes of each target's range profile. docs/structured.md has the method."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY
from unfolded_isac.problem.range_profile import best_taper, sidelobe_phases
from unfolded_isac.problem.signal import Allocation, ByColumn, Received, Signal, total
from unfolded_isac.problem.terms.base import ByRealisation, Marginal
from unfolded_isac.problem.terms.constraint import ByReceiver, Limit, PowerStep
from unfolded_isac.problem.terms.goals import DB
from unfolded_isac.problem.terms.service import Service, Targets
from unfolded_isac.problem.utility import Sinr

ByTarget = Float[Tensor, "realisation subcarrier target"]
PENALTY = 0.5
"""Past the limit, the utility is multiplied by limit / sidelobe to this power."""
AIM = 0.97
"""The multipliers aim at this share of the limit, since a step only comes near its forecast."""
DUAL_STEPS = 2
KEPT_GAIN = 0.15
"""No multiplier takes more than the rest of what a beam gains, so that the beam can come back."""
STIFFNESS = 6.0
"""A row's curvature over its multiplier. It keeps the beams' directions from overshooting."""
MISS = 0.5
"""When designs are compared, one past the limit loses this share of its utility."""


@dataclass(frozen=True)
class _Shaping(Service):
    """Multipliers of either sign, which move the echo between subcarriers and keep its sum."""

    def curvature(self, signal: Signal) -> Tensor:
        return self.receivers.curvature(
            signal, self.weights.abs(), self.weights.new_full((), STIFFNESS)
        )

    def nulls(self, signal: Signal, power_price: ByRealisation) -> Tensor:
        harm = (-self.weights).clamp_min(0) / power_price[:, None, None]
        return self.receivers.curvature(signal, harm, harm.new_full((), STIFFNESS / 2))

    def power_slope(self, signal: Signal) -> ByRealisation:
        return torch.zeros_like(self.weights[:, 0, 0])

    def marginal(self, allocation: Allocation) -> Marginal:
        return Marginal(self.gain(allocation), None, torch.zeros_like(self.weights[:, 0, 0]))


@dataclass(frozen=True)
class Sidelobes(Limit):
    """Its value is 0 within the limit. Past it, it is a share of the utility, so any scale suits.

    `waves` are the cosines and the sines of the sidelobes' delays. `taper` is the shape of the echo
    that has the lowest sidelobes, which are `least`. Its multipliers are one for each subcarrier,
    and then a complex one for each delay.
    """

    utilities: tuple[Service, ...]
    limit: float
    waves: Float[Tensor, "2 delay subcarrier"]
    taper: Float[Tensor, "subcarrier 1"]
    least: float

    name = "sidelobes"

    @classmethod
    def of(
        cls, utilities: tuple[Service, ...], limit_db: float, frequencies: Tensor
    ) -> "Sidelobes":
        phases, (taper, least) = sidelobe_phases(frequencies).T, best_taper(len(frequencies))
        waves = torch.stack([phases.cos(), phases.sin()]).to(frequencies)
        taper_here = frequencies.new_tensor(taper)[frequencies.argsort(stable=True).argsort(), None]
        return cls(utilities, 10 ** (limit_db / 20), waves, taper_here, least)

    def _profile(self, echo: ByTarget) -> Float[Tensor, "realisation 2 delay target"]:
        return torch.einsum("pdm,rmt->rpdt", self.waves, echo)

    def _spread(self, profile: Tensor) -> ByTarget:
        """The adjoint of `_profile`."""
        return torch.einsum("pdm,rpdt->rmt", self.waves, profile)

    def _squared(self, shares: ByTarget) -> ByReceiver:
        """The square of the highest sidelobe, of an echo whose sum is 1."""
        return self._profile(shares).square().sum(1).amax(1) + TINY

    def margin(self, signal: Signal) -> ByReceiver:
        """In decibels. A target with no echo misses the limit."""
        found = DB * (self.limit**2 / self._squared(_shares(signal.target_snr))).log()
        return torch.where(signal.target_snr.sum(1) > 0, found, -1)

    def _kept(self, signal: Signal) -> ByRealisation:
        return (self.margin(signal).clamp_max(0).sum(1) * (PENALTY / (2 * DB))).exp()

    def value(self, signal: Signal) -> ByRealisation:
        return (self._kept(signal) - 1) * total(x.value(signal) for x in self.utilities).abs()

    def _tangents(self, signal: Signal) -> list[Service]:
        """Terms that have its slope at this signal."""
        utility, kept = total(x.value(signal) for x in self.utilities), self._kept(signal)
        echo, factor = signal.target_snr, torch.where(utility < 0, 1 - kept, kept - 1)
        profile = self._profile(_shares(echo))
        power = profile.square().sum(1, keepdim=True)
        is_peak = (power >= (1 - 1e-6) * power.amax(2, keepdim=True)).to(power.dtype)
        peak = self._spread(profile * is_peak / ((is_peak * power).sum(2, keepdim=True) + TINY))
        multiplier = torch.where(
            self.margin(signal) < 0, (PENALTY * kept * utility.abs())[:, None], 0
        )
        multipliers = multiplier[:, None] * (1 - peak) / (echo.sum(1, keepdim=True) + SMALL)
        scaled = [replace(x, weights=x.weights * factor[:, None, None]) for x in self.utilities]
        return [*scaled, _Shaping(Targets(), Sinr(), multipliers)]

    def slope(self, signal: Signal) -> Received:
        layout = signal.layout
        return layout.joined([(x.rows(layout), x.slope(signal)) for x in self._tangents(signal)])

    def ear_slope(self, signal: Signal) -> Tensor:
        slopes = (x.ear_slope(signal) for x in self._tangents(signal))
        return signal.layout.joined([(signal.layout.echoing, total(slopes))])

    def curvature(self, signal: Signal) -> Tensor:
        layout, terms = signal.layout, self._tangents(signal)
        return layout.joined([(x.rows(layout), x.curvature(signal)) for x in terms])

    def first_multipliers(self, signal: Signal) -> Tensor:
        count, subcarriers, targets = signal.target_snr.shape
        return signal.target_snr.new_zeros(count, subcarriers + 2 * self.waves.shape[1], targets)

    def at_multipliers(self, multipliers: Tensor) -> Service:
        return _Shaping(Targets(), Sinr(), multipliers[:, : len(self.taper)])

    def stepped_multipliers(
        self, power: PowerStep, multipliers: Tensor, steps: Any
    ) -> tuple[Tensor, ByColumn]:
        """The echo after the step is base + growth · multiplier. It is sent to an allowed shape."""
        own, duals = (
            multipliers[:, : len(self.taper)],
            multipliers[:, len(self.taper) :].unflatten(1, (2, -1)),
        )
        echo, least = power.allocation.echo, (KEPT_GAIN - 1) * power.gain

        def gain(weights: ByTarget) -> ByColumn:
            return (weights[..., None] * echo).sum(2).maximum(least)

        response = power.step[:, :, None] * echo
        is_free = (gain(own) > least).to(echo.dtype).clamp_min(KEPT_GAIN)[:, :, None]
        growth = (response * is_free * echo.sum(2, keepdim=True)).sum(3)
        now = (response * (power.gain + gain(own))[:, :, None]).sum(3)
        # In these units the echoes add up to 1, so that no square overflows.
        unit = now.sum(1, keepdim=True) + SMALL
        growth = growth / unit + SMALL
        base = now / unit - growth * own
        shape, duals = self._nearest_shape(base, growth, duals)
        weights = shape * growth.amin(1, keepdim=True) / growth
        level = (weights * base).sum(1, keepdim=True) / (weights * shape).sum(1, keepdim=True)
        own = (level.clamp(0.2, 5) * shape - base) / growth
        return torch.cat([own, duals.flatten(1, 2)], 1), gain(own)

    def _nearest_shape(
        self, base: ByTarget, growth: ByTarget, duals: Tensor
    ) -> tuple[ByTarget, Tensor]:
        """Some steps of the projection on the limit, and then the rest of the way to `taper`."""
        aim = AIM * self.limit
        step = 1 / (self.waves.shape[1] * growth.amax(1, keepdim=True)[:, None])

        def echo_at(duals: Tensor) -> ByTarget:
            sizes = (duals.square().sum(1) + TINY).sqrt().sum(1, keepdim=True)
            return base + growth * (aim * sizes - self._spread(duals))

        for _ in range(DUAL_STEPS):
            echo = echo_at(duals)
            moved = duals / step + self._profile(echo)
            size = (moved.square().sum(1, keepdim=True) + TINY).sqrt()
            duals = step * moved * (1 - aim * echo.sum(1, keepdim=True)[:, None] / size).clamp(0, 1)
        shape = _shares(echo_at(duals).maximum(0.01 * self.taper))
        share = (aim - self.least) / (self._squared(shape).sqrt() - self.least).clamp_min(SMALL)
        return self.taper + share.clamp_max(1)[:, None] * (shape - self.taper), duals

    def damped(self, old: Tensor, new: Tensor, strength: Tensor | float) -> Tensor:
        return new

    def preference(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        return torch.where(self.margin(signal).amin(1) < 0, -MISS * utility.abs(), 0)

    def cost(self, signal: Signal, utility: ByRealisation) -> ByRealisation:
        return torch.where(self.margin(signal).amin(1) >= 0, 0 * utility, MISS)


def _shares(echo: ByTarget) -> ByTarget:
    return echo / (echo.sum(1, keepdim=True) + TINY)
