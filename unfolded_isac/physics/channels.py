"""Channel realisations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from unfolded_isac.physics.system import System
from unfolded_isac.settings.errors import InputError

MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class Origin:
    """How channels were made from a file's H, so that a design can go back to it.

    Our element n is the file's `file_element[n]`. conj(g) is `scale` times H, or times its
    conjugate.
    """

    file_element: Int[np.ndarray, "element"]
    scale: float
    is_conjugated: bool = False


@dataclass(frozen=True)
class Channels:
    """Realisations for one system: physical with `system.power_dbm`, else at a noise power of 1.

    `gains` is the paper's g: a receiver gets conj(g) · x. The last receivers are the targets.
    `reflection` is ζ, and has a last axis of targets if there are several. A position that is not
    known is NaN. If there are `true_gains`, then `gains` is only their estimate. `pattern` is
    that of the elements, if it is known. `clutter` is like the targets.

    conj(g) is a phasor of exp(`time_sign` · jωt). The paper writes the waveguide for exp(+jωt) and
    the element for exp(-jωt). `conjugated` turns the first round, and an `element_sign` of -1 the
    second.
    """

    system: System
    gains: Complex[np.ndarray, "realisation subcarrier receiver element"]
    reflection: Complex[np.ndarray, "realisation subcarrier *target"]
    frequencies_hz: Float[np.ndarray, "subcarrier"]
    positions_m: Float[np.ndarray, "realisation receiver 3"] | None = None
    conjugated: bool = False
    element_sign: int = 1
    time_sign: int = -1
    pattern_exponent: float = 2.0
    true_gains: Complex[np.ndarray, "realisation subcarrier receiver element"] | None = None
    origin: Origin | None = None
    pattern: str | None = None
    clutter: Complex[np.ndarray, "realisation subcarrier scatterer element"] | None = None
    clutter_reflection: Complex[np.ndarray, "realisation subcarrier scatterer"] | None = None
    clutter_positions_m: Float[np.ndarray, "realisation scatterer 3"] | None = None

    def __post_init__(self) -> None:
        system = self.system
        shape = (len(self), system.num_subcarriers, system.num_receivers, system.num_elements)
        has_clutter = self.clutter is not None or self.clutter_reflection is not None
        scatterers = (*shape[:2], *np.shape(self.clutter)[2:3])  # type: ignore[arg-type]
        for name, expected in (
            ("gains", shape),
            ("reflection", shape[:2] + (system.num_targets,) * (system.num_targets > 1)),
            ("frequencies_hz", shape[1:2]),
            *[("true_gains", shape)] * (self.true_gains is not None),
            *[("clutter", (*scatterers, shape[3])), ("clutter_reflection", scatterers)]
            * has_clutter,
        ):
            values = np.asarray(getattr(self, name))
            if values.shape != expected:
                raise InputError(f"{name} has shape {values.shape}; the system needs {expected}.")
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity.")

    def __len__(self) -> int:
        return len(self.gains)

    def take(self, indices: Sequence[int]) -> "Channels":
        """The chosen realisations."""
        names, rows = ["gains", "reflection", "positions_m", "true_gains"], list(indices)
        names += ["clutter", "clutter_reflection", "clutter_positions_m"]
        present = {x: getattr(self, x) for x in names if getattr(self, x) is not None}
        return replace(self, **{name: values[rows] for name, values in present.items()})

    def physical(self) -> "Channels":
        """The same channels, with the waveguide and the element in their time convention."""
        return replace(self, conjugated=self.time_sign < 0, element_sign=-self.time_sign)
