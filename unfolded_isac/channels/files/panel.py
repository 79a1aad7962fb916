"""How a simulator's panel lies on our array: the order of its elements, and its axes."""

from dataclasses import dataclass

import numpy as np

from unfolded_isac.channels.base import positions_in
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError

_SIDES = {"deepmimo": ("Y", "Z"), "quadriga": ("Z", "Y"), "sionna": ("-Z", "Y")}
"""Where a panel's first side runs in the simulator, and its second. Every panel looks along X."""


@dataclass(frozen=True)
class Panel:
    """`file_element` is the place of each of our elements on the file's element axis."""

    file_element: np.ndarray
    target_positions_m: np.ndarray
    notes: list[str]

    @classmethod
    def of(cls, settings: ChannelFile, system: System) -> "Panel":
        is_by_position, note = _is_by_position(settings, system)
        places, notes = (
            np.arange(system.num_elements),
            ([note] if system.num_microstrips > 1 else []),
        )
        if is_by_position:
            places = places.reshape(system.elements_per_microstrip, -1).T.ravel()
        positions = np.array(positions_in(settings.target_position_m)).reshape(-1, 3)
        if settings.simulator and len(positions):
            axes = (*_SIDES[settings.simulator][:: 1 if is_by_position else -1], "X")
            frames = f"Our (x, y, z) is the simulator's ({', '.join(axes)})."
            if settings.target_frame == "simulator":
                signs = [-1 if axis[0] == "-" else 1 for axis in axes]
                positions = positions[:, ["XYZ".index(axis[-1]) for axis in axes]] * signs
                notes.append(f"{frames} The target is at {positions.tolist()} m in ours.")
            else:
                notes.append(
                    f"{frames} channels.target_position_m is taken in ours; "
                    "channels.target_frame=simulator changes that."
                )
        return cls(places, positions, notes)


def _is_by_position(settings: ChannelFile, system: System) -> tuple[bool, str]:
    """Whether the microstrip changes fastest from one element to the next, and why."""
    panel, sides = settings.panel, (system.elements_per_microstrip, system.num_microstrips)
    if panel is None:
        panel = sides[::-1] if settings.element_order == "position" else sides
        note = f"Panel assumed {list(panel)}, first side fastest; channels.panel changes that."
        return settings.element_order == "position", note
    if panel not in (sides, sides[::-1]):
        raise InputError(
            f"channels.panel is {list(panel)}, but system.elements_per_microstrip and "
            f"system.num_microstrips are {sides[0]} and {sides[1]}."
        )
    side = "first" if panel == sides else "second"
    return panel != sides, f"Panel {list(panel)}, with its {side} side along the microstrips."
