"""What a solver may ask of an antenna.

The gradient of a real f in a complex z is ∂f/∂Re z + j ∂f/∂Im z, as in the paper and in PyTorch.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.subbands import Subbands
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import TINY, abs2, versions
from unfolded_isac.hardware.elements.base import ElementModel, Parameters
from unfolded_isac.hardware.feeds.budget import Radiated
from unfolded_isac.hardware.feeds.groups import Ties
from unfolded_isac.hardware.patterns.embedded import Patterns

ByElement = Complex[Tensor, "realisation subcarrier element"]
ByChain = Float[Tensor, "realisation subcarrier chain"]
Channel = Complex[Tensor, "realisation subcarrier receiver chain"]
Precoder = Complex[Tensor, "realisation subcarrier chain column"]
Transfer = Complex[Tensor, "realisation subcarrier element chain"]


@dataclass(frozen=True)
class Scene:
    """The channels, the feed line and the budget: the inputs that a design cannot change.

    The package makes it, and gives it to `Antenna.transfer`.

    Args:
        antenna: The feed.
        channels: conj(g), complex [realisation, subcarrier, receiver, element]. A receiver gets
            this times what the elements send.
        waveguide: The wave that reaches each element, complex [subcarrier, element].
        frequencies: The subcarriers [subcarrier], as multiples of the carrier.
        element: The model of the elements.
        num_chains: The number of feeds.
        num_elements: The number of tunable elements.
        budget: Which power is limited.
        estimate_error: As in `Problem`.
        ties: Which elements share a bias.
        subbands: Which subcarriers share a precoder.
    """

    antenna: "Antenna"
    channels: Complex[Tensor, "realisation subcarrier receiver element"]
    waveguide: Complex[Tensor, "subcarrier element"]
    frequencies: Float[Tensor, "subcarrier"]
    element: ElementModel
    num_chains: int
    num_elements: int
    budget: Radiated
    estimate_error: Float[Tensor, "realisation subcarrier user"] | None = None
    ties: Ties = Ties()  # noqa: RUF009 It is frozen.
    subbands: Subbands = Subbands()  # noqa: RUF009

    def by_chain(self, values: Tensor) -> Tensor:
        """Split the last axis, of elements, into chains and positions along them."""
        return values.unflatten(-1, (self.num_chains, -1))

    def responses_of(self, states: Parameters) -> Complex[Tensor, "subcarrier state"]:
        return self.element.response(tuple(x[None] for x in states), self.frequencies[:, None])

    @cached_property
    def paths(self) -> Complex[Tensor, "realisation subcarrier receiver chain position"]:
        """conj(g) ⊙ h: from a feed, through a lone element of weight 1, to a receiver."""
        return self.by_chain(self.channels * self.waveguide[:, None])

    @cached_property
    def air_paths(self) -> Complex[Tensor, "realisation subcarrier receiver chain position"]:
        """conj(g), from an element to a receiver. PyTorch would conjugate it again at each use."""
        return self.by_chain(self.channels.clone())

    @cached_property
    def waveguide_gain(self) -> Float[Tensor, "subcarrier chain position"]:
        return self.by_chain(abs2(self.waveguide))

    @cached_property
    def feed_waves(self) -> Complex[Tensor, "subcarrier element chain"]:
        """The wave from each feed to its own elements, complex [subcarrier, element, feed]."""
        own = torch.eye(self.num_chains, dtype=self.frequencies.dtype, device=self.waveguide.device)
        return self.waveguide[..., None] * own.repeat_interleave(self.num_elements // len(own), 0)


class Antenna:
    """The base class for feeds: the structure that carries the signal to the elements.

    Derive a frozen dataclass from it, and write `transfer`. Its fields become the settings under
    `feed`. Autograd supplies the gradients. The budget is then on the fed power, and you get a
    warning if it radiates more than it is fed. A subclass of one of our feeds may call
    `super().transfer`.
    """

    is_physical: ClassVar[bool] = False
    """Whether it needs one time convention for the element, the line and the channel."""
    is_passive: ClassVar[bool] = True
    """Whether a feed never radiates more than it is fed."""
    budgets: ClassVar[tuple[str, ...]] = ("fed", "per_feed")
    """The usual one first. `radiated` needs elements that each radiate from one feed."""
    elements_are_weights: ClassVar[bool] = True
    """Whether an element sends about its response times the wave of its own feed."""

    embedded: Patterns | None = None
    """Those of its ports, once it is fitted, if it has any."""

    def __init_subclass__(cls) -> None:
        """What was derived for another `transfer` does not hold for a subclass's own."""
        super().__init_subclass__()
        if "tuned" in vars(cls):
            cls._fast = cls.tuned  # type: ignore[attr-defined]
        elif "transfer" in vars(cls):
            for name in ("tuned", "highest_gain", "bounding_channels", "budgets"):
                if name not in vars(cls):
                    setattr(cls, name, vars(Antenna)[name])

    def transfer(self, responses: ByElement, scene: Scene) -> Transfer:
        """Compute what each element sends for a unit input at each feed.

        Args:
            responses: The elements' weights q, complex [realisation, subcarrier, element].
            scene: The feed line and the sizes.

        Returns:
            A complex tensor [realisation, subcarrier, element, feed].
        """
        if not hasattr(self, "_fast"):
            raise InputError(f"feed.kind: {type(self).__name__} needs the method transfer.")
        aperture = self._fast(scene, ())
        vars(aperture)["responses"] = responses
        return aperture.transfer

    def radiated(self, sent: Tensor) -> Float[Tensor, "realisation subcarrier"]:
        """The power that leaves, given what each element sends in each column."""
        return abs2(sent).sum((2, 3))

    def tuned(self, scene: Scene, parameters: Parameters) -> "Aperture":
        return AutogradAperture(scene, parameters)

    def highest_gain(self, scene: Scene) -> float:
        """The most that Σ|x|² can be for each unit of fed power, for the ceiling."""
        return math.inf

    def bounding_channels(self, scene: Scene) -> Tensor:
        """Channels on which a digital array with the fed power does at least as well."""
        return scene.channels * self.highest_gain(scene) ** 0.5

    def fitted(self, channels: Channels, element: ElementModel, waveguide: Tensor) -> "Antenna":
        """The antenna for this array and band. It refuses an element that it cannot carry."""
        return self

    def holding(self, element: ElementModel, system: System) -> ElementModel:
        """The element as it is in this antenna."""
        return element.in_array(system)

    def sizes(self, system: System, element: ElementModel) -> tuple[int, int]:
        """The numbers of chains and of tunable elements."""
        return element.num_chains(system), system.num_elements

    def element_numbers(self, system: System) -> list[int]:
        """How `hardware.groups` names each tunable element."""
        return list(range(1, system.num_elements + 1))

    def arranged(self, settings: Tensor, chains: int) -> Tensor:
        """The elements' settings in the shape that a design file has."""
        return settings.unflatten(-1, (chains, -1))

    def assumed(self) -> "Antenna":
        """The antenna that solvers design for."""
        return self

    def sketch(self) -> "Antenna | None":
        """A much cheaper antenna with the same elements, whose designs are a good start."""
        return None

    def _on_subcarriers(self, places: Tensor) -> "Antenna":
        """The fitted antenna, for only these subcarriers."""
        return self

    def stored(self, system: System) -> dict[str, Any]:
        """Its arrays in problem.npz."""
        return {}

    @property
    def guide_dampings(self) -> tuple[float, ...]:
        """Those with which it calls an element's `scattering`."""
        return ()


