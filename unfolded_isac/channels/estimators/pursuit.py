"""Orthogonal matching pursuit in the near field, over all subcarriers at once."""

import math

import torch
from torch import Tensor

from unfolded_isac.channels.estimators.linear import as_white
from unfolded_isac.channels.estimators.paths import Heard, ProbedArray, Scan
from unfolded_isac.channels.pilots import Estimate, Estimator, Sounding
from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.common.operations import abs2

WINDOW_ELEMENTS, WINDOW_REACH = 200, 20 * math.pi
"""The grid is searched with about so many elements at most, within ten wavelengths."""
STEPS = 2
UNKNOWNS = 3
"""Of a path, in complex numbers."""
HIDDEN = 8
"""What each further path suggests is missed, over the noise. It is just below the threshold."""
_BATCH_ENTRIES = 2**21


class Pursuit(Estimator):
    """It finds the strongest path on a grid, refines all paths, and stops at the noise.

    A large array is searched with its best-heard part, and the path is then refined on ever more
    elements. What no path explains is estimated by least squares, and so is a channel
    that is more likely to have no paths.
    """

    def __init__(self, most_paths: int = 12) -> None:
        super().__init__()
        check_range("most_paths", most_paths, 1, 256)
        self.most_paths = most_paths

    @torch.no_grad()
    def forward(self, sounding: Sounding) -> Estimate:
        def turned(values: Tensor) -> Tensor:
            """Paths are written with the phase exp(-jkd)."""
            return values if sounding.conventions.time_sign < 0 else torch.conj_physical(values)

        def by_realisation(values: Tensor) -> Tensor:
            return values.unflatten(0, (len(sounding.heard), -1)).transpose(1, 2)

        arrays = _growing_arrays(sounding, turned(sounding.probes))
        scan, heard = Scan(arrays[0]), turned(sounding.heard).transpose(1, 2).flatten(0, 1)
        prior = sounding.mean_gain(sounding.heard).flatten()
        size = max(1, _BATCH_ENTRIES // max(scan.size, 16 * sounding.probes[..., 0].numel()))
        batches = zip(heard.split(size), prior.split(size), strict=True)
        parts = zip(*(self._pursued(arrays, scan, *x) for x in batches), strict=True)
        sparse, residual, counts = (by_realisation(torch.cat(x)) for x in parts)
        rest, plain = (as_white(sounding, x) for x in (turned(residual), sounding.heard))
        # Each unknown takes in a unit of noise. Where paths are many, some are too weak to find.
        unknowns = UNKNOWNS * counts + HIDDEN * (counts - 1).clamp_min(0)
        gained = rest.log_likelihood - plain.log_likelihood
        # A path must pay for its place on the grid, and for the accuracy of its other numbers.
        snr = sounding.mean_gain(sounding.heard) * sounding.probe_power
        has_paths = gained > counts[..., None] * (math.log(scan.size) + snr.log1p())
        return Estimate(
            torch.where(has_paths, turned(sparse) + rest.mean, plain.mean),
            torch.where(
                has_paths[..., 0], rest.variance + unknowns / sounding.probe_power, plain.variance
            ),
        )

    def _pursued(
        self, arrays: list[ProbedArray], scan: Scan, heard: Heard, prior: Tensor
    ) -> tuple[Tensor, Heard, Tensor]:
        """The paths' channels, what they leave of the measurements, and their number."""
        whole, rows = arrays[-1], torch.arange(len(heard), device=heard.device)
        channels, residual = heard.new_zeros(*heard.shape[:2], len(whole.x)), heard.clone()
        counts, paths = torch.zeros_like(prior)[:, None], prior.new_zeros(len(heard), 0, 4)
        threshold = math.log(scan.size) + 1  # Noise alone seldom passes it.
        for _ in range(min(self.most_paths, heard[0].numel() // (2 * UNKNOWNS))):
            path, power = scan.strongest(residual[rows])
            goes_on = power > threshold * abs2(residual[rows]).mean((1, 2)).clamp_min(1)
            rows, path, paths = rows[goes_on], path[goes_on], paths[goes_on]
            if not len(rows):
                break
            for array in arrays if len(arrays) > 1 else ():
                path = array.fitted(path, residual[rows], prior[rows], 3 * STEPS).paths
            fit = whole.fitted(torch.cat([paths, path], 1), heard[rows], prior[rows], STEPS)
            paths, residual[rows], channels[rows] = fit.paths, fit.residual, whole.channels(fit)
            counts[rows] += 1
        return channels, residual, counts


def _growing_arrays(sounding: Sounding, probes: Tensor) -> list[ProbedArray]:
    """Each is twice as wide as the one before, and the last is the whole array."""
    if sounding.element_positions_m is None:
        raise InputError(
            "pilots.estimator=pursuit needs the elements' positions, and feed=multiport has none. "
            "Use lmmse, or train an estimator with model=estimator."
        )
    wavenumber = 2 * math.pi * sounding.system.carrier_hz / SPEED_OF_LIGHT
    places, heard = sounding.element_positions_m[:, :2] * wavenumber, abs2(probes).sum((0, 2))
    # On a loaded line, the probes hear little of the far end.
    centre = heard @ places / sounding.probe_power
    if len(places) > WINDOW_ELEMENTS or places.abs().max() > WINDOW_REACH:
        places = places - places[(places - centre).square().sum(1).argmin()]
    distances = places.abs().amax(1).sort().values.tolist()
    window = 1.001 * min(distances[:WINDOW_ELEMENTS][-1], WINDOW_REACH) + 1e-6
    conventions = sounding.conventions
    fall = 1 + (conventions.pattern_exponent / 2 if conventions.pattern == "cosine" else 0)
    whole = ProbedArray(places[:, 0], places[:, 1], probes, sounding.frequencies, fall)
    doublings = math.ceil(math.log2(max(distances[-1] / window, 1)))
    return [*(whole.within(window * 2**n) for n in range(doublings)), whole]
