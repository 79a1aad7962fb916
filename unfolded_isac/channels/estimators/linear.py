"""The textbook estimators. Each subcarrier is estimated by itself."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.channels.pilots import Estimate, Estimator, Sounding, UserChannels
from unfolded_isac.common.operations import abs2


class White(NamedTuple):
    """A channel with independent entries, given some measurements of it."""

    mean: UserChannels
    variance: Float[Tensor, "realisation subcarrier user"]
    log_likelihood: Float[Tensor, "realisation 1 user 1"]


def as_white(sounding: Sounding, heard: Tensor) -> White:
    gain = sounding.mean_gain(heard)
    left, values, right = torch.linalg.svd(sounding.probes, full_matrices=False)
    snr, parts = gain * values[:, None] ** 2, heard @ right.mH
    unknown = 1 - (snr / (1 + snr)).sum(-1) / left.shape[1]
    return White(
        (parts * (gain * values[:, None] / (1 + snr))) @ left.mH,
        gain[..., 0] * unknown.clamp_min(0),
        -(snr.log1p() + abs2(parts) / (1 + snr)).sum((1, 3), keepdim=True),
    )


class LeastSquares(Estimator):
    """With a ridge from each user's mean gain, as there are fewer measurements than elements."""

    def forward(self, sounding: Sounding) -> Estimate:
        return Estimate(*as_white(sounding, sounding.heard)[:2])


class Lmmse(Estimator):
    """The linear estimate of least mean square error, for the covariance of training channels."""

    def fit(self, probes: Tensor, training: Iterable[UserChannels]) -> None:
        """The covariance R is needed only as R @ probes.

        The measurements are first turned into as few as the probes can tell apart. So no matrix is
        larger than the probes, however many elements or slots there are.
        """
        left, values, turn = torch.linalg.svd(probes.cpu().to(torch.cdouble), full_matrices=False)
        exact = left * values[:, None]
        cross, gain, count = torch.zeros_like(exact), torch.zeros_like(exact[:, 0, 0].real), 0
        for channels in training:
            rows = channels.to(exact).transpose(0, 1).flatten(1, 2)
            cross, gain = cross + rows.mH @ (rows @ exact), gain + abs2(rows).mean(2).sum(1)
            count += rows.shape[1]
        # Few channels show only some directions, so a share of the covariance is white.
        white, gain = probes.shape[2] / (probes.shape[2] + count), gain / count
        cross = (1 - white) * cross / count + white * gain[:, None, None] * exact
        weights = torch.linalg.solve(exact.mH @ cross + torch.eye(exact.shape[2]), cross.mH)
        known = (cross * weights.mT).real.sum(2).mean(1)
        self.weights = (turn.mH @ weights).to(probes)
        self.error = (gain - known).clamp_min(0).to(probes.real)

    def forward(self, sounding: Sounding) -> Estimate:
        found = sounding.heard @ self.weights
        return Estimate(found, self.error[:, None].expand(found.shape[:3]))
