"""Any antenna, from the S-parameters at its feeds and at its elements in a Touchstone file."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.base import ALL, Channels, Supply
from unfolded_isac.channels.files.file import File
from unfolded_isac.channels.near_field import NearField, make_channels
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.common import sampling
from unfolded_isac.common.building import build, kind_of, standard_kind
from unfolded_isac.common.classes import declared, with_attributes
from unfolded_isac.common.errors import InputError, check_range, naming
from unfolded_isac.common.operations import abs2
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.feeds import multiport_checks as checks
from unfolded_isac.hardware.feeds.base import Antenna, ByElement, Scene, Transfer
from unfolded_isac.hardware.feeds.circuit import Circuit, Wiring, check_size
from unfolded_isac.hardware.patterns.embedded import Patterns
from unfolded_isac.hardware.patterns.reader import read_patterns
from unfolded_isac.io.arrays.lazy import Contents, LazyArray
from unfolded_isac.io.touchstone import Touchstone, count_ports, read_touchstone

_JUDGED_REALISATIONS = 16
_LAYOUT = (
    "variable",
    "imaginary",
    "cell",
    "axes",
    "convention",
    "simulator",
    "frequencies",
    "delays",
)


@dataclass(frozen=True)
class Multiport(Circuit):
    """a_T = (diag(1/Γ) - S_TT)⁻¹ S_TF a_F, and a receiver gets H a.

    F are the `feed_ports` and T all others, counted from 0. An element's response is its reflection
    Γ. `mismatch` is the reflection of each port's reference, in the element's own reference.
    """

    matrix: Complex[Tensor, "subcarrier port port"] = field(init=False, repr=False, compare=False)
    feed_ports: tuple[int, ...] = field(init=False, repr=False, compare=False)
    reference_ohm: Float[np.ndarray, "subcarrier element"] = field(
        init=False, repr=False, compare=False
    )
    mismatch: Float[Tensor, "subcarrier element"] = field(init=False, repr=False, compare=False)

    is_physical = True
    elements_are_weights = False
    traced = ("feed_ports", "tuned_ports", "interaction", "inputs", "mismatch")

    @property
    def tuned_ports(self) -> tuple[int, ...]:
        return tuple(x for x in range(self.matrix.shape[-1]) if x not in self.feed_ports)

    @property
    def interaction(self) -> Tensor:  # type: ignore[override]
        return self.matrix[:, self.tuned_ports][..., self.tuned_ports]

    @property
    def inputs(self) -> Tensor:
        return self.matrix[:, self.tuned_ports][..., self.feed_ports]

    def holding(self, element: ElementModel, system: System) -> ElementModel:
        return element.in_array(system).at_port()

    def sizes(self, system: System, element: ElementModel) -> tuple[int, int]:
        return len(self.feed_ports), system.num_elements - len(self.feed_ports)

    def _on_subcarriers(self, places: Tensor) -> Antenna:
        return with_attributes(self, matrix=self.matrix[places], mismatch=self.mismatch[places])

    def arranged(self, settings: Tensor, chains: int) -> Tensor:
        return settings

    def scattering(self, responses: ByElement, scene: Scene) -> tuple[ByElement, Tensor]:
        inverse = 1 / (1 - self.mismatch * responses)
        return (responses - self.mismatch) * inverse, (1 - self.mismatch**2) * inverse**2

    def wiring(self, scene: Scene) -> Wiring:
        tuned, fed = (_taken(scene.channels, -1, x) for x in (self.tuned_ports, self.feed_ports))
        return Wiring(self.inputs, tuned, fed)

    def transfer_of(self, waves: Transfer) -> Transfer:
        chains = len(self.feed_ports)
        own = torch.eye(chains).to(waves.device, waves.dtype).expand(*waves.shape[:2], -1, -1)
        order = np.argsort([*self.feed_ports, *self.tuned_ports])
        return _taken(torch.cat([own, waves], 2), 2, tuple(order.tolist()))

    def radiated(self, sent: Tensor) -> Tensor:
        """‖a‖² - ‖Sa‖², which includes the losses of the structure."""
        leaving = torch.einsum("mnk,rmkc->rmnc", self.matrix, sent)
        return (abs2(sent) - abs2(leaving)).sum((2, 3))

    def power_form(self, scene: Scene) -> Tensor:
        """What the structure takes, what the feeds get back, and the least that elements absorb."""
        peak, mismatch = scene.element.peak(scene.frequencies)[:, None], self.mismatch.abs()
        highest = ((peak + mismatch) / (1 + peak * mismatch)).nan_to_num(1.0)
        diagonal = torch.ones_like(self.matrix[:, 0].real)
        diagonal[:, self.tuned_ports] = highest.clamp_min(1e-3) ** -2
        to_elements = self.matrix[:, self.tuned_ports]
        return torch.diag_embed(diagonal) - to_elements.mH @ to_elements

    def stored(self, system: System) -> dict[str, Any]:
        references = self.reference_ohm
        return {
            "scattering": self.matrix.numpy(force=True),
            "feed_ports": np.array(self.feed_ports),
            "reference_ohm": references if np.ptp(references) else references.flat[0],
        }


def _taken(values: Tensor, axis: int, places: tuple[int, ...]) -> Tensor:
    shape = [1] * values.ndim
    shape[axis] = len(places)
    index = torch.tensor(places, device=values.device).view(shape)
    shape = list(values.shape)
    shape[axis] = len(places)
    return values.gather(axis, index.expand(shape))


@dataclass(frozen=True)
class MultiportFeed(Multiport):
    r"""Any antenna, given by its S-parameters. Every port that is no feed holds an element.

    .. math:: a_T = (\operatorname{diag}(1/\Gamma) - S_{TT})^{-1} S_{TF} \, a_F

    F are the feeds, T the other ports, Γ the elements' reflections, and a the waves that enter the
    ports.

    Args:
        path: A Touchstone file.
        ports: The ports that are feeds, counted from 1.
        receiver_ports: The ports that are receivers, if the file has any. The targets come last.
        repair: Whether measured data is replaced by the nearest passive and symmetric matrix.
        patterns: The ports' embedded patterns: a folder or a list from HFSS or CST, or one file.
        pattern_power_w: The incident power of that export in watts, if its files do not say.
    """

    path: str
    ports: tuple[int, ...]
    receiver_ports: tuple[int, ...] | None = None
    repair: bool = False
    patterns: str | None = None
    pattern_power_w: float | None = None
    _read: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    kind = "multiport"

    def __post_init__(self) -> None:
        receivers = self.receiver_ports or ()
        with naming(f"feed.path {self.path}"):
            count = count_ports(Path(self.path).expanduser())
        check_size("feed=multiport", count, 1)
        for name, ports in (("feed.ports", self.ports), ("feed.receiver_ports", receivers)):
            for port in ports:
                check_range(name, port, 1, count, f"{self.path} has {count} ports, counted from 1.")
                if [*self.ports, *receivers].count(port) > 1:
                    raise InputError(f"{name}: port {port} is named twice.")
        if not 0 < len(self.ports) < count - len(receivers):
            raise InputError("feed.ports must name a feed, and leave a port for an element.")
        if self.pattern_power_w is not None:
            check_range("feed.pattern_power_w", self.pattern_power_w, 1e-12, 1e9)
            if not self.patterns:
                raise InputError("feed.pattern_power_w needs feed.patterns.")
        if self.patterns and receivers:
            raise InputError("feed.patterns and feed.receiver_ports exclude each other.")
        own = [port for port in range(1, count + 1) if port not in receivers]
        object.__setattr__(self, "feed_ports", tuple(own.index(port) for port in self.ports))
        self._read["ports"] = np.array(own)

    @property
    def port_numbers(self) -> np.ndarray:
        """Of the feeds and the elements, in the file."""
        return self._read["ports"]

    @property
    def element_ports(self) -> list[int]:
        return [port for port in self.port_numbers.tolist() if port not in self.ports]

    @property
    def account(self) -> str:
        network = self._network()
        band = " to ".join(f"{x / 1e9:g}" for x in network.frequencies_hz[[0, -1]])
        ohms = network.reference_ohm.real
        references = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (ohms.min(), ohms.max())))
        return (
            f"Read {self.path}: {network.parameter}-parameters at {len(ohms)} frequencies from "
            f"{band} GHz, for {references} ohm.\n  Feeds at the ports {list(self.ports)}, and "
            f"{len(self.element_ports)} elements."
        ) + "".join(f"\n{account}" for _, account in self._read.get("patterns", {}).values())

    def element_numbers(self, system: System) -> list[int]:
        return self.element_ports

    def patterns_at(self, band_hz: np.ndarray) -> Patterns | None:
        if self.patterns is None:
            return None
        if band_hz.tobytes() not in self._read.get("patterns", {}):
            given = (self._sampled(band_hz)[0], self._network().comments, band_hz)
            with naming(f"feed.patterns {self.patterns}"):
                found = read_patterns(
                    Path(self.patterns).expanduser(), *given, self.pattern_power_w
                )
            self._read["patterns"] = {band_hz.tobytes(): found}
        return self._read["patterns"][band_hz.tobytes()][0]

    def placing(self, model: NearField, system: System) -> NearField:
        """The model, with the patterns in the place of its own element."""
        if (patterns := self.patterns_at(system.frequencies_hz())) is None:
            raise InputError(
                "feed=multiport cannot use generated channels without feed.patterns. Set those, "
                "or channels=file, or feed.receiver_ports."
            )
        return model.through(patterns)

    def system(self, system: System | None = None) -> System:
        """Give a system the sizes of this antenna. Its ports count as one row of elements.

        Args:
            system: The band, the users and the power. By default, the paper's.

        Returns:
            The `System` with this antenna's sizes.
        """
        system, sizes = system or System(), (1, len(self.port_numbers))
        usual = (System.num_microstrips, System.elements_per_microstrip)
        if (system.num_microstrips, system.elements_per_microstrip) not in (sizes, usual):
            raise InputError(
                "feed=multiport takes its sizes from feed.path: leave system.num_microstrips and "
                "system.elements_per_microstrip at their defaults."
            )
        return replace(system, num_microstrips=1, elements_per_microstrip=sizes[1])

    def channels(
        self, system: System | None = None, radar: Radar | None = None, **settings: Any
    ) -> Channels:
        """Make the channels from the patterns, or take those to the `receiver_ports`.

        Args:
            system: The band, the users and the power.
            radar: If it has clutter, the channels have that too.
            **settings: With patterns, those of `make_channels`. Otherwise those of `channels=file`.

        Returns:
            The `Channels`, with an entry for each port.
        """
        if self.patterns:
            model = self.placing(
                settings.pop("model", None) or NearField(), system := self.system(system)
            )
            return make_channels(system, model=model, radar=radar, **settings)
        source = build(File, {"path": self.path, **settings}, "channels")
        return self.receivers(source, self.system(system), radar).draw(0, ALL, [0])

    def receivers(self, settings: File, system: System, radar: Radar | None) -> Supply:
        """The receivers' rows of S, as a channel file."""
        if not self.receiver_ports:
            raise InputError("feed=multiport needs channels=file, or feed.receiver_ports.")
        if settings.path != self.path:
            raise InputError("feed.receiver_ports takes the place of channels.path: set only one.")
        for name in {*_LAYOUT, "grid", "spacing_hz", "subcarrier_indices"} & set(settings.changed):
            raise InputError(f"channels.{name} does not apply to feed.receiver_ports.")
        matrix = self._sampled(system.frequencies_hz())[0]
        rows = matrix[None][:, :, np.array(self.receiver_ports) - 1][..., self.port_numbers - 1]
        contents = Contents("Touchstone", {"S": LazyArray.of("S", rows)})
        if radar and radar.scatterers:
            return settings.with_clutter(system, radar, contents)
        return settings.open(system, contents)

    def fitted(self, channels: Channels, element: ElementModel, waveguide: Tensor) -> Antenna:
        own, ports = self.port_numbers - 1, channels.system.num_elements
        if channels.pattern is not None or (channels.positions_m is not None and not self.patterns):
            raise InputError(
                "feed=multiport needs the channels of its own ports, from feed.patterns, "
                "channels=file or feed.receiver_ports. channels.pattern and a file's "
                "channels.target_position_m do not apply."
            )
        if ports != len(own):
            raise InputError(f"the channels have {ports} ports, but feed.path has {len(own)}.")
        if channels.origin and (np.diff(channels.origin.file_element) != 1).any():
            raise InputError("feed=multiport takes the ports in their order: unset channels.panel.")
        matrix, references = self._sampled(channels.frequencies_hz)
        matrix, references = (
            matrix[:, own][..., own],
            references[:, np.array(self.element_ports) - 1],
        )
        reference = _reference_of(element, channels, references)
        if not (self.receiver_ports or self.patterns):
            gains = channels.gains[:_JUDGED_REALISATIONS]
            checks.warn_of_other_convention(
                matrix, gains.conj() if channels.time_sign > 0 else gains
            )
        return with_attributes(
            self,
            matrix=waveguide.new_tensor(matrix if channels.time_sign > 0 else matrix.conj()),
            reference_ohm=references,
            embedded=self.patterns_at(channels.frequencies_hz),
            mismatch=waveguide.real.new_tensor((references - reference) / (references + reference)),
        )

    def _network(self) -> Touchstone:
        if "network" not in self._read:
            with naming(f"feed.path {self.path}"):
                self._read["network"] = read_touchstone(Path(self.path).expanduser())
        return self._read["network"]

    def _sampled(self, band_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S and the references at the subcarriers, if the model holds for them."""
        if self._read.get("band") != band_hz.tobytes():
            check_size("feed=multiport", len(self.port_numbers), len(band_hz))
            network = self._network()
            samples, name = network.frequencies_hz, f"feed.path {self.path}"
            receivers, cells = (
                np.array(self.receiver_ports or (), int) - 1,
                np.array(self.element_ports) - 1,
            )
            with naming(name):
                sampling.check_covers("it", samples, band_hz)
                scattering = checks.with_receivers_completed(network.scattering, receivers)
                matrix = sampling.interpolated(samples, scattering, band_hz)
                references = sampling.interpolated(samples, network.reference_ohm, band_hz)
                checks.check_references(references)
                if self.repair:
                    measured, matrix = matrix, checks.repaired(matrix)
                    change = abs(matrix - measured).max()
                    warnings.warn(
                        f"feed.repair changed an S-parameter by up to {change:.2g}.", stacklevel=1
                    )
                checks.check_network(matrix, band_hz)
            links = [scattering[:, x, self.port_numbers - 1] for x in receivers]
            links += [scattering[:, cells, x - 1] for x in self.ports]
            if (
                error := checks.coarseness(samples, scattering, band_hz, links)
            ) > checks.COARSE_ERROR:
                warnings.warn(
                    f"{name}: its frequencies are too coarse. Between them, S-parameters may be "
                    f"wrong by {error:.0%}, or more. Export more frequencies.",
                    stacklevel=1,
                )
            if not network.has_reference:
                warnings.warn(
                    f"{name} is not renormalised, and does not give its ports' impedances. They "
                    f"are taken for {references.real.max():g} ohm. Export it renormalised.",
                    stacklevel=1,
                )
            among = np.ix_(range(len(matrix)), cells, cells)  # Only this part must be symmetric.
            matrix[among] = (matrix[among] + matrix[among].mT) / 2
            self._read["sampled"] = matrix, references.real
            self._read["band"] = band_hz.tobytes()
        return self._read["sampled"]


def _reference_of(element: ElementModel, channels: Channels, references: np.ndarray) -> np.ndarray:
    """The impedance to which the element's reflection refers, on each subcarrier."""
    if declared(element, "kind") and not element.is_reflection:
        hint = " For a diode's two-port, set hardware.entry to series or shunt."
        hint = hint if standard_kind(element) == "table" else ""
        raise InputError(
            "feed=multiport needs hardware=diode, phase_shifter or a table of reflections, and not "
            f"hardware={kind_of(element)} with other weights.{hint}"
        )
    element.check_reflection(channels.frequencies_hz / channels.system.carrier_hz)
    if (own := element.references_at(channels.frequencies_hz)) is not None:
        return own[:, None]
    if element.refers_to_port:
        return references
    unknown = "hardware does not say to which impedance its reflection refers"
    if np.ptp(references):
        raise InputError(f"the {unknown}, and the ports' own differ. Set its reference_ohm.")
    warnings.warn(
        f"The {unknown}, so that is taken for the ports' {references.flat[0]:g} ohm. Set its "
        "reference_ohm.",
        stacklevel=1,
    )
    return references[:, :1]
