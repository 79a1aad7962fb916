"""The targets' echoes over the clutter and the noise, behind the best spatial filter.

The receiver hears a scatterer as the vector h, and its echo is e = |ζ| ‖Y‖ h. A target's ratio is
eᴴ (I + Σ e_j e_jᴴ)⁻¹ e, with the sum over the clutter. Other targets count as resolved.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.operations import SMALL, abs2, solve_positive

ByTarget = Float[Tensor, "realisation subcarrier target"]
Ears = Complex[Tensor, "realisation subcarrier scatterer chain"]


class Scatterers:
    """The targets, and then the clutter. The paper's receiver has h = conj(g) / √N."""

    def __init__(self, channels: Tensor, reflection: Tensor, num_targets: int) -> None:
        self.channels, self.num_targets = channels, num_targets
        self.reflectivity = abs2(reflection)

    @cached_property
    def gain(self) -> ByTarget:
        targets = slice(0, self.num_targets)
        return self.reflectivity[..., targets] * abs2(self.channels[:, :, targets]).mean(-1)

    @cached_property
    def overlaps(self) -> Complex[Tensor, "realisation subcarrier clutter scatterer"]:
        """h_jᴴ h."""
        return (
            self.channels[:, :, self.num_targets :]
            @ self.channels.mT.conj()
            / self.channels.shape[3]
        )


@dataclass(frozen=True)
class Echoes:
    """`ears` are h where the feeds listen. `lit` is the power ‖Y‖² that reaches the clutter."""

    scatterers: Scatterers
    ears: Ears | None
    lit: Float[Tensor, "realisation subcarrier clutter"] | None

    def _split(self, values: Tensor, axis: int = 2) -> tuple[Tensor, Tensor]:
        """Into the targets and the clutter."""
        count = self.scatterers.num_targets
        return values.narrow(axis, 0, count), values.narrow(axis, count, values.shape[axis] - count)

    @property
    def gain(self) -> ByTarget:
        """The ratio, for each unit of power that reaches the target."""
        if self.lit is not None:
            return self._filtered[0]
        return self._clear_gain

    @property
    def _clear_gain(self) -> ByTarget:
        if self.ears is None:
            return self.scatterers.gain
        reflectivity, ears = (self._split(x)[0] for x in (self.scatterers.reflectivity, self.ears))
        return reflectivity * abs2(ears).sum(-1)

    @cached_property
    def _filtered(
        self,
    ) -> tuple[ByTarget, Complex[Tensor, "realisation subcarrier clutter target"]]:
        """`gain`, and h_jᴴ w for each target's filter w. It takes the smaller of two inverses."""
        reflectivity, strength = self._split(self.scatterers.reflectivity)[0], self.strength
        if self.ears is not None and self.ears.shape[3] <= strength.shape[2]:
            targets, clutter = self._split(self.ears)
            filters = _solved(clutter.mT @ (strength[..., None] * clutter.conj()), targets.mT)
            gain = (targets.mT.conj() * filters).real.sum(2)
            return reflectivity * gain.clamp_min(0), clutter.conj() @ filters
        overlaps = (
            self.scatterers.overlaps
            if self.ears is None
            else self._split(self.ears)[1].conj() @ self.ears.mT
        )
        root = strength.sqrt()[..., None]
        across, among = self._split(root * overlaps, 3)
        found = _solved(among * root.mT, across)
        lost = reflectivity * (across.conj() * found).real.sum(2)
        return (self._clear_gain - lost).clamp_min(0), found / root

    @property
    def strength(self) -> Tensor:
        """|ζ|² ‖Y‖² of the clutter."""
        assert self.lit is not None
        return self._split(self.scatterers.reflectivity)[1] * self.lit + SMALL

    def harm(self, weights: ByTarget) -> Float[Tensor, "realisation subcarrier clutter"]:
        """What Σ weights · `gain` loses for each unit of power that reaches the clutter."""
        own, clutter = self._split(self.scatterers.reflectivity)
        return clutter * (abs2(self._filtered[1]) * (weights * own)[:, :, None]).sum(-1)

    def ear_slope(self, weights: ByTarget) -> Ears:
        """Half the gradient of Σ weights · `gain` in `ears`."""
        assert self.ears is not None
        targets, clutter = self._split(self.ears)
        worth = (weights * self._split(self.scatterers.reflectivity)[0])[..., None]
        if self.lit is None:
            return worth * targets
        shares = self.strength[..., None] * self._filtered[1]
        by_targets = worth * (targets - shares.mT @ clutter)
        return torch.cat([by_targets, -(shares.conj() @ by_targets)], 2)


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    """(I + matrix)⁻¹ right. The ridge keeps rounding from making a large matrix indefinite."""
    real = matrix.dtype.to_real()
    identity = torch.eye(matrix.shape[-1], dtype=real, device=matrix.device)
    ridge = 1 + 2 * torch.finfo(real).eps * matrix.diagonal(0, -2, -1).real
    return solve_positive(matrix + identity * ridge[..., None], right)
