"""What a solver needs to know about a radiating element.

Frequencies here are divided by the carrier: f⁴ in hertz overflows single precision. Our own
elements' phasors are those of exp(-jωt), like eq. (2).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError

Parameters = tuple[Tensor, ...]
"""One real tensor for each tunable quantity of an element."""
Groups = tuple[tuple[int, ...], ...]
MAX_BITS = 12
SEARCH_STATES = 16
"""How many values of the first parameter the state search tries."""


@dataclass(frozen=True)
class Quantiser:
    """`count` evenly spaced states from `low` to `high`, numbered from 0."""

    low: float
    high: float
    count: int

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.count - 1)

    def nearest(self, values: Tensor) -> Tensor:
        return self.low + self.step * self._rounded(values)

    def remainder(self, values: Tensor) -> Tensor:
        return values - self.nearest(values)

    def index(self, values: Tensor) -> Tensor:
        return self._rounded(values).long()

    def _rounded(self, values: Tensor) -> Tensor:
        return ((values - self.low) / self.step).round().clamp(0, self.count - 1)

    def value(self, index: Tensor) -> Tensor:
        if (index != index.round()).any() or index.min() < 0 or index.max() >= self.count:
            raise InputError(f"state must hold whole numbers from 0 to {self.count - 1}.")
        return self.low + self.step * index

    def sample(self, most: int) -> Tensor:
        """All states, or so many of them."""
        places = torch.linspace(0, self.count - 1, min(self.count, most), dtype=torch.float64)
        return self.low + self.step * places.round()


class ElementModel(ABC):
    """The base class for elements: the response of one element to its tunable parameters.

    Derive a frozen dataclass from it. Its fields become the settings under `hardware`. It must have
    `names`, `first_steps`, `time_sign`, `ranges`, `response` and `start`. Every method works entry
    by entry, and its tensors broadcast.

    Example:
        >>> @dataclasses.dataclass(frozen=True)
        ... class Resonator(isac.ElementModel):
        ...     damping: float = 0.05
        ...     names, first_steps, time_sign = ("resonance",), (0.01,), -1
        ...     ranges = ((0.9, 1.1),)
        ...
        ...     def response(self, parameters, frequency):
        ...         loss = 1j * self.damping * frequency
        ...         return frequency**2 / (parameters[0] ** 2 - frequency**2 - loss)
        ...
        ...     def start(self, spread, frequencies):
        ...         return (0.95 + 0.1 * spread,)
        >>> problem = isac.make_problem(isac.make_channels(count=2), hardware=Resonator())
        >>> isac.solve(problem, isac.GaussNewton(2), "torch").design.parameters[0].shape
        torch.Size([2, 50])
    """

    names: ClassVar[tuple[str, ...]]
    """The parameters, in the order in which solvers update them."""
    first_steps: ClassVar[tuple[float, ...]]
    """A useful change of each parameter. Training and line search begin with it."""
    chain_per_element: ClassVar[bool] = False
    """True if every element has its own RF chain, and so no microstrip."""
    has_microstrip: ClassVar[bool] = True
    """False if a chain's wave reaches its elements through a splitter."""
    usual_budget: ClassVar[str | None] = None
    """By default, the feed's."""
    is_physical: ClassVar[bool] = False
    """Whether it needs one time convention for the element, the line and the channel."""
    is_rugged: ClassVar[bool] = False
    """Whether a design can settle far below the best, so that a search must try all its starts."""
    needs_ports: ClassVar[bool] = False
    """Whether only an antenna with a port at each element can hold it."""
    is_reflection: ClassVar[bool] = False
    """Whether the response is a reflection at a port."""
    refers_to_port: ClassVar[bool] = False
    """Whether that reflection is meant for the port's own impedance, whatever that is."""
    reference_ohm: float | None = None
    """Or else the impedance to which it refers. Without one, the port's own is assumed."""

    groups: Groups | None = None
    """Elements or ports, counted from 1, that share one bias. A subclass may make it a setting."""

    time_sign: ClassVar[int | None] = -1
    """+1 if `response` is written for exp(+jωt), as in most textbooks, and -1 for exp(-jωt).

    It is None in a user's class that writes `response` and does not say.
    """

    def __init_subclass__(cls) -> None:
        """What was derived for another `response` does not hold for a user's own."""
        super().__init_subclass__()

        def owner(name: str) -> type:
            return next(x for x in cls.__mro__ if name in vars(x))

        def is_ours(name: str) -> bool:
            return owner(name).__module__.startswith("unfolded_isac.")

        if not is_ours("response"):
            for name in ("derivative", "peak", "sampled"):
                if cls.__mro__.index(owner(name)) > cls.__mro__.index(owner("response")):
                    setattr(cls, name, vars(ElementModel)[name])
            if is_ours("time_sign"):
                cls.time_sign = None

    @property
    @abstractmethod
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The lowest and highest value of each parameter."""

    @abstractmethod
    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        """Compute the element's complex weight q. On a multiport, q is a reflection.

        Args:
            parameters: A real tensor for each of `names`.
            frequency: The frequency, as a multiple of the carrier.

        Returns:
            A complex tensor, in the shape to which the arguments broadcast.
        """

    @abstractmethod
    def start(self, spread: Tensor, frequencies: Tensor) -> Parameters:
        """Choose the parameters from which a solver starts.

        Args:
            spread: Random numbers [..., element], uniform in [0, 1).
            frequencies: The subcarriers [subcarrier], as multiples of the carrier.

        Returns:
            A tensor in the shape of `spread` for each of `names`.
        """

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        """Differentiate the response in one parameter. It uses autograd; a closed form is faster.

        Args:
            block: The parameter's place in `names`.
            parameters, frequency: As in `response`.
            weights: The response q at these arguments.

        Returns:
            The complex derivative, in the shape of `weights`.
        """
        tangents = tuple(torch.full_like(x, float(i == block)) for i, x in enumerate(parameters))
        primals = tuple(x.clone() for x in parameters)
        return torch.func.jvp(lambda *x: self.response(x, frequency), primals, tangents)[1]

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters | None:
        """Find the parameters whose response is nearly a fixed multiple of a wanted weight.

        It is optional. Without it, the starts of `Structured` take the best of a grid of settings.

        Args:
            wanted: Complex weights of magnitude 1 or less.
            frequency: The frequency at which they are wanted, as a multiple of the carrier.

        Returns:
            A tensor in the shape of `wanted` for each of `names`, or None.
        """
        return None

    def states(self) -> Parameters:
        """A coarse sample of all settings, one vector for each parameter, for the state search.

        By default a grid over the ranges, or values of `start` if a range has no end.
        """
        spread = torch.linspace(0, 1, SEARCH_STATES, dtype=torch.float64)
        if len(self.names) > 2 or not all(math.isfinite(high - low) for low, high in self.ranges):
            return self.start(spread, torch.ones_like(spread))
        axes = [
            torch.linspace(low, high, count, dtype=torch.float64)
            for (low, high), count in zip(self.ranges, (SEARCH_STATES, 4), strict=False)
        ]
        return tuple(values.flatten() for values in torch.meshgrid(axes, indexing="ij"))

    def export(self, parameters: Parameters, carrier_hz: float) -> dict[str, Tensor]:
        """Convert parameters to the names and the units of a design file.

        Args:
            parameters: A tensor for each of `names`, as in a `Design`.
            carrier_hz: The carrier frequency in hertz.

        Returns:
            Tensors of the same shapes, under names such as `resonance_hz`.
        """
        return dict(zip(self.names, parameters, strict=True))

    def imported(self, settings: Mapping[str, Tensor], carrier_hz: float) -> Parameters:
        """The inverse of `export`."""
        return tuple(settings[name] for name in self.names)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> "ElementModel":
        """The model for this band, if it is given in hertz."""
        return self

    def in_array(self, system: System) -> "ElementModel":
        """The model in this array, if its response depends on the sizes."""
        return self

    def at_port(self) -> "ElementModel":
        """The model as the load of a multiport's port."""
        return self

    @property
    def quantiser(self) -> Quantiser | None:
        """The states of the first parameter, if it has only some."""
        return None

    def sampled(self, frequencies: Tensor) -> "ElementModel":
        """The model for solvers, which ask for no other frequencies than these."""
        return self

    def labels(self, carrier_hz: float) -> list[str]:
        """A name for each state of `quantiser`."""
        return []

    def peak(self, frequency: Tensor) -> Tensor:
        """A limit on |q|, for the ceiling under a budget on the fed power."""
        return torch.full_like(frequency, math.inf)

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        """s / q on a loaded line, where s is the wave that the element scatters each way."""
        raise InputError(
            "feed=loaded and feed=coupled need hardware=varactor, table or lorentzian: "
            f"{type(self).__name__} does not say how it scatters."
        )

    def check_passive(self, frequency: Tensor, guide_damping: float, air_damping: float) -> None:
        """Refuse an element that would give out more power on a loaded line than it takes."""
        self.scattering(frequency, guide_damping)

    def least_damping(self, frequency: Tensor, guide_damping: float) -> Tensor:
        """A limit on κ on a loaded line, for the ceiling."""
        return torch.zeros_like(frequency)

    def check_reflection(self, frequencies: np.ndarray) -> None:  # noqa: B027
        """Refuse an element that would give out more power at a port than it takes."""

    def references_at(self, frequencies_hz: np.ndarray) -> np.ndarray | None:
        """`reference_ohm` on each subcarrier."""
        ohms = self.reference_ohm
        return None if ohms is None else np.full(len(frequencies_hz), ohms)

    def stored(self) -> dict[str, Any]:
        """Its own arrays in problem.npz."""
        return {}

    def num_chains(self, system: System) -> int:
        return system.num_elements if self.chain_per_element else system.num_microstrips

    def clamp(self, block: int, values: Tensor) -> Tensor:
        return values.clamp(*self.ranges[block])

    @property
    def assumed(self) -> "ElementModel":
        """The element that a network designs for. For one with bits, it is the same without."""
        return self

    def deploy(self, parameters: Parameters) -> Parameters:
        """The hardware's parameters for a design made for `assumed`: the nearest states.

        A gradient passes as if nothing were rounded, or no network could learn to set them.
        """
        if not (quantiser := self.quantiser):
            return parameters
        state = quantiser.nearest(smooth := parameters[0])
        if smooth.requires_grad:
            state = state.detach() + (smooth - smooth.detach())
        return (state, *parameters[1:])


@dataclass(frozen=True)
class Mirrored:
    """The hardware with every phasor conjugated. All else is the hardware's own."""

    hardware: ElementModel

    def response(self, parameters: Parameters, frequency: Tensor) -> Tensor:
        return torch.conj_physical(self.hardware.response(parameters, frequency))

    def derivative(
        self, block: int, parameters: Parameters, frequency: Tensor, weights: Tensor
    ) -> Tensor:
        return self.hardware.derivative(block, parameters, frequency, weights.conj()).conj()

    def aim(self, wanted: Tensor, frequency: Tensor) -> Parameters | None:
        return self.hardware.aim(torch.conj_physical(wanted), frequency)

    def scattering(self, frequency: Tensor, guide_damping: float) -> Tensor:
        return self.hardware.scattering(frequency, guide_damping).conj()

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "hardware"), name)
