"""The paper's feed: an element takes nothing from the wave that passes it."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.elements.base import ElementModel

ByPosition = Complex[Tensor, "*batch subcarrier chain position"]


@dataclass(frozen=True)
class Line:
    """The microstrips with their elements set. For a unit feed, they radiate h · `weights`."""

    weights: ByPosition

    def pulled_back(self, gradient: ByPosition) -> ByPosition:
        """The gradient in the elements' own responses, from that in `weights`."""
        return gradient

    @property
    def sensitivity(self) -> Tensor | float:
        """How much an element's weight changes with its own response, squared."""
        return 1.0


@dataclass(frozen=True)
class IdealFeed:
    """Every element sees the wave of eq. (1), whatever the others do."""

    kind = "ideal"
    is_physical: ClassVar[bool] = False
    """Whether it needs one time convention for the element, the line and the channel."""
    usual_budget: ClassVar[str] = "radiated"

    def line(
        self, responses: ByPosition, waveguide: ByPosition, element: ElementModel, frequency: Tensor
    ) -> Line:
        return Line(responses)

    def highest_gain(
        self, waveguide: ByPosition, element: ElementModel, frequency: Tensor
    ) -> Float[Tensor, ""] | float:
        """The most that a microstrip can radiate for each unit fed to it."""
        return (waveguide.abs().square().sum(-1).amax(-1) * element.peak(frequency) ** 2).max()

    def check(self, element: ElementModel, frequency: Tensor) -> None:
        """Refuse an element that this feed cannot carry."""
