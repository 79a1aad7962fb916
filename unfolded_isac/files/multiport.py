"""The `feed` section for an antenna from a Touchstone file."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.antennas.base import Antenna
from unfolded_isac.antennas.multiport import Multiport
from unfolded_isac.antennas.network import check_size
from unfolded_isac.files.channels.opened import OpenedFile
from unfolded_isac.files.channels.receivers import ALL
from unfolded_isac.files.channels.settings import ChannelFile
from unfolded_isac.files.containers.stored import Contents, Stored
from unfolded_isac.files.touchstone import Touchstone, count_ports, read_touchstone
from unfolded_isac.physics import sampling
from unfolded_isac.physics.channels import Channels
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.system import System
from unfolded_isac.settings.building import build, is_built_in, kind_of, with_attributes
from unfolded_isac.settings.errors import InputError, check_range, naming

ASYMMETRY = 0.01
"""S_nm and S_mn may differ by this much, for errors of measurement. They are averaged."""
REACTIVE_REFERENCE = 0.01
"""A reference may have this share of reactance. With more, programs differ in what a wave is."""
COARSE_ERROR = 0.01
"""Interpolation may make an S-parameter wrong by this much, before a warning."""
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
class MultiportFeed(Multiport):
    """`ports` are the feeds, and `receiver_ports` any receivers in the same file, counted from 1.

    Every other port holds an element.
    """

    path: str
    ports: tuple[int, ...]
    receiver_ports: tuple[int, ...] | None = None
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
        )

    def system(self, system: System | None = None) -> System:
        """The system with this antenna's sizes: its ports count as one row of elements."""
        system, sizes = system or System(), (1, len(self.port_numbers))
        usual = (System.num_microstrips, System.elements_per_microstrip)
        if (system.num_microstrips, system.elements_per_microstrip) not in (sizes, usual):
            raise InputError(
                "feed=multiport takes its sizes from feed.path: leave system.num_microstrips and "
                "system.elements_per_microstrip at their defaults."
            )
        return replace(system, num_microstrips=1, elements_per_microstrip=sizes[1])

    def channels(self, system: System | None = None, **settings: Any) -> Channels:
        """The channels to `receiver_ports`. `settings` are those of `channels=file`."""
        source = build(ChannelFile, {"path": self.path, **settings}, "channels")
        return self.receivers(source, self.system(system)).draw(0, ALL, [0])

    def receivers(self, settings: ChannelFile, system: System) -> OpenedFile:
        """The receivers' rows of S, as a channel file."""
        if not self.receiver_ports:
            raise InputError("feed=multiport needs channels=file, or feed.receiver_ports.")
        if settings.path != self.path:
            raise InputError("feed.receiver_ports takes the place of channels.path: set only one.")
        for name in {*_LAYOUT, "grid", "spacing_hz", "subcarrier_indices"} & set(settings.changed):
            raise InputError(f"channels.{name} does not apply to feed.receiver_ports.")
        matrix = self._sampled(system.frequencies_hz())[0]
        rows = matrix[None][:, :, np.array(self.receiver_ports) - 1][..., self.port_numbers - 1]
        return OpenedFile.of(settings, system, Contents("Touchstone", {"S": Stored.of("S", rows)}))

    def fitted(self, channels: Channels, element: ElementModel, waveguide: Tensor) -> Antenna:
        own, ports = self.port_numbers - 1, channels.system.num_elements
        if channels.pattern is not None or channels.positions_m is not None:
            raise InputError(
                "feed=multiport needs the channels of its own ports, from channels=file or "
                "feed.receiver_ports. channels.pattern and channels.target_position_m do not apply."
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
        return with_attributes(
            self,
            matrix=waveguide.new_tensor(matrix if channels.time_sign > 0 else matrix.conj()),
            reference_ohm=references,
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
            samples, scattering = network.frequencies_hz, network.scattering
            with naming(f"feed.path {self.path}"):
                sampling.check_covers("it", samples, band_hz)
                matrix = sampling.interpolated(samples, scattering, band_hz)
                references = sampling.interpolated(samples, network.reference_ohm, band_hz)
                _check_network(matrix, references, band_hz)
            if (error := sampling.interpolation_error(samples, scattering, band_hz)) > COARSE_ERROR:
                warnings.warn(
                    f"feed.path {self.path}: its frequencies are too coarse. Between them, an "
                    f"S-parameter may be wrong by {error:.2g}. Export more frequencies.",
                    stacklevel=1,
                )
            self._read["sampled"] = (matrix + matrix.mT) / 2, references.real
            self._read["band"] = band_hz.tobytes()
        return self._read["sampled"]


def _check_network(matrix: np.ndarray, references: np.ndarray, band_hz: np.ndarray) -> None:
    if (abs(references.imag) > REACTIVE_REFERENCE * references.real).any():
        raise InputError(
            "its ports have complex impedances, for which programs differ in what a wave is. "
            "Export it renormalised, such as to 50 ohm."
        )
    gains = np.linalg.matrix_norm(matrix, ord=2) ** 2
    if gains.max() > 1 + sampling.PASSIVITY_SLACK:
        raise InputError(
            f"it is not passive: at {band_hz[gains.argmax()] / 1e9:g} GHz it can give out "
            f"{gains.max():.3g} times the power that it takes."
        )
    asymmetry = abs(matrix - matrix.mT)
    if asymmetry.max() > ASYMMETRY:
        _, first, second = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"it is not reciprocal: S({first + 1},{second + 1}) and S({second + 1},{first + 1}) "
            f"differ by {asymmetry.max():.2g}. Only reciprocal antennas are solved."
        )


def _reference_of(element: ElementModel, channels: Channels, references: np.ndarray) -> float:
    """The impedance to which the element's reflection refers."""
    if is_built_in(element) and not element.is_reflection:
        raise InputError(
            "feed=multiport needs hardware=diode, or a table of reflections, and not "
            f"hardware={kind_of(element)} with other weights."
        )
    element.check_reflection(channels.frequencies_hz / channels.system.carrier_hz)
    if element.reference_ohm is None and np.ptp(references):
        raise InputError(
            "the elements' ports have different references, and the hardware does not say to which "
            "one its reflection refers. Give it as Touchstone files."
        )
    return element.reference_ohm or references.flat[0]
