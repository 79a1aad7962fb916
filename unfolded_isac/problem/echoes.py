"""The targets' echoes over the clutter and the noise, behind the best spatial filter.

The receiver hears a scatterer as the vector h, and its echo is e = |ζ| ‖Y‖ h. A target's ratio is
eᴴ (I + Σ e_j e_jᴴ)⁻¹ e, with the sum over the clutter. Other targets count as resolved.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.common.operations import SMALL, TINY, abs2

ByTarget = Float[Tensor, "realisation subcarrier target"]
ReceiveChannel = Complex[Tensor, "realisation subcarrier scatterer chain"]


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
    def coordinates(self) -> ReceiveChannel:
        """The paper's h, in a basis with no more axes than there are scatterers."""
        rest = self.channels.conj() / self.channels.shape[3] ** 0.5
        count, columns = rest.shape[2], []
        if count >= rest.shape[3]:
            return rest
        for done in range(count):  # Modified Gram-Schmidt.
            axis = rest[:, :, :1] * (_dot(rest[:, :, :1], rest[:, :, :1]).real + TINY).rsqrt()
            along = _dot(rest, axis)
            columns.append(torch.cat([along.new_zeros(*along.shape[:2], done, 1), along], 2))
            rest = rest[:, :, 1:] - along[:, :, 1:] * axis
        return torch.cat(columns, 3)


@dataclass(frozen=True)
class Echoes:
    """`receive_channel` is h where the feeds listen. `lit` is the power ‖Y‖² at the clutter."""

    scatterers: Scatterers
    receive_channel: ReceiveChannel | None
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
        if self.receive_channel is None:
            return self.scatterers.gain
        reflectivity, receive_channel = (
            self._split(x)[0] for x in (self.scatterers.reflectivity, self.receive_channel)
        )
        return reflectivity * abs2(receive_channel).sum(-1)

    @cached_property
    def _filtered(
        self,
    ) -> tuple[ByTarget, Complex[Tensor, "realisation subcarrier clutter target"]]:
        """`gain`, and h_jᴴ w for each target's filter w = (I + A Aᴴ)⁻¹ h.

        A has the clutter's echoes as its columns. Beside strong clutter, rounding would erase the
        noise from I + A Aᴴ, so that matrix is never formed.
        """
        receive_channel = (
            self.scatterers.coordinates if self.receive_channel is None else self.receive_channel
        )
        targets, clutter = self._split(receive_channel)
        solve = _by_scatterer if clutter.shape[2] < clutter.shape[3] else _by_axis
        gain, overlaps = solve(clutter, self.strength[..., None], targets)
        return self._split(self.scatterers.reflectivity)[0] * gain, overlaps.mT

    @property
    def strength(self) -> Tensor:
        """|ζ|² ‖Y‖² of the clutter."""
        assert self.lit is not None
        return self._split(self.scatterers.reflectivity)[1] * self.lit + SMALL

    def harm(self, weights: ByTarget) -> Float[Tensor, "realisation subcarrier clutter"]:
        """What Σ weights · `gain` loses for each unit of power that reaches the clutter."""
        own, clutter = self._split(self.scatterers.reflectivity)
        return clutter * (abs2(self._filtered[1]) * (weights * own)[:, :, None]).sum(-1)

    def receive_gradient(self, weights: ByTarget) -> ReceiveChannel:
        """Half the gradient of Σ weights · `gain` in `receive_channel`."""
        assert self.receive_channel is not None
        targets, clutter = self._split(self.receive_channel)
        worth = (weights * self._split(self.scatterers.reflectivity)[0])[..., None]
        if self.lit is None:
            return worth * targets
        shares = self.strength[..., None] * self._filtered[1]
        by_targets = worth * (targets - shares.mT @ clutter)
        return torch.cat([by_targets, -(shares.conj() @ by_targets)], 2)


def _dot(rows: Tensor, other: Tensor) -> Tensor:
    return (rows * other.conj()).sum(-1, keepdim=True)


def _by_scatterer(clutter: Tensor, strength: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """hᴴw and each h_jᴴ w, in a step for each scatterer.

    They follow from the residual and the solution of the least squares [S^-½; H] x ≈ [0; h], where
    H has the clutter's channels and S their strengths. Each step is a Householder reflection, which
    leaves the rest of the diagonal as it is.
    """
    rows, noise, triangle = torch.cat([clutter, targets], 2), 1 / strength, []
    for own in noise.split(1, 2):
        pivot, rows = rows[:, :, :1], rows[:, :, 1:]
        square, along = own + abs2(pivot).sum(-1, keepdim=True), _dot(rows, pivot)
        rows = rows - along * (1 / (square + square.sqrt() * own.sqrt())) * pivot
        triangle.append(along * (1 / square))
    solution = triangle.pop()
    for known, row in enumerate(reversed(triangle), 1):
        entry = row[:, :, known:] - (solution * row[:, :, :known].mT).sum(-1, keepdim=True)
        solution = torch.cat([entry, solution], -1)
    return abs2(rows).sum(-1), solution * noise.mT


def _by_axis(clutter: Tensor, strength: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The same, in a step for each axis of h: [w; Aᴴw] is the shortest z with [I, A] z = h."""
    echoes = (root := strength.sqrt()) * clutter
    count, sides, parts = echoes.shape[3], targets.mT, []
    identity = torch.eye(count, dtype=echoes.dtype, device=echoes.device)
    rows = torch.cat([identity.expand(*echoes.shape[:2], -1, -1), echoes.mT], -1)
    for _ in range(count):
        pivot, rows, side, sides = rows[:, :, :1], rows[:, :, 1:], sides[:, :, :1], sides[:, :, 1:]
        length = _dot(pivot, pivot).real
        parts.append((side / length).mT * pivot.conj())
        if rows.shape[2]:
            along = _dot(rows, pivot) / length
            rows, sides = rows - along * pivot, sides - along * side
    shortest = reduce(torch.add, parts)
    return abs2(shortest).sum(-1), shortest[..., count:] / root.mT
