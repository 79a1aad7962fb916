"""The built-in element models, by the names that `hardware.kind` takes."""

from unfolded_isac.physics.digital import Digital
from unfolded_isac.physics.elements import ElementModel
from unfolded_isac.physics.flat import Flat, FlatDeployed
from unfolded_isac.physics.lorentzian import Lorentzian

HARDWARE: dict[str, type[ElementModel]] = {
    "lorentzian": Lorentzian,
    "flat": Flat,
    "flat_deployed": FlatDeployed,
    "digital": Digital,
}
