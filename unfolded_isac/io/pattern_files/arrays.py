"""Patterns in one file of MATLAB, NumPy or HDF5."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.contents import contents_of
from unfolded_isac.io.arrays.lazy import LazyArray
from unfolded_isac.io.pattern_files.hfss_list import METRES
from unfolded_isac.io.pattern_files.text import MAX_SAMPLES, Raw

_NAMES = {
    "e_theta": r"r?e_?th(eta)?",
    "e_phi": r"r?e_?ph(i)?",
    "theta_deg": r"(thetas?|el|elevations?)(_?deg|_?rad)?",
    "phi_deg": r"(phis?|az|azimuths?)(_?deg|_?rad)?",
    "frequencies_hz": r"(f|freqs?|frequency|frequencies)(_?hz)?",
    "positions_m": r"(positions?|places?)(_[cm]?m)?",
    "power_w": r"power(_w)?",
}


class ArrayFile:
    """The fields are [port, frequency, θ, φ], or in any order that their sizes tell."""

    def __init__(self, path: Path, ports: int) -> None:
        self.contents = contents_of(path)
        self.parts = [self._needed(name) for name in ("e_theta", "e_phi")]
        self.hertz = self._needed("frequencies_hz").read().ravel().astype(float)
        self.angles = self._degrees(self._needed("theta_deg"), self._needed("phi_deg"))
        if self._name("theta_deg").startswith("el"):
            self.angles[0] = 90 - self.angles[0]
        sizes = (ports, len(self.hertz), *map(len, self.angles))
        if not all(x.is_complex and x.shape == self.parts[0].shape for x in self.parts):
            raise InputError(f"{self.parts[0]} and {self.parts[1]} must be complex, and alike.")
        self.order, self.samples = _order_of(self.parts[0], sizes), int(np.prod(sizes[1:]))
        if self.samples > MAX_SAMPLES:
            raise InputError(f"a port has more than {MAX_SAMPLES:,} directions × frequencies.")
        self.places, self.powers_w = self._places(ports), self._powers(ports)

    def _places(self, ports: int) -> np.ndarray | None:
        if (found := self._found("positions_m")) is None:
            return None
        places = found.read() * METRES.get(self._name("positions_m").rpartition("_")[2], 1)
        places = places if places.shape == (ports, 3) else places.T
        if places.shape != (ports, 3):
            raise InputError(f"positions_m needs x, y and z for each of {ports} ports.")
        return places

    def _powers(self, ports: int) -> np.ndarray | None:
        """[port, frequency]."""
        if (found := self._found("power_w")) is None:
            return None
        power, shape = found.read().squeeze(), (ports, len(self.hertz))
        if power.shape != shape and power.shape == shape[::-1]:
            power = power.T
        elif power.shape == (ports,) and ports == len(self.hertz) and np.ptp(power):
            raise InputError("power_w may be by port or by frequency. Make it [port, frequency].")
        elif power.shape == (ports,):
            power = power[:, None]
        if power.shape not in ((), (ports, 1), shape[1:], shape) or not (power > 0).all():
            raise InputError("power_w must be positive: one number, or [port, frequency].")
        return np.broadcast_to(power, shape)

    def powers_of(self, port: int) -> dict[float, float]:
        if self.powers_w is None:
            return {}
        return dict(zip(self.hertz.tolist(), self.powers_w[port].tolist(), strict=True))

    def _matches(self, name: str) -> dict[str, LazyArray]:
        """By the last part of each one's name, in lower case."""
        arrays = self.contents.arrays.items()
        found = [(re.split(r"[./]", own.lower())[-1], x) for own, x in arrays]
        found = [(own, x) for own, x in found if re.fullmatch(_NAMES[name], own)]
        if name.endswith("_deg"):  # A file may have both kinds of angles.
            found = [x for x in found if x[0].startswith(name[:3])] or found
        if len(found) > 1:
            raise InputError(f"both {found[0][1]} and {found[1][1]} could be {name}.")
        return dict(found)

    def _found(self, name: str) -> LazyArray | None:
        return next(iter(self._matches(name).values()), None)

    def _name(self, name: str) -> str:
        return next(iter(self._matches(name)))

    def _needed(self, name: str) -> LazyArray:
        if (found := self._found(name)) is None:
            needed = ", ".join(list(_NAMES)[:5])
            raise InputError(f"it has no {name}. It needs {needed}, and has {self.contents}.")
        return found

    def _degrees(self, *arrays: LazyArray) -> list[np.ndarray]:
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


def _order_of(array: LazyArray, sizes: tuple[int, ...]) -> tuple[int, ...]:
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
