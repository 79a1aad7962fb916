"""The problem.npz of an evaluation, which is scaled and oriented already."""

import zipfile
from dataclasses import replace

import numpy as np

from unfolded_isac.channels.base import Channels, Origin
from unfolded_isac.channels.files.receivers import checked_antennas
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import Contents

_ARRAYS = {"user_channels", "target_channel", "reflection", "frequencies_hz"}


def is_own(contents: Contents, settings: ChannelFile) -> bool:
    return settings.variable is None and contents.arrays.keys() >= _ARRAYS


def own_channels(
    contents: Contents, settings: ChannelFile, system: System, radar: Radar
) -> Channels:
    def read(name: str, default: object = None) -> np.ndarray:
        array = contents.arrays.get(name)
        return default if array is None else array.read()  # type: ignore[return-value]

    for name in settings.changed:
        if name not in ("causal", "pattern") or settings.signs == "conjugated":
            raise InputError(f"it is an evaluation's problem, so channels.{name} is fixed.")
    users, reflection = read("user_channels"), read("reflections", read("reflection"))
    targets = read("target_channels", np.expand_dims(read("target_channel"), -2))
    antennas = checked_antennas(users.shape[3] if users.ndim == 5 else 1, system)
    users = users.reshape(*users.shape[:2], -1, users.shape[4]) if users.ndim == 5 else users
    if users.ndim != 4 or np.delete(targets.shape, -2).tolist() != [
        *users.shape[:2],
        users.shape[3],
    ]:
        raise InputError("user_channels and target_channel do not match in shape.")
    if users.shape[3] != system.num_elements:
        raise InputError(f"it has {users.shape[3]} elements, but system has {system.num_elements}.")
    if ("channel_scale" in contents.arrays) != (system.power_dbm is not None):
        raise InputError("system.power_dbm must be set if, and only if, its evaluation had it.")
    counts = {"num_users": users.shape[2] // antennas, "num_targets": targets.shape[2]}
    scale, truth = np.asarray(read("channel_scale", 1.0)).item(), read("true_channels")
    conjugated, positions = bool(read("conjugated", False)), read("positions_m")
    channels = Channels(
        replace(system, num_subcarriers=users.shape[1], user_antennas=antennas, **counts),
        np.concatenate([users, targets], 2) / scale,
        reflection * scale,
        read("frequencies_hz").ravel(),
        positions,
        conjugated,
        element_sign=np.asarray(read("element_sign", 1)).item(),
        time_sign=np.asarray(
            read("time_sign", -1 if conjugated or positions is not None else 1)
        ).item(),
        pattern_exponent=np.asarray(read("pattern_exponent", 2.0)).item(),
        true_gains=None if truth is None else truth / scale,
        pattern=None if "scattering" in contents.arrays else _pattern(settings, positions),
        origin=Origin(np.arange(system.num_elements), 1 / scale),
    )
    if radar.scatterers:
        clutter = read("clutter_channels", np.zeros((0, 0, 0)))
        if clutter.shape[2] != radar.scatterers:
            raise InputError(
                f"it has {clutter.shape[2]} scatterers, so radar.num_clutter is fixed."
            )
        channels = replace(
            channels,
            clutter=clutter / scale,
            clutter_reflection=radar.clutter_reflection(channels.reflection),
            clutter_positions_m=read("clutter_positions_m"),
        )
    return channels.physical() if settings.signs == "native" else channels


def _pattern(settings: ChannelFile, positions: np.ndarray | None) -> str | None:
    """Files that name none have the paper's, if their channels were generated."""
    stored = "cosine" if positions is not None and np.isfinite(positions).all() else None
    if zipfile.is_zipfile(settings.file):
        with np.load(settings.file) as archive:
            stored = str(archive["pattern"]) if "pattern" in archive else stored
    elif settings.file.suffix == ".mat":
        from scipy.io import loadmat  # Slow to import.

        stored = next(
            iter(loadmat(settings.file, variable_names=["pattern"]).get("pattern", ())), stored
        )
    if stored and settings.pattern not in (None, stored):
        raise InputError(f"it is an evaluation's problem, so channels.pattern is {stored}.")
    return stored or settings.pattern
