"""Finding the channel array in a file, and bringing its axes into our order."""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex

from unfolded_isac.errors import InputError, check_choice
from unfolded_isac.files.arrays import Contents, Stored

AXES = ("realisation", "subcarrier", "receiver", "element")
SINGLE = "single"
"""Names an axis that must have length 1."""
_MAX_LISTED = 12


def check_axes(axes: tuple[str, ...]) -> None:
    """A name may end in `?` if the file need not have that axis. Repeated names are merged."""
    names = [axis.removesuffix("?") for axis in axes]
    for name in names:
        check_choice("each of channels.axes", name, (*AXES, SINGLE))
    for needed in AXES[2:]:
        if needed not in axes:
            raise InputError(f"channels.axes must name the {needed} axis.")


def listing(arrays: Iterable[Stored]) -> str:
    shown = [str(array) for array in arrays]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return (", ".join(shown[:_MAX_LISTED]) or "no numeric array") + more


def named(contents: Contents, name: str, setting: str) -> Stored:
    found = contents.arrays.get(name) or contents.arrays.get(name.lstrip("/"))
    if found is None:
        raise InputError(
            f"{setting} is {name!r}, but the file has {listing(contents.arrays.values())}."
        )
    return found


def only_channel(contents: Contents, axes: tuple[str, ...]) -> Stored:
    """The one complex matrix or array whose number of axes fits."""
    arrays = [x for x in contents.arrays.values() if sum(size > 1 for size in x.shape) > 0]
    candidates = [x for x in arrays if x.is_complex and len(x.shape) > 1]
    fitting = [x for x in candidates if _fitted(x.shape, axes, contents.is_matlab)]
    # In MATLAB every matrix and vector fits, once its trailing axes are restored.
    full = [x for x in fitting if min(x.shape[:2]) > 1 or len(x.shape) > 2]
    candidates = full or fitting or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise InputError(
            f"several arrays could be the channel: {listing(candidates)}. "
            "Pick one with channels.variable=NAME, or a cell with channels.cell=NUMBER."
        )
    raise InputError(
        f"no complex array is in it; it has {listing(contents.arrays.values())}. For separate "
        "real and imaginary parts, name them with channels.variable and channels.imaginary."
    )


def _fitted(shape: tuple[int, ...], axes: tuple[str, ...], is_matlab: bool) -> list[str] | None:
    """The names of the array's axes, and of any that MATLAB dropped; None if they do not fit."""
    required = [axis for axis in axes if not axis.endswith("?")]
    names = required if len(shape) <= len(required) else [x.removesuffix("?") for x in axes]
    return names if len(shape) == len(names) or (is_matlab and len(shape) < len(names)) else None


def arranged(
    array: Stored, values: np.ndarray, axes: tuple[str, ...], is_matlab: bool
) -> tuple[Complex[np.ndarray, "realisation subcarrier receiver element"], list[str]]:
    """The values in our order, and the names that their own axes were given."""
    names = _fitted(array.shape, axes, is_matlab)
    if names is None:
        raise InputError(
            f"{array} has {len(array.shape)} axes, but channels.axes names {len(axes)}: "
            f"[{','.join(axes)}]. Name its axes in order, from {', '.join(AXES)} and {SINGLE}."
        )
    if not values.size:
        raise InputError(f"{array} is empty.")
    shape = array.shape + (1,) * (len(names) - len(array.shape))
    for position, (name, size) in enumerate(zip(names, shape, strict=True), 1):
        if name == SINGLE and size != 1:
            raise InputError(
                f"axis {position} of {array} must have length 1 for channels.axes="
                f"[{','.join(axes)}]. Name it receiver or realisation there to use all of it."
            )
    groups = [[i for i, name in enumerate(names) if name == axis] for axis in (*AXES, SINGLE)]
    sizes = [math.prod(shape[i] for i in group) for group in groups[:-1]]
    order = [i for group in groups for i in group]
    return values.reshape(shape).transpose(order).reshape(sizes), names
