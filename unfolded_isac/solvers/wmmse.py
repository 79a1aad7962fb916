"""One weighted-MMSE update of the precoder, for utilities that reward spreading the power."""

import torch

from unfolded_isac.problem.operations import TINY, abs2
from unfolded_isac.problem.point import Point
from unfolded_isac.solvers.closed_form import Priced
from unfolded_isac.solvers.precoders import regularised_inverse


def priced(point: Point) -> Priced:
    """The point with the prices of its quadratic WMMSE model.

    λ is the rate at which the objective grows with the power, which makes the model's gradient
    that of the objective after the projection (24).
    """
    users = point.sinr_slope * point.sinr / point.disturbance
    radar = point.radar_slope * point.radar_snr / (1 + point.radar_snr)
    heard_by_radar = abs2(point.received[:, :, -1]).sum(-1)
    growth = users.sum((1, 2)) + (point.radar_slope * heard_by_radar).sum(1)
    curvature = torch.cat([users, radar[..., None]], -1)
    return Priced(point, point.received_gradient, growth / point.problem.power + TINY, curvature)


def wmmse_step(state: Priced) -> Point:
    """The maximum of the quadratic model, scaled to the power budget."""
    point, aperture = state.point, state.point.aperture
    price = state.power_price[:, None, None]
    beams = point.precoder / aperture.whitening[..., None]
    ascent = aperture.whitened.mH @ state.received_gradient / (2 * price[..., None]) - beams
    rows = aperture.whitened * (state.received_price / price + TINY).sqrt()[..., None]
    change = ascent - regularised_inverse(rows, 1.0) @ (rows @ ascent)
    return aperture.fed(beams + change)
