"""How well a target can be located: the Cramér-Rao bound, at a cost linear in the elements.

With a = conj(g_r), N receive elements hear ζ a aᵀ x over L symbols, each with noise of variance N.
The unknowns are the position and one complex factor on ζ. Split each derivative of a into β a and
a part b that is orthogonal to a. With y = aᵀx, and z from the three further receivers b + 2β a,

    J = 2L Re Σ ρ (‖y‖² bᴴb / ‖a‖² + (z - αy)ᴴ (z - αy)),

summed over subcarriers. α is the best fit of z by y: that much of z looks like another ζ.

Where the feeds listen, they hear ζ h y with h = Tᵀa. Then β and b are those of h, and z is the
derivative of y plus βy.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.common.operations import TINY, abs2, solve_positive

RIDGE = 1e-6
"""Information that is always there, in 1/m². It keeps the objective finite in the dark."""
_SINGULAR = 1e-11


def derivative_rows(problem: Any) -> tuple[Tensor, Tensor]:
    """conj(b + 2β a) as [realisation, subcarrier, 3 · target, element], and Re bᴴb / ‖a‖².

    For the feeds, β depends on the design. The rows are then the derivatives themselves.
    """
    targets, conventions = problem.gains[:, :, problem.targets], problem.conventions
    offset = problem.target_positions_m[:, None, :, :, None] - problem.grid_m.mT
    distance = offset.square().sum(-2, keepdim=True).sqrt()
    at_carrier = 2 * math.pi * problem.system.carrier_hz / SPEED_OF_LIGHT
    wavenumber = problem.frequencies.view(-1, 1, 1, 1) * at_carrier
    # ∂ ln g. A term that is the same everywhere looks like another ζ, and is left out.
    turn = conventions.time_sign * wavenumber * offset / distance
    fall = conventions.element_pattern.log_slope(offset, distance) - offset / distance**2
    logarithm = torch.complex(fall.expand_as(turn), turn - turn.mean((1, 4), keepdim=True))
    share = abs2(targets) / (abs2(targets).sum(-1, keepdim=True) + TINY)
    along = (share[:, :, :, None] * logarithm).sum(-1, keepdim=True)
    across = logarithm - along
    aperture = ((share[:, :, :, None] * across) @ across.mH).real
    rows = logarithm if problem.radar.uses_feeds else logarithm + along
    return (rows * targets[:, :, :, None]).flatten(2, 3), aperture


def _split(rows: Tensor, targets: int) -> tuple[Tensor, Tensor]:
    """y as [..., target, 1, column], and z as [..., target, 3, column]."""
    return rows[:, :, :targets, None], rows[:, :, targets:].unflatten(2, (targets, 3))


@dataclass(frozen=True)
class Fisher:
    """The information on each target's position in one design's echoes.

    `heard` has the rows of Y for the targets, then for their derivatives. `weight` is 2Lρ. `shift`
    is β, if the rows lack it.
    """

    heard: Complex[Tensor, "realisation subcarrier row column"]
    aperture: Float[Tensor, "realisation subcarrier target 3 3"]
    weight: Float[Tensor, "realisation subcarrier target"]
    shift: Complex[Tensor, "realisation subcarrier target 3 1"] | None = None

    @classmethod
    def two_way(cls, heard: Tensor, receive_channel: Tensor, energy: Tensor) -> "Fisher":
        """`receive_channel` has the same rows of h, and `energy` is 2L|ζ|².

        The way there and the way back may change places.
        """
        h, derivatives = _split(receive_channel, energy.shape[-1])
        gain = abs2(h).sum(-1, keepdim=True) + TINY
        across = derivatives - (shift := derivatives @ h.mH / gain) * h
        return cls(heard, (across @ across.mH).real / gain, energy * gain[..., 0, 0], shift)

    def _split(self, heard: Tensor) -> tuple[Tensor, Tensor]:
        y, z = _split(heard, self.weight.shape[-1])
        return y, z if self.shift is None else z + self.shift * y

    def _total(self, values: Tensor) -> Tensor:
        return (self.weight[..., None, None] * values).sum(1, keepdim=True)

    @cached_property
    def fit(self) -> Complex[Tensor, "realisation 1 target 3 1"]:
        """α."""
        y, z = self._split(self.heard)
        return self._total(z @ y.mH) / (self._total(abs2(y).sum(-1, keepdim=True)) + TINY)

    def _residual(self, heard: Tensor) -> tuple[Tensor, Tensor]:
        y, z = self._split(heard)
        return y, z - self.fit * y

    @cached_property
    def information(self) -> Float[Tensor, "realisation 1 target 3 3"]:
        """J, with ζ eliminated."""
        y, residual = self._residual(self.heard)
        power = abs2(y).sum(-1, keepdim=True)
        return self._total(power * self.aperture + (residual @ residual.mH).real)

    @cached_property
    def covariance(self) -> Float[Tensor, "realisation 1 target 3 3"]:
        information = self.information
        identity = torch.eye(3, dtype=information.dtype, device=information.device)
        # The second term keeps rounding from making the matrix indefinite.
        ridge = RIDGE + 4 * torch.finfo(information.dtype).eps * information
        return solve_positive(information + ridge * identity, identity.expand_as(ridge))

    @cached_property
    def variance(self) -> Float[Tensor, "realisation target"]:
        """The square of the bound."""
        return self.covariance.diagonal(0, -2, -1).sum(-1)[:, 0].clamp_min(TINY)

    @property
    def bound_m(self) -> Float[Tensor, "realisation target"]:
        """Infinite where some direction cannot be told at all."""
        values = torch.linalg.eigvalsh(self.information[:, 0].nan_to_num())
        is_singular = values[..., 0] <= _SINGULAR * values[..., -1]
        return self.variance.sqrt().masked_fill(is_singular, math.inf)

    @cached_property
    def _gains(self) -> tuple[Tensor, Tensor]:
        """What -log₂(bound) gains from |y|², and from the residual's outer product."""
        scale = 2 * math.log(2) * self.variance[:, None, :, None, None]
        weights = self.weight[..., None, None] * (self.covariance @ (self.covariance / scale))
        return (weights * self.aperture).sum((-1, -2), keepdim=True), weights

    def _weighted(self, heard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, residual = self._residual(heard)
        return y, residual, (self._gains[1][..., None] * residual[..., None, :, :]).sum(-2)

    def gradient(self) -> Complex[Tensor, "realisation subcarrier row column"]:
        """Of -Σ log₂(bound), in `heard`."""
        y, _, weighted = self._weighted(self.heard)
        fit = self.fit if self.shift is None else self.fit - self.shift
        by_target = self._gains[0] * y - (fit.conj() * weighted).sum(-2, keepdim=True)
        return 2 * torch.cat([by_target[:, :, :, 0], weighted.flatten(2, 3)], 2)

    def worth(self, heard: Tensor) -> Float[Tensor, "realisation subcarrier column"]:
        """What -Σ log₂(bound) gains from a little power in other beams, which give these rows."""
        y, residual, weighted = self._weighted(heard)
        return (self._gains[0] * abs2(y)).sum((2, 3)) + (residual.conj() * weighted).real.sum(
            (2, 3)
        )
