"""Which array is the channel and what its axes are; or why none fits, and what would."""

import itertools
import re
import warnings
from collections.abc import Iterator

from unfolded_isac.channels.files.layout import NamedAxes
from unfolded_isac.channels.files.search import Stack, complex_of, leaf, named, stacks
from unfolded_isac.channels.files.settings import AXES, ChannelFile
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import Contents, LazyArray, listing

_PATH_GAINS, _DELAYS = ("a", "coeff"), ("tau", "delay", "delays")
_PAIR_NAMES = {("real", "imag"), ("re", "im"), ("r", "i"), ("0", "1"), ("1", "2")}
_PARTS = (
    "For real and imaginary parts, put part in channels.axes, or name two arrays with "
    "channels.variable and channels.imaginary."
)


def channel_layout(contents: Contents, settings: ChannelFile, system: System) -> NamedAxes:
    array = _channel(contents, settings)
    if not array.size:
        raise InputError(f"{array} is empty.")
    _refuse_impulse_response(array, contents, settings)
    layouts = list(_layouts(array, settings, contents.is_matlab))
    faults = [_fault(layout, system) for layout in layouts]
    pairs = [x for x, y in zip(layouts, faults, strict=True) if y is None and "part" in x.names]
    if len(pairs) > 1:
        raise InputError(
            f"either of the first two axes of {array} could hold the real and imaginary parts. "
            "Name it as part in channels.axes, or save complex numbers."
        )
    if None not in faults:
        given = f"channels.axes names {len(settings.axes)}: [{','.join(settings.axes)}]"
        cause = (
            f"{layouts[0]} {faults[0]}."
            if layouts
            else f"{array} has {len(array.shape)} axes, but {given}."
        )
        raise InputError(f"{cause} {_advice(array, system)}")
    layout = layouts[faults.index(None)]
    if not array.is_complex and "part" not in layout.names:
        warnings.warn(f"{array} is read as a real-valued channel. {_PARTS}", stacklevel=1)
    is_response = settings.simulator == "sionna" and settings.delays is None
    if is_response and layout.size("subcarrier") == 1 and layout.shape[-2] > 1:
        warnings.warn(
            f"{array} is read as {layout.shape[-2]} times on one subcarrier. If it is from "
            "Paths.cir, save a and tau in one file, and set channels.delays=tau.",
            stacklevel=1,
        )
    return layout


def _channel(contents: Contents, settings: ChannelFile) -> LazyArray:
    cell = "" if settings.cell is None else f"{{{settings.cell}}}"
    if settings.variable is not None:
        array = named(contents, settings.variable + cell, "channels.variable")
        if settings.imaginary is None:
            return array
        return complex_of(array, named(contents, settings.imaginary + cell, "channels.imaginary"))
    inside = [x for name, x in contents.arrays.items() if name.endswith(cell)]
    if cell and not inside:
        raise InputError(f"channels.cell is {settings.cell}, but the file has {contents}.")
    if settings.simulator and not cell:  # These keep one array for each user.
        inside = [x for x in stacks(contents).values() if x.is_complex] or inside
    others = (settings.target_variable, settings.true_variable)
    taken = [named(contents, x, "a variable of channels").name for x in others if x]
    has_parts = "part" in settings.axes
    found = [x for x in inside if x.name not in taken and len(x.shape) > 1]
    found = [x for x in found if max(x.shape) > 1 or len(x.shape) > 2]  # Not MATLAB's scalars.
    found = [x for x in found if x.is_complex != has_parts and (x.is_complex or 2 in x.shape)]
    fitting = [x for x in found if any(_layouts(x, settings, contents.is_matlab))]
    # In MATLAB every matrix and vector fits, once its trailing axes are restored.
    full = [x for x in fitting if min(x.shape[:2]) > 1 or len(x.shape) > 2]
    found = full or fitting or found
    if len(found) > 1:
        raise InputError(
            f"several arrays could be the channel: {listing(found)}. "
            "Pick one with channels.variable=NAME, or a cell with channels.cell=NUMBER."
        )
    if not found and settings.simulator == "sionna" and (pair := _sionnas_pair(contents, taken)):
        return pair
    if not found:
        wanted = "real array with an axis of length 2" if has_parts else "complex array"
        raise InputError(f"no {wanted} is in it; it has {contents}. {_PARTS}")
    return found[0]


def _sionnas_pair(contents: Contents, taken: list[str]) -> LazyArray | None:
    """By default Sionna returns (real, imaginary), which is saved as one real array or as two."""
    found = [x for x in contents.arrays.values() if len(x.shape) > 5 and x.name not in taken]
    found = [x for x in found if leaf(x.name) not in _DELAYS]
    if len(found) == 2:
        names = [re.sub(r"^.*?([a-z]+|\d+)\W*$", r"\1", x.name.lower()) for x in found]
        for order in (1, -1):
            if tuple(names[::order]) in _PAIR_NAMES:
                return complex_of(*found[::order])
    return found[0] if len(found) == 1 and 2 in found[0].shape[:2] else None


