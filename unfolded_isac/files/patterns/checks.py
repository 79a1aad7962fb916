"""Whether patterns are fine enough, and whether they belong to the S-parameters."""

import warnings

import numpy as np

from unfolded_isac.settings.errors import InputError

COARSE, USELESS = 0.02, 0.1
"""Errors of interpolation that get a warning, and that are refused."""
EXCESS, WRONG = 0.05, 0.25
"""The same for power that is radiated, but not accepted."""
LOW_EFFICIENCY = 0.55
_LEAST_ACCEPTED = 0.02


def _judged(value: float, limits: tuple[float, float], message: str) -> None:
    if value > limits[1]:
        raise InputError(message)
    if value > limits[0]:
        warnings.warn(f"feed.patterns: {message}", stacklevel=1)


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


def check_power(efficiency: np.ndarray, power_w: float, is_stated: bool) -> None:
    usual, best = np.nanmedian(efficiency), np.nanmax(efficiency)
    found = f"at an incident {power_w:g} W, the ports radiate {usual:.0%} of what they accept."
    advice = f" If the antenna loses little, set feed.pattern_power_w={usual * power_w:.2g}."
    _judged(usual - 1, (EXCESS, WRONG), found + advice)
    if best < (0.05 if is_stated else LOW_EFFICIENCY):
        advice += "" if is_stated else " If the power is right, set it, and this warning stops."
        warnings.warn(f"feed.patterns: {found}{advice}", stacklevel=1)


def check_accepted(stated: np.ndarray, scattering: np.ndarray) -> None:
    """CST states the share that each port does not reflect."""
    errors = abs(stated - 1 + abs(scattering.diagonal(0, 1, 2)) ** 2).min(0)
    _judged(
        errors.max(),
        (2 * EXCESS, np.inf),
        f"port {errors.argmax() + 1} accepts another power than feed.path gives it. Check the "
        "order of the ports, and that both exports have the same reference impedances.",
    )


def check_passive(radiation: np.ndarray, scattering: np.ndarray) -> None:
    """No excitation may radiate more than it accepts. That involves every pair of ports."""
    accepted = np.eye(len(scattering)) - scattering.conj().T @ scattering
    excess, turned = (np.linalg.eigvalsh(x - accepted)[-1] for x in (radiation, radiation.conj()))
    causes = "the order of the ports, the origins of the phases, and the reference impedances"
    _judged(
        excess,
        (EXCESS, WRONG),
        f"they do not fit feed.path: some ports together radiate {excess:.0%} of their incident "
        "power more than they accept. "
        + (
            "The conjugate fits: both must be for exp(+jωt)."
            if turned < excess / 3
            else f"Check {causes}."
        ),
    )
