"""A simulator's or a user's array as channels, read piece by piece."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unfolded_isac.channels import link
from unfolded_isac.channels.base import ALL, Channels, Origin, check_link_settings
from unfolded_isac.channels.element_pattern import pattern_of
from unfolded_isac.channels.files import receivers
from unfolded_isac.channels.files.axes import channel_layout
from unfolded_isac.channels.files.band import band_of
from unfolded_isac.channels.files.domain import check_frequency_domain
from unfolded_isac.channels.files.layout import NamedAxes
from unfolded_isac.channels.files.panel import Panel
from unfolded_isac.channels.files.receivers import Pick, Pool, checked_antennas
from unfolded_isac.channels.files.search import named
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import MAX_ENTRIES, Contents

MAX_LEVEL_DB = 80
"""How far from the noise the mean gain may be, for single precision to hold the gradients."""
SAMPLED_REALISATIONS = 128
"""These set the scale of a pool, and of a file that is too large to read whole."""
_PIECE_ENTRIES = 2**21
_MAX_DELAY_S = 1e-2
_SIGNS = {
    "printed": "Elements as printed in the paper, which are not causal for a simulator's channels; "
    "channels.causal=native makes them physical.",
    "native": "Physical (causal) elements. The output is in the file's own phasors.",
    "conjugated": "Physical (causal) elements. The output is in conjugated phasors.",
}


class Reader:
    """`size` is the number of realisations, and None for a pool. `notes` say how it was read.

    The last `clutter` targets do not count for the scale, so that they change nobody else's gain.
    """

    def __init__(
        self, contents: Contents, settings: ChannelFile, system: System, clutter: int = 0
    ) -> None:
        check_link_settings(settings, system)
        self.settings, self.layout = settings, channel_layout(contents, settings, system)
        self.notes = [f"{self.layout}, {'y = Hx' if settings.convention == 'Hx' else 'y = hᴴx'}."]
        self.delays = self._beside(contents, "delays", "path")
        self.truth = self._beside(contents, "true_variable", "element")
        self.target = self._beside(contents, "target_variable", "element")
        self.panel = Panel.of(settings, system)
        self.positions = self.panel.target_positions_m
        count = None if self.delays else self.layout.size("subcarrier")
        system, self.frequencies, band = band_of(contents, settings, system, count)
        self.system = self._with_receivers(system)
        self.size = None if settings.pool else self.layout.size("realisation")
        self.notes += [*self.panel.notes, f"Subcarriers {band}."]
        self.to_physical = self._to_physical()
        if self.delays is None:
            check_frequency_domain(
                self._response(self.layout, self._picks(0, ALL, [0])[0]), settings
            )
        self.amplitude = self._amplitude(0 if len(self.positions) else clutter)
        self.scale, self.reflection = self._scale()

    @property
    def signs_note(self) -> str:
        return _SIGNS[self.settings.signs]

    def draw(self, seed: int, split: str, rows: Sequence[int]) -> Channels:
        picks, signs = self._picks(seed, split, rows), self.settings.signs
        targets = self._other_targets([row for pick in picks for row in pick[0]])

        def gains(layout: NamedAxes) -> np.ndarray:
            values = np.concatenate([self._response(layout, pick) for pick in picks])
            values = np.concatenate([values, targets], 2) * self.scale
            # For y = Hx the paper's g is conj(H). Conjugating all else instead conjugates eq. (2).
            return values if signs == "conjugated" else values.conj()

        estimate, system, positions = gains(self.layout), self.system, None
        if len(self.positions):
            positions = np.full((len(rows), system.num_users + system.num_targets, 3), np.nan)
            positions[:, system.num_users :] = self.positions
        return Channels(
            system,
            estimate,
            system.by_target(
                np.ones((len(rows), 1, system.num_targets), complex) * self.reflection[:, None]
            ),
            self.frequencies,
            positions,
            conjugated=signs == "conjugated",
            element_sign=-1 if signs == "native" else 1,
            time_sign=-1 if signs == "conjugated" else 1,
            true_gains=None if self.truth is None else gains(self.truth),
            pattern=self.settings.pattern,
            origin=Origin(
                self.panel.file_element, self.scale * self.to_physical, signs == "conjugated"
            ),
        )

    def _beside(self, contents: Contents, setting: str, needed: str) -> NamedAxes | None:
        """The array that a setting names, on the channel's axes."""
        if (name := getattr(self.settings, setting)) is None:
            return None
        array, layout = named(contents, name, f"channels.{setting}"), self.layout
        counts = (1, *array.shape) if setting == "target_variable" else (None,)
        fitting = (layout.beside(array, needed, count) for count in counts if layout.places(needed))
        found = next((x for x in fitting if x is not None), None)
        is_whole = setting != "true_variable" or array.shape == layout.array.shape
        is_complex = setting != "delays" and layout.array.is_complex
        if found is None or not is_whole or array.is_complex != is_complex:
            kind = "complex" if is_complex else "real"
            raise InputError(f"channels.{setting}: {array} must be {kind}, and fit {layout}.")
        repeated = (
            ", repeated along the axes that it lacks" if found.array.size > array.size else ""
        )
        self.notes.append(f"channels.{setting} is {array}{repeated}.")
        return found

    def _with_receivers(self, system: System) -> System:
        settings, count = self.settings, self.layout.size("receiver")
        inside = len(receivers.targets_among_receivers(settings, system))
        if settings.pool:
            users, self.pool = system.num_users, Pool(self.layout, system.num_users + inside)
            self.notes.append(f"Each realisation draws {self.pool.needed} of {count} receivers.")
        else:
            self.receivers, users = receivers.chosen_receivers(settings, system, count)
            if inside:
                self.notes.append(
                    f"The target is receiver {', '.join(map(str, self.receivers[users:]))}; see "
                    "channels.target, channels.target_variable and channels.target_position_m."
                )
        targets = (
            inside or len(self.positions) or (self.target.size("receiver") if self.target else 1)
        )
        if system.num_targets not in (1, targets):
            raise InputError(
                f"system.num_targets is {system.num_targets}, but channels has {targets}."
            )
        antennas = checked_antennas(self.layout.size("antenna"), system)
        if antennas > 1:
            first = " A target has only its first." if inside else ""
            self.notes.append(f"Each user has {antennas} antennas.{first}")
        return replace(system, num_users=users, num_targets=targets, user_antennas=antennas)

    def _to_physical(self) -> float:
        """DeepMIMO's OFDM channel is the physical one over the root of all its subcarriers."""
        settings, count = self.settings, len(self.frequencies)
        keeps_scale = self.system.power_dbm is not None or settings.noise_power is not None
        if settings.simulator != "deepmimo" or self.delays or not keeps_scale:
            return 1.0
        if settings.fft_size is None:
            warnings.warn(
                "DeepMIMO divides its channel by the root of its number of all subcarriers, which "
                f"is taken to be the file's {count}. If you selected only some, set "
                "channels.fft_size, or the channel is too weak.",
                stacklevel=1,
            )
        size = settings.fft_size or count
        self.notes.append(f"Multiplied by √{size}, by which DeepMIMO divides.")
        return math.sqrt(size)

    def _picks(self, seed: int, split: str, rows: Sequence[int]) -> list[Pick]:
        return [(rows, self.receivers)] if self.size else self.pool.picks(seed, split, rows)

    def _response(self, layout: NamedAxes, pick: Pick) -> np.ndarray:
        """H, for y = Hx, with the elements in our order. A target has only its first antenna."""
        values, system = layout.read(*pick), self.system
        _check_values(values, pick)
        users = 0 if layout is self.target else system.num_users
        values = values if self.settings.convention == "Hx" else values.conj()
        if self.delays is not None:
            delays = np.where(values != 0, self.delays.read(*pick).real, 0)  # Padding may be NaN.
            if not abs(delays).max() < _MAX_DELAY_S:
                raise InputError(f"channels.delays reaches {abs(delays).max():g}: use seconds.")
            turns = (np.exp(-2j * np.pi * x * delays) for x in self.frequencies - system.carrier_hz)
            values = np.stack([(values * turn).sum(1) for turn in turns], 1)
        antennas = values[:, :, :users].reshape(*values.shape[:2], -1, values.shape[-1])
        values = np.concatenate([antennas, values[:, :, users:, 0]], 2)
        return values[..., self.panel.file_element] * self.to_physical

    def _other_targets(self, rows: list[int]) -> np.ndarray:
        """H of the targets that are not among the receivers. For no target it is zero."""
        system = self.system
        if self.target is not None:
            return self._response(self.target, (rows, range(system.num_targets)))
        shape = (
            len(rows),
            system.num_subcarriers,
            self.settings.has_no_target,
            system.num_elements,
        )
        if not len(self.positions):
            return np.zeros([int(size) for size in shape])
        pattern = pattern_of(self.settings.pattern)
        sight = near_field_channel(system, self.frequencies, self.positions, pattern)
        like_users = self.amplitude / np.sqrt(np.mean(abs(sight) ** 2, (0, 2), keepdims=True))
        sight *= like_users if system.power_dbm is None else link.unit_amplitude(system, pattern)
        return np.broadcast_to(sight, (len(rows), *sight.shape))

    def _amplitude(self, ignored: int) -> float:
        """The RMS entry of the receivers in use. Each piece has its own scale, against overflow."""
        entries = self.system.channel_entries
        rows: Sequence[int] = range(self.size or SAMPLED_REALISATIONS)
        if len(rows) * entries > MAX_ENTRIES:
            count = min(SAMPLED_REALISATIONS, max(1, MAX_ENTRIES // entries))
            rows = np.linspace(0, len(rows) - 1, count, dtype=int).tolist()
        step, peaks, sums, total = max(1, _PIECE_ENTRIES // entries), [], [], 0
        for first in range(0, len(rows), step):
            for some, chosen in self._picks(0, ALL, rows[first : first + step]):
                values = self._response(self.layout, (some, chosen[: len(chosen) - ignored]))
                peaks.append(max(abs(values.real).max(), abs(values.imag).max()))
                sums.append((abs(values / peaks[-1]) ** 2).sum())
                total += values.size
        return float(max(peaks) * math.sqrt((np.array(peaks) / max(peaks)) ** 2 @ sums / total))

    def _scale(self) -> tuple[float, np.ndarray]:
        """The factor on the file's values, and ζ on each subcarrier."""
        settings, level = self.settings, 20 * math.log10(self.amplitude)
        reflection = np.full(
            len(self.frequencies), 0.0 if settings.has_no_target else settings.reflection
        )
        if self.system.power_dbm is not None:
            self.notes.append(f"In physical scale, with a mean element gain of {level:.1f} dB.")
            return 1.0, reflection * link.reflection(self.frequencies, settings.cross_section_m2)
        if settings.noise_power is None:
            self.notes.append(f"Scaled by {1 / self.amplitude:.4g} to a mean element gain of 1.")
            return 1 / self.amplitude, reflection
        level -= 10 * math.log10(settings.noise_power)
        if abs(level) > MAX_LEVEL_DB:
            raise InputError(
                f"channels.noise_power={settings.noise_power:g} makes the mean element gain "
                f"{level:.0f} dB over the noise, outside ±{MAX_LEVEL_DB} dB. It is linear. For a "
                "physical link budget, set system.power_dbm in its place."
            )
        self.notes.append(f"Mean element gain {level:.1f} dB over the noise.")
        return settings.noise_power**-0.5, reflection * 10 ** (-level / 20)


def _check_values(values: np.ndarray, pick: Pick) -> None:
    for faulty, cause in (
        (~np.isfinite(values).all((1, 3, 4)), "holds NaN or infinity"),
        (~values.any((1, 3, 4)), "is all zero"),
    ):
        if faulty.any():
            row, receiver = np.argwhere(faulty)[0]
            raise InputError(
                f"receiver {pick[1][receiver]} of realisation {pick[0][row]} {cause} (counted from "
                "0). Remove it, or choose others with channels.users and channels.target."
                + (" channels.pool=true skips such receivers." if "zero" in cause else "")
                + (" Paths in the time domain need channels.delays." if "NaN" in cause else "")
            )
