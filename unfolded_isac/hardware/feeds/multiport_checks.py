"""Whether an antenna's S-parameters fit our model, and each other."""

import warnings

import numpy as np

from unfolded_isac.common import sampling
from unfolded_isac.common.errors import InputError

ASYMMETRY = 0.01
"""S_nm and S_mn may differ by this much, for errors of measurement."""
REACTIVE_REFERENCE = 0.01
"""A reference may have this share of reactance. With more, programs differ in what a wave is."""
COARSE_ERROR = 0.01
"""Interpolation may be wrong by this share, before a warning."""
CLEARLY_BETTER = 0.05
"""Conjugated channels must fit the antenna better by this share, before a warning."""
_LEAST_TAKEN = 0.005
_REPAIR = " If that is an error of measurement, set feed.repair=true."


def with_receivers_completed(matrix: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """A port that was not excited has a column of zeros. A receiver needs only its row."""
    is_excited, is_heard = matrix.any((0, 1)), matrix.any((0, 2))
    for port in np.flatnonzero(is_heard & ~is_excited):
        if port not in receivers:
            raise InputError(
                f"port {port + 1} was not excited: its column is all zeros. Solve it with every "
                "feed and element as a source."
            )
    is_given = np.outer(is_heard, is_excited)
    return matrix if is_given.all() else np.where(is_given, matrix, matrix.mT)


def check_references(references: np.ndarray) -> None:
    if (abs(references.imag) > REACTIVE_REFERENCE * references.real).any():
        raise InputError(
            "its ports have complex impedances, for which programs differ in what a wave is. "
            "Export it renormalised, such as to 50 ohm."
        )


def check_network(matrix: np.ndarray, band_hz: np.ndarray) -> None:
    gains = np.linalg.matrix_norm(matrix, ord=2) ** 2
    if gains.max() > 1 + sampling.PASSIVITY_SLACK:
        raise InputError(
            f"it is not passive: at {band_hz[gains.argmax()] / 1e9:g} GHz it can give out "
            f"{gains.max():.3g} times the power that it takes.{_REPAIR}"
        )
    asymmetry = abs(matrix - matrix.mT)
    if asymmetry.max() > ASYMMETRY:
        _, first, second = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"it is not reciprocal: S({first + 1},{second + 1}) and S({second + 1},{first + 1}) "
            f"differ by {asymmetry.max():.2g}. Only reciprocal antennas are solved.{_REPAIR}"
        )


def repaired(matrix: np.ndarray) -> np.ndarray:
    """The nearest matrix that is symmetric and passive."""
    left, values, right = np.linalg.svd(symmetric := (matrix + matrix.mT) / 2)
    return symmetric - (left * (values - 1).clip(0)[:, None]) @ right


def coarseness(
    samples_hz: np.ndarray, matrix: np.ndarray, band_hz: np.ndarray, links: list[np.ndarray]
) -> float:
    """The largest error of interpolation: of S, and of each of the `links` for its own size.

    A far feed or receiver has only weak entries, but all that it gets passes through them.
    """
    errors = (
        sampling.interpolation_error(samples_hz, x, band_hz) / (abs(x).max() + 1e-300)
        for x in links
    )
    return max(sampling.interpolation_error(samples_hz, matrix, band_hz), *errors)


def warn_of_other_convention(matrix: np.ndarray, channels: np.ndarray) -> None:
    """Waves a leave through the air only as far as aᴴ(I - SᴴS)a allows.

    So true channels are weak for the waves that come back. Conjugated ones are weak for others.
    """
    values, vectors = np.linalg.eigh(np.eye(matrix.shape[-1]) - matrix.conj().mT @ matrix)
    weights = vectors / np.sqrt(values.clip(0) + _LEAST_TAKEN)[:, None]
    given, turned = (np.linalg.norm(x @ weights, axis=-1) ** 2 for x in (channels, channels.conj()))
    ratios = np.log(given[turned > 0] / turned[turned > 0])
    if ratios.size and ratios.mean() > max(CLEARLY_BETTER, 3 * ratios.std() / ratios.size**0.5):
        warnings.warn(
            "The channels fit feed.path better when they are conjugated, so they may be in the "
            "other time convention. Both must be for exp(+jωt). The other value of "
            "channels.convention conjugates them.",
            stacklevel=1,
        )
