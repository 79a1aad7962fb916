"""A user's channels from Python: a file, or arrays in memory."""

import os
from typing import Any

import numpy as np
import torch

from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.files.file import File
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common.building import build
from unfolded_isac.common.errors import InputError, check_choice, what
from unfolded_isac.config import packaged
from unfolded_isac.io.arrays.contents import contents_of
from unfolded_isac.io.arrays.lazy import Contents
from unfolded_isac.io.arrays.pytorch import nested

PRESETS = ("file", "sionna", "deepmimo", "quadriga")
_NAMING_ARRAYS = ("delays", "frequencies", "imaginary", "target_variable", "true_variable")


def load_channels(
    path: Any,
    system: System | None = None,
    preset: str = "file",
    *,
    count: int | None = None,
    split: str | None = None,
    seed: int = 0,
    radar: Radar | None = None,
    **settings: Any,
) -> Channels:
    """Read channels from a file, or from arrays in memory.

    Args:
        path: A file, a NumPy array, a tensor, or a dictionary of them by name. With the preset
            `sionna`, it may also be the pair (a, tau) of an impulse response.
        system: The array and the band. The channels set the numbers of users and subcarriers.
        preset: The layout, as `channels=` on the command line: `file`, `sionna`, `deepmimo` or
            `quadriga`. With `file`, it is complex [realisation, subcarrier, receiver, element].
        count: The number of realisations. By default it is all, or 100 of a pool.
        split: Take only the `train`, `validation` or `test` part.
        seed: It draws the realisations of a pool.
        radar: If it has clutter, the channels have that too.
        **settings: Those of `channels=file` in docs/channels.md, such as `axes=[...]`. Beside
            arrays in memory, a setting that names an array, such as `delays`, may be that array.

    Returns:
        The `Channels`.

    Example:
        >>> h = torch.randn(4, 11, 3, 50, dtype=torch.cfloat)  # The last receiver is the target.
        >>> isac.load_channels(h, causal="native").system.num_users
        2
    """
    check_choice("preset", preset, PRESETS)
    is_file = isinstance(path, str | os.PathLike)
    arrays, settings = (None, settings) if is_file else _in_memory(path, settings)
    values = packaged.option_values("channels", preset)
    del values["kind"], values["count"]
    name = os.fspath(path) if is_file else "the array"
    source = build(File, {**values, "path": name, **settings}, "channels")
    contents, system = arrays or contents_of(source.file), system or System()
    if radar and radar.scatterers:
        return source.with_clutter(system, radar, contents).take(count, seed, split)
    return source.open(system, contents).take(count, seed, split)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor)


def _is_impulse_response(value: Any) -> bool:
    """Sionna's path gains have more axes than its delays."""
    is_pair = isinstance(value, tuple | list) and len(value) == 2 and all(map(_is_array, value))
    return is_pair and value[0].ndim > value[1].ndim


def _in_memory(given: Any, settings: dict[str, Any]) -> tuple[Contents, dict[str, Any]]:
    """The arrays under names, as in a file, and the settings with those names."""
    if _is_impulse_response(given):
        given, settings = given[0], {"delays": given[1], **settings}
    others = {x: settings[x] for x in _NAMING_ARRAYS if _is_array(settings.get(x))}
    if not (own := list(nested("H" if _is_array(given) else "", given))):
        raise InputError(f"load_channels needs a file or numeric arrays, and not {what(given)}.")
    settings = {**settings, **{name: name for name in others}}
    if "imaginary" in others:
        settings.setdefault("variable", own[0].name)
    return Contents("memory", {x.name: x for x in (*own, *nested("", others))}), settings