@dataclass(frozen=True)
class Aperture(ABC):
    """An antenna with its elements set: all that does not depend on the precoder.

    For a change of element n's response q, the effective channel changes by Λ_n U_nᵀ: U_n is what
    drives the element from each feed, and Λ_n what each receiver hears of it.
    """

    scene: Scene
    parameters: Parameters

    @cached_property
    def responses(self) -> ByElement:
        """q, eq. (2)."""
        scene = self.scene
        responses = scene.element.response(self._per_subcarrier, scene.frequencies[:, None])
        shape = (*scene.channels.shape[:2], scene.num_elements)
        return responses if responses.shape == shape else responses.expand(shape)

    @property
    def _per_subcarrier(self) -> Parameters:
        return tuple(values[:, None] for values in self.parameters)

    def derivative(self, block: int) -> ByElement:
        """∂q/∂θ for one parameter θ."""
        element, frequency = self.scene.element, self.scene.frequencies[:, None]
        return element.derivative(block, self._per_subcarrier, frequency, self.responses)

    def at(self, parameters: Parameters) -> "Aperture":
        return self.scene.antenna.tuned(self.scene, self.scene.ties.tied(parameters))

    def moved(self, block: int, change: Tensor) -> "Aperture":
        """The aperture with one parameter changed, and clamped to its range."""
        parameters = list(self.parameters)
        parameters[block] = self.scene.element.clamp(block, parameters[block] + change)
        moved = self.at(tuple(parameters))
        return moved._noted_in_range() if self._is_known_in_range else moved

    def _noted_in_range(self) -> "Aperture":
        """Itself. To look at the parameters again would make the host wait for a GPU."""
        vars(self)["_versions_in_range"] = versions(*self.parameters)
        return self

    @property
    def _is_known_in_range(self) -> bool:
        return vars(self).get("_versions_in_range") == versions(*self.parameters)

    @property
    @abstractmethod
    def transfer(self) -> Transfer:
        """x = transfer · W, eq. (3)."""

    @property
    def listening(self) -> Transfer:
        """How each feed hears the elements, beside a noise of 1. By reciprocity it is `transfer`.

        An antenna that is not passive would hear too much, so its columns get the length 1.
        """
        return self._listened(self.transfer)

    def _listened(self, values: Tensor) -> Tensor:
        if self.scene.antenna.is_passive:
            return values
        return values * (self.chain_gain[:, :, None] + TINY).rsqrt()

    @cached_property
    def receive_channel(self) -> Channel:
        """gᴴ · `listening`."""
        return self._listened(self.channel)

    def from_receive_channel(self, by_receive_channel: Channel) -> tuple[Channel, ByChain]:
        """From a gradient in `receive_channel` to one in `channel`, and one in each d."""
        worth = (by_receive_channel.conj() * self.receive_channel).real.sum(2) / (
            self.chain_gain + TINY
        )
        return self._listened(by_receive_channel), worth

    def gain_cost(self, per_gain: ByChain | None, hearing: ByChain | None) -> ByChain | None:
        """For `backward`: what a higher d costs the budget, and a scaled receive channel."""
        spent = None if per_gain is None else self.scene.budget.gain_cost(per_gain)
        if hearing is None or self.scene.antenna.is_passive:
            return spent
        return hearing if spent is None else spent + hearing

    @cached_property
    def channel(self) -> Channel:
        """v = gᴴ · transfer: the effective channel, which the precoder sees."""
        return self.scene.channels @ self.transfer

    @cached_property
    def chain_gain(self) -> ByChain:
        """d = Σ|transfer|²: what the elements send for each unit of power fed to a chain."""
        return abs2(self.transfer).sum(2)

    @abstractmethod
    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        """From a gradient in `channel` to one in the responses, less that of Σ cost · d / 2."""

    @abstractmethod
    def excitation(self, chain_power: ByChain) -> Float[Tensor, "realisation subcarrier element"]:
        """Σ_c |U_nc|² · chain_power_c."""

    @abstractmethod
    def collected(self, values: Tensor) -> Float[Tensor, "realisation subcarrier row chain"]:
        """Σ_n |U_nc|² · values_n for each row of values: the adjoint of `excitation`."""

    @property
    def reception(self) -> Float[Tensor, "realisation subcarrier receiver element"]:
        """|Λ|². By default, a receiver hears an element as if it stood alone."""
        return abs2(self.scene.channels)

    def sent(self, precoder: Precoder) -> Complex[Tensor, "realisation subcarrier element column"]:
        return self.transfer @ precoder

    def radiated(self, precoder: Precoder) -> Float[Tensor, "realisation subcarrier"]:
        return self.scene.antenna.radiated(self.sent(precoder))

    def stored(self) -> dict[str, Tensor]:
        """Its arrays in a design file."""
        return {"transfer": self.transfer}

    @cached_property
    def chain_cost(self) -> ByChain:
        """What the budget counts for each unit of power fed to a chain."""
        return self.scene.budget.cost(self.chain_gain)

    @cached_property
    def whitening(self) -> ByChain:
        """1/√cost. In a subband the cost is its mean, so that whitened beams are shared too."""
        return (self.scene.subbands.mean(self.chain_cost) + TINY).rsqrt()

    @cached_property
    def whitened(self) -> Channel:
        """u = v/√cost. For beams √cost · W on this channel, the power budget is a sphere."""
        return self.channel * self.whitening[:, :, None]

    def error_power(
        self, precoder: Precoder
    ) -> Float[Tensor, "realisation subcarrier receiver column"]:
        """The variance of what is received, under the errors that the design allows for."""
        return self.scene.frequencies.new_zeros(()).expand(
            *self.channel.shape[:3], precoder.shape[-1]
        )

    def error_shrinkage(self, curvature: Tensor) -> ByChain:
        """By how much errors shrink a chain's whitened beams, at this weight of interference."""
        return self.scene.frequencies.new_ones(()).expand(self.chain_gain.shape)

    def element_model(
        self,
        by_channel: Channel,
        precoder: Precoder,
        interference_weights: Tensor,
        hearing: ByChain | None,
    ) -> tuple[ByElement, Tensor]:
        """The gradient and the curvature of eq. (6) in docs/structured.md.

        The curvature is the share of a chain's power that a change of the element would radiate.
        `hearing` is that of `from_receive_channel`, and counts as such a power.
        """
        spending = self.chain_cost * abs2(precoder).sum(-1)
        per_gain = spending / (self.chain_gain + TINY)
        gradient = self.backward(by_channel, self.gain_cost(per_gain, hearing))
        return gradient, self.excitation(per_gain if hearing is None else per_gain + hearing.abs())


