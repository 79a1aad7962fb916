"""The built-in element models, by the names that `hardware.kind` takes."""

from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.digital import Digital
from unfolded_isac.physics.elements.flat import Flat, FlatDeployed
from unfolded_isac.physics.elements.lorentzian import Lorentzian
from unfolded_isac.physics.elements.table.element import Table
from unfolded_isac.physics.elements.varactor import Varactor

HARDWARE: dict[str, type[ElementModel]] = {
    "lorentzian": Lorentzian,
    "varactor": Varactor,
    "table": Table,
    "flat": Flat,
    "flat_deployed": FlatDeployed,
    "digital": Digital,
}
