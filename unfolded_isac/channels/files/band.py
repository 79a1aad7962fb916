"""The frequencies of a file's subcarriers."""

import re
import warnings
from dataclasses import replace

import numpy as np

from unfolded_isac.channels.files.search import leaf, named
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.io.arrays.lazy import Contents, LazyArray, listing

_LOWEST_CARRIER_HZ, _LEAST_SPACING_HZ = 1e8, 1e3
_INDEX_NAMES = r"selected(_?subcarriers)?|(subcarrier|sc)_?(indices|index|idx)|ofdm_sampling"
_TELLING_NAMES = {
    "system.carrier_hz": r"f_?[c0]|carrier|(carrier|cent(er|re))?_?freq(uency)?",
    "system.bandwidth_hz": r"bw|bandwidth",
    "channels.spacing_hz": r"scs|delta_?f|(subcarrier)?_?spacing",
    "channels.frequencies": r"f|(subcarrier|baseband)?_?freq(s|uency|uencies)?",
}


def band_of(
    contents: Contents, settings: ChannelFile, system: System, count: int | None
) -> tuple[System, np.ndarray, str]:
    """The system on the file's band, the frequencies, and where they came from.

    `count` is the number of subcarriers in the file. An impulse response has none.
    """
    stored = _frequency_array(contents, settings)
    if stored is None:
        steps, spacing, account = _grid(contents, settings, system, count or system.num_subcarriers)
        carrier, frequencies = system.carrier_hz, system.carrier_hz + spacing * steps
    else:
        frequencies, account = _read(stored, system, count or stored.size)
        carrier, low, high = system.carrier_hz, float(frequencies.min()), float(frequencies.max())
        # A carrier inside the band stands: it also sets the spacing of the elements.
        if not (low <= carrier <= high or "offsets" in account):
            carrier = (low + high) / 2
        spacing = settings.spacing_hz or _narrowest_gap(frequencies, carrier)
        account += f", each {spacing / 1e6:.6g} MHz wide"
        account += "; channels.spacing_hz changes that" if settings.spacing_hz is None else ""
    if count is None and stored is None:
        _check_fits(system, spacing)
    count = len(frequencies)
    if settings.fft_size is not None and settings.fft_size < count:
        raise InputError(
            f"channels.fft_size is {settings.fft_size}, but it has {count} subcarriers."
        )
    is_default = stored is None and not (settings.spacing_hz or settings.fft_size)
    width = system.bandwidth_hz if is_default else spacing * count
    system = replace(system, num_subcarriers=count, carrier_hz=carrier, bandwidth_hz=width)
    _warn_of_unused(contents, stored, system)
    return system, frequencies, f"{account}. Carrier {system.carrier_hz / 1e9:g} GHz"


def _check_fits(system: System, spacing_hz: float) -> None:
    """For an impulse response, the user chooses the grid, and may also have chosen the band."""
    width = system.num_subcarriers * spacing_hz
    if system.bandwidth_hz != System.bandwidth_hz and width > 1.001 * system.bandwidth_hz:
        raise InputError(
            f"system.num_subcarriers={system.num_subcarriers} at channels.spacing_hz="
            f"{spacing_hz:g} need {width / 1e6:g} MHz, but system.bandwidth_hz is "
            f"{system.bandwidth_hz / 1e6:g} MHz."
        )


