"""The power that a transmitter draws. docs/goals.md has the sources of the defaults."""

from dataclasses import asdict, dataclass

from jaxtyping import Float
from torch import Tensor

from unfolded_isac.physics import link
from unfolded_isac.physics.system import System
from unfolded_isac.problem.scores import Scores
from unfolded_isac.settings.building import kind_of
from unfolded_isac.settings.errors import InputError, check_range

USUAL = {"efficiency": 0.5, "chain_w": 0.1, "element_w": 0.005, "fixed_w": 0.2}
ELEMENT_W = {"phase_shifter": 0.02, "digital": 0.0}


@dataclass(frozen=True)
class Consumption:
    """The `consumption` section: used power / efficiency + C · chain_w + N · element_w + fixed_w.

    A value that is not set is the usual one for the hardware.
    """

    efficiency: float | None = None
    chain_w: float | None = None
    element_w: float | None = None
    fixed_w: float | None = None

    def __post_init__(self) -> None:
        for name, value in self._given.items():
            limits = (1e-3, 1.0) if name == "efficiency" else (0.0, 1e6)
            check_range(f"consumption.{name}", value, *limits)

    @property
    def _given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def check(self, system: System) -> None:
        if system.power_dbm is None and self._given:
            raise InputError(f"consumption.{next(iter(self._given))} needs system.power_dbm.")

    def consumed_w(self, scores: Scores) -> Float[Tensor, "realisation"]:
        problem = scores.point.problem
        if problem.system.power_dbm is None:
            raise InputError("consumption needs system.power_dbm.")
        element_w = ELEMENT_W.get(kind_of(problem.hardware), USUAL["element_w"])
        values = {**USUAL, "element_w": element_w, **self._given}
        circuits = (
            problem.num_chains * values["chain_w"] + len(problem.spread) * values["element_w"]
        )
        used = scores.power_share * link.power_w(problem.system.power_dbm)
        return used / values["efficiency"] + circuits + values["fixed_w"]
