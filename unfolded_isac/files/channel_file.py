"""Users' own channels: the settings that say what a file holds, and reading it by them."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.errors import InputError, check_choice, check_range
from unfolded_isac.files import layout
from unfolded_isac.files.arrays import Contents, open_arrays
from unfolded_isac.physics.system import System
from unfolded_isac.problem.channels import Channels
from unfolded_isac.settings import build

_OWN_ARRAYS = {"user_channels", "target_channel", "reflection", "frequencies_hz"}
MAX_LEVEL_DB = 80
"""How far from the noise the mean gain may be, for single precision to hold the gradients."""


@dataclass(frozen=True)
class ChannelFile:
    """The `channels` section for a file. docs/channels.md explains each setting."""

    path: str
    variable: str | None = None
    imaginary: str | None = None
    cell: int | None = None
    axes: tuple[str, ...] = layout.AXES
    element_order: str = "microstrip"
    convention: str = "Hx"
    users: tuple[int, ...] | None = None
    target: int = -1
    grid: str = "centred"
    noise_power: float | None = None
    reflection: float = 1.0
    causal: bool = False

    def __post_init__(self) -> None:
        layout.check_axes(self.axes)
        check_choice("channels.element_order", self.element_order, ("microstrip", "position"))
        check_choice("channels.convention", self.convention, ("Hx", "hHx"))
        check_choice("channels.grid", self.grid, ("centred", "fft", "upward"))
        check_range("channels.reflection", self.reflection, 0, 1e3)
        if self.noise_power is not None:
            check_range("channels.noise_power", self.noise_power, 1e-300, 1e300)
        if self.imaginary is not None and self.variable is None:
            raise InputError("channels.imaginary needs channels.variable, the real part.")

    @property
    def file(self) -> Path:
        return Path(self.path).expanduser()

    def read(self, system: System) -> tuple[Channels, str]:
        """The channels, whose system has the file's counts and band; and how it was understood."""
        with open_arrays(self.file) as contents:
            is_own = self.variable is None and contents.arrays.keys() >= _OWN_ARRAYS
            channels, account = (self._own if is_own else self._foreign)(contents, system)
        return channels, f"Read {self.path} ({contents.format}): {account}"

    def _own(self, contents: Contents, system: System) -> tuple[Channels, str]:
        """The problem.npz of an evaluation, which is scaled and oriented already."""
        plain = ChannelFile(self.path)
        changed = [name for name, value in vars(self).items() if value != vars(plain)[name]]
        if changed:
            raise InputError(f"it is an evaluation's problem, so channels.{changed[0]} is fixed.")
        arrays = {name: contents.arrays[name].read() for name in _OWN_ARRAYS}
        users, target = arrays["user_channels"], arrays["target_channel"]
        if users.ndim != 4 or target.shape != users.shape[:2] + users.shape[3:]:
            raise InputError("user_channels and target_channel do not match in shape.")
        gains = np.concatenate([users, target[:, :, None]], 2)
        stored = contents.arrays.get("conjugated")
        channels = Channels(
            _with_counts(system, gains),
            gains,
            arrays["reflection"],
            arrays["frequencies_hz"].ravel(),
            conjugated=bool(stored and stored.read()),
        )
        return channels, f"an evaluation's problem, as it stands. {_summary(channels)}."

    def _foreign(self, contents: Contents, system: System) -> tuple[Channels, str]:
        values, source = self._values(contents)
        users, target = self._receivers(values.shape[2])
        values = np.ascontiguousarray(values[:, :, [*users, target]], dtype=complex)
        _check_values(values, [*users, target])
        system, frequencies, band = self._band(contents, _with_counts(system, values))
        if self.element_order == "position":
            split = (*values.shape[:3], system.elements_per_microstrip, system.num_microstrips)
            values = values.reshape(split).swapaxes(3, 4).reshape(values.shape)
        values, gain, scaling = self._scaled(values)
        # For y = Hx the paper's g is conj(H). Conjugating all else instead conjugates eq. (2).
        gains = values.conj() if (self.convention == "Hx") != self.causal else values
        reflection = np.full(gains.shape[:2], self.reflection / math.sqrt(gain), complex)
        channels = Channels(system, gains, reflection, frequencies, conjugated=self.causal)
        formula = "y = Hx" if self.convention == "Hx" else "y = hᴴx"
        return channels, (
            f"{source}, {formula}, elements {self.element_order}-major, target is receiver "
            f"{target}{', causal elements' * self.causal}.\n{_summary(channels)} {band}; {scaling}."
        )

    def _values(self, contents: Contents) -> tuple[np.ndarray, str]:
        cell = "" if self.cell is None else f"{{{self.cell}}}"
        if self.variable is not None:
            array = layout.named(contents, self.variable + cell, "channels.variable")
        else:
            inside = {name: x for name, x in contents.arrays.items() if name.endswith(cell)}
            if cell and not inside:
                known = layout.listing(contents.arrays.values())
                raise InputError(f"channels.cell is {self.cell}, but the file has {known}.")
            array = layout.only_channel(replace(contents, arrays=inside), self.axes)
        values, source = array.read(), str(array)
        if self.imaginary is not None:
            other = layout.named(contents, self.imaginary + cell, "channels.imaginary")
            if other.shape != array.shape or array.is_complex or other.is_complex:
                raise InputError(f"{array} and {other} must be real and of one shape.")
            values, source = values + 1j * other.read().astype(float), f"{array.name} + j {other}"
        elif not array.is_complex:
            source = f"real-valued {array}"
        values, names = layout.arranged(array, values, self.axes, contents.is_matlab)
        return values, f"{source} as [{', '.join(names)}]"

    def _receivers(self, count: int) -> tuple[list[int], int]:
        def index(setting: str, value: int) -> int:
            hint = f"The file has {count} receivers, counted from 0."
            check_range(setting, value, -count, count - 1, hint)
            return value % count

        target = index("channels.target", self.target)
        if self.users is None:
            users = [receiver for receiver in range(count) if receiver != target]
        else:
            users = [index("channels.users", user) for user in self.users]
        if not users:
            raise InputError(
                "a user and a target are needed. See channels.axes and channels.users."
            )
        if len(set(users)) < len(users):
            raise InputError("channels.users names a receiver twice.")
        return users, target

    def _band(self, contents: Contents, system: System) -> tuple[System, np.ndarray, str]:
        count = system.num_subcarriers
        stored = [x for name, x in contents.arrays.items() if name.endswith("frequencies_hz")]
        if not stored:
            first = {"centred": -(count - 1) / 2, "fft": -(count // 2), "upward": 0}[self.grid]
            offsets = system.bandwidth_hz / count * (first + np.arange(count))
            return system, system.carrier_hz + offsets, f"({self.grid} grid of the system's band)"
        if len(stored) > 1:
            raise InputError(f"several arrays could be the frequencies: {layout.listing(stored)}.")
        frequencies = stored[0].read().ravel()
        if len(frequencies) != count or stored[0].is_complex:
            raise InputError(f"{stored[0]} must be real, one for each of {count} subcarriers.")
        frequencies = frequencies.astype(float)
        low, high = float(frequencies.min()), float(frequencies.max())
        for edge in (low, high):
            check_range(stored[0].name, edge, 1e8, 1e12, "They are absolute, and in hertz.")
        # A carrier inside the band stands: it also sets the spacing of the elements.
        carrier = system.carrier_hz if low <= system.carrier_hz <= high else (low + high) / 2
        width = (high - low) * count / (count - 1) if high > low else carrier / 10
        system = replace(system, carrier_hz=carrier, bandwidth_hz=width)
        return system, frequencies, f"(from the file), carrier {carrier / 1e9:g} GHz"

    def _scaled(self, values: np.ndarray) -> tuple[np.ndarray, float, str]:
        """The values at noise power 1, their mean gain there, and what was done."""
        peak = max(abs(values.real).max(), abs(values.imag).max())
        amplitude = peak * math.sqrt(np.mean(abs(values / peak) ** 2))
        if self.noise_power is None:
            return (
                values / amplitude,
                1.0,
                f"scaled by {1 / amplitude:.4g} to a mean element gain of 1",
            )
        noise = math.sqrt(self.noise_power)
        level = 20 * (math.log10(amplitude) - math.log10(noise))
        if abs(level) > MAX_LEVEL_DB:
            raise InputError(
                f"channels.noise_power={self.noise_power:g} makes the mean element gain "
                f"{level:.0f} dB over the noise, outside ±{MAX_LEVEL_DB} dB. It is linear."
            )
        return (
            values / noise,
            10 ** (level / 10),
            f"mean element gain {level:.1f} dB over the noise",
        )


def _with_counts(system: System, values: np.ndarray) -> System:
    _, subcarriers, receivers, elements = values.shape
    if elements != system.num_elements:
        raise InputError(
            f"it has {elements} elements, but system.num_microstrips × system.elements_per_"
            f"microstrip is {system.num_microstrips} × {system.elements_per_microstrip}. "
            "Set those, or channels.axes."
        )
    return replace(system, num_subcarriers=subcarriers, num_users=receivers - 1)


def _check_values(values: np.ndarray, receivers: list[int]) -> None:
    for faulty, cause in (
        (~np.isfinite(values).all((1, 3)), "holds NaN or infinity"),
        (~values.any((1, 3)), "is all zero"),
    ):
        if faulty.any():
            realisation, receiver = np.argwhere(faulty)[0]
            raise InputError(
                f"receiver {receivers[receiver]} of realisation {realisation} {cause} (counted "
                "from 0). Remove it, or choose others with channels.users and channels.target."
            )


def _summary(channels: Channels) -> str:
    system, band = channels.system, channels.frequencies_hz / 1e9
    edges = dict.fromkeys(f"{edge:.6g}" for edge in (band.min(), band.max()))
    return (
        f"Realisations {len(channels)}, users {system.num_users}, subcarriers "
        f"{system.num_subcarriers} at {' to '.join(edges)} GHz"
    )


def load_channels(path: str | Path, system: System | None = None, **settings: Any) -> Channels:
    """Channels from a file. `settings` are those of `channels=file`, such as `axes=[...]`."""
    source = build(ChannelFile, {"path": str(path), **settings}, "channels")
    return source.read(system or System())[0]