@dataclass(frozen=True)
class DenseAperture(Aperture):
    """Every element may be driven from every feed."""

    @property
    @abstractmethod
    def drive_gain(self) -> Float[Tensor, "realisation subcarrier element chain"]:
        """|U|²."""

    def excitation(self, chain_power: ByChain) -> Tensor:
        return (self.drive_gain * chain_power[:, :, None]).sum(-1)

    def collected(self, values: Tensor) -> Tensor:
        return values @ self.drive_gain


@dataclass(frozen=True)
class AutogradAperture(DenseAperture):
    """For an antenna that gives only its `transfer`."""

    @cached_property
    def transfer(self) -> Transfer:
        scene = self.scene
        found = scene.antenna.transfer(self.responses, scene)
        if found.shape != (needed := (*self.responses.shape, scene.num_chains)):
            raise InputError(
                f"feed.kind: the transfer of {type(scene.antenna).__name__} has the shape "
                f"{list(found.shape)}, and needs {list(needed)}."
            )
        return found

    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        scene = self.scene
        by_transfer = scene.channels.mH @ by_channel
        if gain_cost is not None:
            by_transfer = by_transfer - gain_cost[:, :, None] * self.transfer
        pull_back = torch.func.vjp(lambda x: scene.antenna.transfer(x, scene), self.responses)[1]
        return pull_back(by_transfer)[0]

    @cached_property
    def drive_gain(self) -> Tensor:
        """As if an element sent its response times what drives it."""
        return abs2(self.transfer) / (abs2(self.responses)[..., None] + TINY)