def _refuse_impulse_response(array: LazyArray, contents: Contents, settings: ChannelFile) -> None:
    if settings.delays is not None:
        return
    delays = [x for x in contents.arrays.values() if leaf(x.name) in _DELAYS and x.size > 1]
    has_name = leaf(array.name) in _PATH_GAINS
    # Whoever names an array such as H knows that it is the frequency response.
    if (has_name and (delays or settings.simulator)) or (delays and settings.variable is None):
        raise InputError(
            f"{array} looks like the path gains of an impulse response. Convert it with "
            f"channels.delays={leaf(delays[0].name) if delays else 'NAME'}."
            + (
                ""
                if has_name
                else f" If it is a frequency response, set channels.variable={array.name}."
            )
        )


def _layouts(array: LazyArray, settings: ChannelFile, is_matlab: bool) -> Iterator[NamedAxes]:
    """The settings' axes, then the other ways in which the simulator writes them."""
    ways = [list(settings.axes)]
    if settings.simulator == "deepmimo":  # With Doppler, the last axis is time.
        ways.append([*settings.axes, "realisation"])
    if settings.simulator == "quadriga" and "antenna" not in settings.axes:
        # With one array for each user, the first axis of each has that user's antennas.
        by_user = ["receiver", *(x.replace("receiver", "antenna") for x in settings.axes)]
        ways = [by_user, *ways] if isinstance(array, Stack) else [*ways, by_user]
    elif settings.simulator and isinstance(array, Stack):
        ways = [[axis for axis in way if not axis.endswith("?")] for way in ways]
        ways += [["receiver", *way] for way in ways]
    if settings.simulator == "sionna" and not array.is_complex and "part" not in settings.axes:
        first, *rest = settings.axes
        batched = [[first, "part", *rest]] if len(array.shape) > len(settings.axes) else []
        ways = [["part", first, *rest], *batched, *ways]
    for way in ways:
        if settings.delays is not None and "path" not in way:
            if settings.simulator == "sionna" and way[-2:] == ["realisation", "subcarrier"]:
                way[-2:] = "subcarrier", "realisation"
            way = [axis.replace("subcarrier", "path") for axis in way]
        required, rank = [axis for axis in way if not axis.endswith("?")], len(array.shape)
        names = required if rank <= len(required) else [x.removesuffix("?") for x in way]
        if rank == len(names) or (is_matlab and rank < len(names)):
            yield NamedAxes(array, tuple(names))


def _fault(layout: NamedAxes, system: System) -> str | None:
    array, elements = layout.array, layout.size("element")
    if elements != system.num_elements:
        if system.num_microstrips == 1:
            return f"has {elements} elements or ports, but the antenna has {system.num_elements}"
        sides = f"{system.num_microstrips} × {system.elements_per_microstrip}"
        twice = (
            ". That is twice as many, as with dual polarisation: save one polarisation"
            if elements == 2 * system.num_elements
            else ""
        )
        return (
            f"has {elements} elements, but system.num_microstrips × "
            f"system.elements_per_microstrip is {sides}{twice}"
        )
    if layout.size("single") != 1:
        return "does not fit: an axis named single must have length 1"
    if "part" in layout.names:
        if array.is_complex or layout.size("part") != 2:
            return "does not fit: part must be one axis of length 2, in a real array"
    elif not array.is_complex:
        for axis in layout.places("subcarrier", "realisation"):
            if layout.shape[axis] == 2:
                return f"is real, so its {layout.names[axis]} axis of length 2 may be part"
    if isinstance(array, Stack) and not array.ragged <= set(layout.places("path")):
        return "joins arrays of different sizes"
    return None


def _advice(array: LazyArray, system: System) -> str:
    """The order that suits the system's sizes best. Of equal ones, ours or its reverse."""
    shape = array.shape
    names = ["part"] if not array.is_complex and 2 in shape else []
    names += ["element", "receiver", "subcarrier", "realisation"]
    names = (names + ["single"] * len(shape))[: len(shape)]
    sizes = {"element": system.num_elements, "part": 2, "single": 1}
    likely = {"subcarrier": system.num_subcarriers, "receiver": system.num_users + 1}

    def merit(order: tuple[str, ...]) -> tuple[int, int]:
        matches = sum(likely.get(name) == size for name, size in zip(order, shape, strict=True))
        places = [AXES.index(name) for name in order if name in AXES]
        return matches, abs(sum(1 if a < b else -1 for a, b in itertools.combinations(places, 2)))

    orders = [
        order
        for order in dict.fromkeys(itertools.permutations(names if len(shape) < 9 else ()))
        if "receiver" in order
        and all(sizes.get(name, size) == size for name, size in zip(order, shape, strict=True))
    ]
    if not orders:
        return "Set the system's sizes, or name the axes in order with channels.axes."
    best = max(orders, key=merit)
    return (
        f'"channels.axes=[{",".join(best)}]" would fit, as {NamedAxes(array, best)}. '
        "Check that, because sizes alone cannot tell."
    )