def _grid(
    contents: Contents, settings: ChannelFile, system: System, count: int
) -> tuple[np.ndarray, float, str]:
    """Each subcarrier's steps from the carrier, the size of a step, and where they came from."""
    spacing = settings.spacing_hz or system.bandwidth_hz / (settings.fft_size or count)
    if settings.subcarrier_indices is not None:
        steps = _indices(contents, settings, count)
        check_range(
            "the lowest frequency of channels.subcarrier_indices",
            system.carrier_hz + spacing * steps.min(),
            _LOWEST_CARRIER_HZ / 2,
            1e12,
        )
        account = f"{steps.min():g} to {steps.max():g} steps of {spacing / 1e6:.6g} MHz"
        return steps, spacing, f"{account} from the carrier, which is subcarrier 0"
    for array in contents.arrays.values():
        if count > 1 and array.size == count and re.fullmatch(_INDEX_NAMES, leaf(array.name)):
            warnings.warn(
                f"The file's {array} is not used. If it says which subcarriers the file holds, set "
                f"channels.subcarrier_indices={array.name}.",
                stacklevel=1,
            )
    first = {"centred": -(count - 1) / 2, "fft": -(count // 2), "upward": 0}[settings.grid]
    account = f"{spacing / 1e6:.6g} MHz apart on the {settings.grid} grid"
    if settings.spacing_hz is None and count > 1 and settings.delays is None:
        account = f"assumed {account}; channels.spacing_hz changes that"
    if count < (settings.fft_size or 0):
        account += "; channels.subcarrier_indices names others than the first"
    return first + np.arange(count), spacing, account


def _indices(contents: Contents, settings: ChannelFile, count: int) -> np.ndarray:
    name, given = "channels.subcarrier_indices", settings.subcarrier_indices
    steps = np.ravel(named(contents, given, name).read() if isinstance(given, str) else given or ())
    if np.iscomplexobj(steps) or len(np.unique(steps)) != count or len(steps) != count:
        raise InputError(f"{name} must hold a different number for each of {count} subcarriers.")
    if not (steps % 1 == 0).all():
        raise InputError(f"{name} must be whole numbers. For hertz, use channels.frequencies.")
    if steps.max() >= (settings.fft_size or np.inf):
        raise InputError(
            f"{name} reaches {steps.max():g}, past channels.fft_size={settings.fft_size}. "
            "They count from 0."
        )
    return steps.astype(float)


def _narrowest_gap(frequencies_hz: np.ndarray, carrier_hz: float) -> float:
    """The width of a subcarrier, if the file does not skip any."""
    gaps = np.diff(np.unique(frequencies_hz))
    if not len(gaps):
        return carrier_hz / 10 / len(frequencies_hz)
    return float(gaps.mean() if gaps.max() < 1.5 * gaps.min() else gaps.min())


def _frequency_array(contents: Contents, settings: ChannelFile) -> LazyArray | None:
    if settings.frequencies is not None:
        return named(contents, settings.frequencies, "channels.frequencies")
    found = [x for name, x in contents.arrays.items() if name.endswith("frequencies_hz")]
    if len(found) > 1:
        raise InputError(
            f"several arrays could be the frequencies: {listing(found)}. Set channels.frequencies."
        )
    if found and settings.subcarrier_indices is not None:
        raise InputError(f"it has {found[0]}, so channels.subcarrier_indices does not apply.")
    return found[0] if found else None


def _read(stored: LazyArray, system: System, count: int) -> tuple[np.ndarray, str]:
    if stored.size != count or stored.is_complex or not count:
        raise InputError(f"{stored} must be real, one for each of {count} subcarriers.")
    values, account = stored.read().ravel().astype(float), f"from {stored.name}"
    if values.min() < _LOWEST_CARRIER_HZ:
        # Gigahertz, megahertz and indices would all pass for tiny offsets.
        step = np.ptp(values) / (count - 1) if count > 1 else abs(values[0]) / 1e3 or np.inf
        if step < _LEAST_SPACING_HZ:
            raise InputError(
                f"{stored} runs from {values.min():g} to {values.max():g}. It must be in hertz: "
                "absolute, or offsets from the carrier."
            )
        values, account = system.carrier_hz + values, f"{account}, as offsets from the carrier"
    for edge in (values.min(), values.max()):
        check_range(stored.name, edge, _LOWEST_CARRIER_HZ / 2, 1e12, "They are in hertz.")
    return values, account


def _warn_of_unused(contents: Contents, used: LazyArray | None, system: System) -> None:
    """Its unit and meaning are unknown, so a file's own number is reported and never guessed."""
    spacing = system.subcarrier_spacing_hz
    in_effect = dict(
        zip(_TELLING_NAMES, (system.carrier_hz, system.bandwidth_hz, spacing, None), strict=True)
    )
    for setting, pattern in _TELLING_NAMES.items():
        names = re.compile(f"({pattern})(_?[gmk]?hz)?")
        found = (x for x in contents.arrays.values() if names.fullmatch(leaf(x.name)))
        array = next((x for x in found if x.size and not x.is_complex), None)
        if array is None or (array.size == 1) == (in_effect[setting] is None):
            continue
        if array.size > 1 and used is None:
            advice = (
                f"{array} is not used. If it holds the frequencies, set {setting}={array.name}."
            )
        elif array.size == 1 and not np.isclose(
            value := array.read().item(), in_effect[setting] or 0
        ):
            advice = (
                f"{array.name} = {value:g} is not used: this run has {in_effect[setting]:g} Hz. "
                f"Set {setting} to change that."
            )
        else:
            continue
        warnings.warn(f"The file's {advice}", stacklevel=1)
