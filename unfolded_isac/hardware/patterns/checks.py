"""Whether patterns are fine enough, and whether they belong to the S-parameters."""

import warnings

import numpy as np

from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.common import sampling
from unfolded_isac.common.errors import InputError

COARSE, USELESS = 0.02, 0.1
"""Errors of interpolation that get a warning, and that are refused."""
EXCESS, WRONG = 0.05, 0.25
"""The same for power that is radiated, but not accepted."""
LOW_EFFICIENCY = 0.55
WEAK_PORT = 0.6
"""A port whose efficiency is below this share of every other port's gets a warning."""
NARROW_BAND = 0.005
"""A single exported frequency may serve subcarriers within this share of it."""
WIDEST_SPACING = 30
"""In wavelengths. Millimetres that are read as metres give hundreds."""
_LEAST_EFFICIENCY = 0.05
_LEAST_ACCEPTED = 0.02


def _judged(value: float, limits: tuple[float, float], message: str) -> None:
    if value > limits[1]:
        raise InputError(message)
    if value > limits[0]:
        warnings.warn(f"feed.patterns: {message}", stacklevel=1)


def check_band(samples_hz: np.ndarray, band_hz: np.ndarray, scattering: np.ndarray) -> None:
    """One frequency serves a narrow band around it, if the S-parameters hardly change there."""
    if len(samples_hz) > 1 or len(band_hz) == 1:
        return sampling.check_covers("its pattern", samples_hz, band_hz)
    offsets = band_hz / samples_hz[0] - 1
    is_around = offsets.min() < 1e-6 and offsets.max() > -1e-6 and abs(offsets).max() < NARROW_BAND
    change = abs(scattering - scattering[abs(offsets).argmin()]).max()
    if not is_around or change > COARSE:
        raise InputError(
            f"its pattern is for {samples_hz[0] / 1e9:g} GHz alone, which does not hold for "
            f"{band_hz.min() / 1e9:g} to {band_hz.max() / 1e9:g} GHz. Export the band's edges too, "
            f"or set system.num_subcarriers=1 and system.carrier_hz={samples_hz[0]:g}."
        )


def check_lengths(places_m: np.ndarray, band_hz: np.ndarray) -> None:
    distances = np.linalg.norm(places_m[:, None] - places_m, axis=-1)
    nearest = np.where(distances > 0, distances, np.inf).min(1)
    spacing = np.median(nearest) * band_hz.mean() / SPEED_OF_LIGHT
    if WIDEST_SPACING < spacing < np.inf:
        raise InputError(
            f"its ports lie {np.median(nearest):.3g} m apart, which is {spacing:.0f} wavelengths. "
            "If its places are in millimetres, write mm after each, or call the array positions_mm."
        )


def check_sampling(roughness: np.ndarray, bends: np.ndarray) -> None:
    """Each has a value for each port."""
    for errors, name in ((roughness, "grid of angles is"), (bends, "frequencies are")):
        _judged(
            errors.max(),
            (COARSE, USELESS),
            f"the {name} too coarse. Between the samples, the field of port {errors.argmax() + 1} "
            f"may be wrong by {errors.max():.0%}, or more. Export finer steps.",
        )


def efficiencies(radiated: np.ndarray, scattering: np.ndarray) -> np.ndarray:
    """[subcarrier, port]: the radiated share of what is accepted. NaN if that is too little."""
    accepted = 1 - (abs(scattering) ** 2).sum(1)
    return radiated / np.where(
        accepted > min(_LEAST_ACCEPTED, accepted.max() / 2), accepted, np.nan
    )


def check_power(efficiency: np.ndarray, power_w: float, source: str) -> None:
    """`source` says whether the power is `stated` by the files, `set`, or `assumed`."""
    usual, best = np.nanmedian(efficiency), np.nanmax(efficiency)
    found = f"at an incident {power_w:g} W, the ports radiate {usual:.0%} of what they accept."
    advice = f" If the antenna loses little, set feed.pattern_power_w={usual * power_w:.3g}."
    if source == "stated":
        advice = " The files state that power. Check that their fields are r·E in peak volts."
    _judged(usual - 1, (EXCESS, WRONG), found + advice)
    if best < _LEAST_EFFICIENCY:
        warnings.warn(f"feed.patterns: {found}{advice}", stacklevel=1)
    elif best < LOW_EFFICIENCY and source == "assumed":
        advice += " If the power is right, set it, and this warning stops."
        warnings.warn(f"feed.patterns: {found}{advice}", stacklevel=1)


def check_each_port(efficiency: np.ndarray, names: list[str]) -> None:
    """One damaged file does not move the median of all."""
    ports = np.flatnonzero(~np.isnan(efficiency).all(0))
    own = np.nanmedian(efficiency[:, ports], 0)
    order, usual = own.argsort(), np.median(own)

    def finding(place: int) -> str:
        return (
            f"{names[ports[place]]} radiates {own[place]:.0%} of what it accepts, and most ports "
            f"{usual:.0%}. Check that its file is whole, and was exported like the others."
        )

    _judged(own[order[-1]] - max(usual, 1), (EXCESS, WRONG), finding(order[-1]))
    if len(own) > 2 and own[order[0]] < WEAK_PORT * own[order[1]]:
        warnings.warn(f"feed.patterns: {finding(order[0])}", stacklevel=1)


def check_accepted(stated: np.ndarray, scattering: np.ndarray) -> None:
    """CST states the share that comes back at no port: 1 - Σ_j |S_ji|²."""
    errors = abs(stated - 1 + (abs(scattering) ** 2).sum(1)).min(0)
    _judged(
        errors.max(),
        (2 * EXCESS, np.inf),
        f"port {errors.argmax() + 1} accepts another power than feed.path gives it. Check the "
        "order of the ports, and that both exports have the same reference impedances.",
    )


def check_passive(radiation: np.ndarray, scattering: np.ndarray, names: list[str]) -> None:
    """No excitation may radiate more than it accepts. That involves every pair of ports."""
    accepted = np.eye(len(scattering)) - scattering.conj().T @ scattering
    values, vectors = np.linalg.eigh(radiation - accepted)
    excess, turned = values[-1], np.linalg.eigvalsh(radiation.conj() - accepted)[-1]
    # Without the faulty port, the others would fit best.
    suspects = abs(vectors[:, -1]).argsort()[-4:]
    others = (np.delete(np.delete(radiation - accepted, x, 0), x, 1) for x in suspects)
    suspect = names[suspects[np.argmin([np.linalg.eigvalsh(x)[-1] for x in others])]]
    causes = "the order of the ports, the origins of the phases, and the reference impedances"
    _judged(
        excess,
        (EXCESS, WRONG),
        f"they do not fit feed.path: some ports together radiate {excess:.0%} of their incident "
        "power more than they accept. "
        + (
            "The conjugate fits: both must be for exp(+jωt)."
            if turned < excess / 3
            else f"Check {causes}, first of {suspect}."
        ),
    )
