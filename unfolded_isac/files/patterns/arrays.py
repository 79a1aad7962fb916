"""Patterns in one file of MATLAB, NumPy or HDF5."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np

from unfolded_isac.files.containers.contents import contents_of
from unfolded_isac.files.containers.stored import Stored
from unfolded_isac.files.patterns.text import MAX_SAMPLES, Raw
from unfolded_isac.settings.errors import InputError

_NAMES = {
    "e_theta": r"r?e_?th(eta)?",
    "e_phi": r"r?e_?ph(i)?",
    "theta_deg": r"thetas?(_?deg|_?rad)?",
    "phi_deg": r"phis?(_?deg|_?rad)?",
    "frequencies_hz": r"(f|freqs?|frequency|frequencies)(_?hz)?",
    "positions_m": r"(positions?|places?)(_m)?",
    "power_w": r"power(_w)?",
}


class ArrayFile:
    """The fields are [port, frequency, θ, φ], or in any order that their sizes tell."""

    def __init__(self, path: Path, ports: int) -> None:
        self.contents = contents_of(path)
        self.parts = [self._needed(name) for name in ("e_theta", "e_phi")]
        self.hertz = self._needed("frequencies_hz").read().ravel().astype(float)
        self.angles = self._degrees(self._needed("theta_deg"), self._needed("phi_deg"))
        sizes = (ports, len(self.hertz), *map(len, self.angles))
        if not all(x.is_complex and x.shape == self.parts[0].shape for x in self.parts):
            raise InputError(f"{self.parts[0]} and {self.parts[1]} must be complex, and alike.")
        self.order, self.samples = _order_of(self.parts[0], sizes), int(np.prod(sizes[1:]))
        if self.samples > MAX_SAMPLES:
            raise InputError(f"a port has more than {MAX_SAMPLES:,} directions × frequencies.")
        self.places, power = (
            None if (x := self._found(y)) is None else x.read() for y in ("positions_m", "power_w")
        )
        if self.places is not None and self.places.shape != (ports, 3):
            self.places = self.places.T
            if self.places.shape != (ports, 3):
                raise InputError(f"positions_m needs x, y and z for each of {ports} ports.")
        if power is not None and not (power.size == 1 and power.item() > 0):
            raise InputError("power_w must be one positive number.")
        self.power_w = None if power is None else float(power.item())

    def _found(self, name: str) -> Stored | None:
        arrays = self.contents.arrays.items()
        found = [
            x for own, x in arrays if re.fullmatch(_NAMES[name], re.split(r"[./]", own.lower())[-1])
        ]
        if len(found) > 1:
            raise InputError(f"both {found[0]} and {found[1]} could be {name}.")
        return next(iter(found), None)

    def _needed(self, name: str) -> Stored:
        if (found := self._found(name)) is None:
            needed = ", ".join(list(_NAMES)[:5])
            raise InputError(f"it has no {name}. It needs {needed}, and has {self.contents}.")
        return found

    def _degrees(self, *arrays: Stored) -> list[np.ndarray]:
        """No whole circle spans less than 7 degrees, so such angles are radians."""
        angles = [x.read().ravel().astype(float) for x in arrays]
        return [np.degrees(x) for x in angles] if np.ptp(angles[1]) < 7 else angles

    def read(self, port: int) -> Raw:
        box, (thetas, phis) = [slice(0, size) for size in self.parts[0].shape], self.angles
        box[self.order[0]] = slice(port, port + 1)
        shape = [x.stop - x.start for x in box]
        parts = [x.fetch([tuple(box)])[0].reshape(shape).transpose(self.order) for x in self.parts]
        fields = np.stack(parts, -1).astype(np.complex64).reshape(-1, len(thetas), len(phis), 2)
        if not np.isfinite(fields).all():
            raise InputError("its fields hold NaN or infinity.")
        return Raw(fields, self.hertz, thetas, phis)


def _order_of(array: Stored, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The array's axis for each of the sizes. One frequency needs no axis."""
    sizes = sizes[:1] + sizes[2:] if sizes[1] == 1 and len(array.shape) == 3 else sizes
    orders = [
        x
        for x in permutations(range(len(array.shape)))
        if tuple(array.shape[n] for n in x) == sizes
    ]
    if len(orders) == 1 or array.shape == sizes:
        return orders[0]
    raise InputError(
        f"{array} {'may be in several orders' if orders else 'does not fit'}: it must be "
        f"{list(sizes)}, for the ports of feed.path, the frequencies, θ and φ."
    )
