"""The `hardware` section for a user's own element."""

import hashlib
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from unfolded_isac.common import sampling
from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError, check_choice, check_range, naming
from unfolded_isac.hardware.elements.base import Groups
from unfolded_isac.hardware.elements.tabulated import Curve, Tabulated
from unfolded_isac.io.delimited import is_failed
from unfolded_isac.io.element_tables import states
from unfolded_isac.io.element_tables.blocks import read_blocks
from unfolded_isac.io.element_tables.complex_columns import PHASE_UNITS
from unfolded_isac.io.element_tables.entries import Choice, Reading, is_transmission
from unfolded_isac.io.element_tables.headings import entry_name
from unfolded_isac.io.element_tables.traces import choice_in, readings_of, traces_of
from unfolded_isac.io.element_tables.two_ports import MOUNTINGS, readings_in
from unfolded_isac.io.touchstone import SUFFIX, read_touchstone

COARSE_ERROR = 0.02
"""Interpolation may be wrong by this share of the largest weight, before a warning."""
NO_TRANSMISSION = 0.1
"""A cell on a line passes more than this, in some state or at some frequency."""
SAME_REFERENCE = 0.01
"""References that differ by less than this share count as one."""
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".prn")


@dataclass(frozen=True)
class TableContents:
    """`source` says which columns or which files gave the weight."""

    readings: list[Reading]
    choice: Choice
    source: str


@dataclass(frozen=True)
class Table(Tabulated):
    """Your own element, from a table of its weight by state and frequency.

    Args:
        path: A text table, or a folder with a text or Touchstone file for each state.
        state: The variable that is the state, if several variables change.
        entry: The S-parameter that is the element, such as `S11` or `S(2:1,1:1)`. By default it
            is S21, or else the only reflection. `series` or `shunt` takes the reflection of a part
            that sits between the two ports.
        phase_unit: `deg` or `rad`, for small phases without a unit.
        reference_ohm: On a multiport, the impedance to which a text table's reflections refer.
        repair: Whether a state is scaled down where it gives out more power than it takes.
        groups: As in `Varactor`.
    """

    path: str
    state: str | None = None
    entry: str | None = None
    phase_unit: str | None = None
    reference_ohm: float | None = None
    repair: bool = False
    groups: Groups | None = field(default=None, kw_only=True)
    contents: TableContents | None = field(default=None, init=False, repr=False, compare=False)

    kind = "table"

    def __post_init__(self) -> None:
        if self.phase_unit is not None:
            check_choice("hardware.phase_unit", self.phase_unit, PHASE_UNITS)
        if self.reference_ohm is not None:
            check_range("hardware.reference_ohm", self.reference_ohm, 1e-3, 1e6)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> "Table":
        """Reads the file, unless this table holds it already."""
        with naming(f"hardware.path {self.path}"):
            contents = self.contents or self._read()
            if self.repair and self.contents is None:
                contents = replace(
                    contents, readings=_repaired(self.path, contents, frequencies_hz)
                )
            if self.reference_ohm and contents.readings[0].reference_ohm is not None:
                raise InputError(
                    "hardware.reference_ohm does not apply: the files state their own."
                )
            order = states.order_of([x.label for x in contents.readings])
            curves = tuple(_curve(contents.readings[x], contents.choice) for x in order)
            for reading in contents.readings:
                _check_in_band(reading, frequencies_hz)
            if self.entry is None:
                _check_transmission(contents)
        _warn_if_coarse(self.path, curves, frequencies_hz)
        numbers = b"".join(x.frequencies_hz.tobytes() + x.weights.tobytes() for x in curves)
        digest = hashlib.sha256(numbers).hexdigest()
        return with_attributes(
            self, contents=contents, curves=curves, carrier_hz=carrier_hz, digest=digest
        )

    @property
    def is_reflection(self) -> bool:  # type: ignore[override]
        return not (self.contents and self.contents.choice.is_transmission)

    def check_reflection(self, frequencies: np.ndarray) -> None:
        assert self.contents is not None
        super().check_reflection(frequencies)
        entries = (x for each in self.contents.readings for x in each.entries.items())
        if any(is_transmission(x) and abs(y).max() > NO_TRANSMISSION for x, y in entries):
            warnings.warn(
                f"hardware.path {self.path}: a two-port's reflection includes the load of its "
                "other port. For a diode alone, set hardware.entry to series or shunt.",
                stacklevel=1,
            )

    def references_at(self, frequencies_hz: np.ndarray) -> np.ndarray | None:
        assert self.contents is not None
        readings = self.contents.readings
        known = [
            (x.frequencies_hz, x.reference_ohm) for x in readings if x.reference_ohm is not None
        ]
        if len(known) < len(readings):
            return super().references_at(frequencies_hz)
        found = np.array([sampling.interpolated(*x, frequencies_hz) for x in known])
        if not np.allclose(found, found.real.mean(0), rtol=SAME_REFERENCE):
            raise InputError(
                f"hardware.path {self.path}: its states' references are complex, or differ. "
                "Export them renormalised, such as to 50 ohm."
            )
        return found.real.mean(0)

    @property
    def account(self) -> str:
        """How the file was read."""
        assert self.contents is not None
        first, *_, last = self.labels(self.carrier_hz)
        formula = self.contents.choice.formula.replace("weight", "as given")
        return (
            f"Read {self.path}: {len(self.curves)} states, from {first} to {last}.\n"
            f"  The weight is {formula}, from {self.contents.source}."
        )

    def _read(self) -> TableContents:
        path = Path(self.path).expanduser()
        if not path.exists():
            raise InputError("it does not exist.")
        if SUFFIX.fullmatch(path.suffix):
            raise InputError(
                "a Touchstone file holds one state: name the folder that has them all."
            )
        if not path.is_dir():
            return self._read_text([path])
        files = [x for x in sorted(path.iterdir()) if x.is_file() and x.name[0] not in ".~"]
        if networks := [x for x in files if SUFFIX.fullmatch(x.suffix)]:
            return self._read_touchstone(states.without_calibration(networks))
        texts = [x for x in files if x.suffix.lower() in _TEXT_SUFFIXES]
        if texts := [x for x in texts if x.stem.lower() not in ("readme", "notes")]:
            return self._read_text(states.without_calibration(texts))
        raise InputError("the folder has no Touchstone files, such as cell_2.5V.s2p, and no CSV.")

    def _labels(self, variables: list[states.Variables], paths: list[Path]) -> list[str]:
        """From the variables if those change, and otherwise from the names of their files."""
        names = {x: x.stem for x in paths}
        if self.state is not None or len(names) == 1 or any(x != variables[0] for x in variables):
            return states.swept(variables, self.state)
        labels = dict(zip(names, states.labels_from_names(list(names.values())), strict=True))
        return [labels[path] for path in paths]

    def _read_text(self, paths: list[Path]) -> TableContents:
        def named(path: Path) -> AbstractContextManager[None]:
            return naming(path.name) if len(paths) > 1 else nullcontext()

        if self._is_mounted:
            raise InputError(f"hardware.entry={self.entry} needs a Touchstone file for each state.")
        blocks, traces = [], []
        for path in paths:
            with named(path):
                blocks += [(path, block) for block in read_blocks(path)]
        choice, entries = choice_in([block for _, block in blocks], self.entry)
        for path, block in blocks:
            with named(path):
                traces += [(path, x) for x in traces_of(block, entries, self.state)]
        if lacking := set(paths) - {path for path, _ in traces}:
            raise InputError(f"{min(lacking).name} has no {entry_name(choice.source)}.")
        labels = self._labels([x.variables for _, x in traces], [path for path, _ in traces])
        for (path, trace), label in zip(traces, labels, strict=True):
            if not label or is_failed(label):
                with named(path):
                    raise InputError(f"line {trace.line} has {label or 'nothing'} for its state.")
        readings, source = readings_of([x for _, x in traces], labels, choice, self.phase_unit)
        self._check_phase_unit("degrees" in source or "radians" in source)
        return TableContents(readings, choice, source)

    def _read_touchstone(self, paths: list[Path]) -> TableContents:
        self._check_phase_unit(False)
        networks = []
        for path in paths:
            with naming(path.name):
                networks.append(read_touchstone(path))
        labels = self._labels([states.variables_in(x.comments) for x in networks], paths)
        source = f"the {networks[0].parameter}-parameters of each file"
        if self._is_mounted:
            source = f"the part in {self.entry} between each file's ports"
        return TableContents(*readings_in(networks, labels, self.entry), source)

    @property
    def _is_mounted(self) -> bool:
        return (self.entry or "").lower() in MOUNTINGS

    def _check_phase_unit(self, has_phases: bool) -> None:
        if self.phase_unit is not None and not has_phases:
            raise InputError("hardware.phase_unit applies only to a text table's column of phases.")


def _curve(reading: Reading, choice: Choice) -> Curve:
    if not all(np.isfinite(x).all() for x in (reading.frequencies_hz, *reading.entries.values())):
        raise InputError(f"state {reading.label} holds NaN or infinity.")
    weights = reading.entries[choice.source] - choice.is_transmission
    return Curve(reading.label, reading.frequencies_hz, weights)


def _repaired(path: str, contents: TableContents, band_hz: np.ndarray) -> list[Reading]:
    readings, change = [], 0.0
    for reading in contents.readings:
        waves = [y for x, y in reading.entries.items() if not isinstance(x, str)]
        if not waves:
            raise InputError("hardware.repair needs S-parameters, and not bare weights.")
        factor = np.maximum(np.linalg.norm(waves, axis=0), 1) ** -1
        change = max(
            change, 1 - sampling.interpolated(reading.frequencies_hz, factor, band_hz).min()
        )
        entries = {name: factor * values for name, values in reading.entries.items()}
        readings.append(replace(reading, entries=entries))
    warnings.warn(
        f"hardware.repair lowered the waves of {path} by up to {change:.1%}.", stacklevel=1
    )
    return readings


def _check_in_band(reading: Reading, band_hz: np.ndarray) -> None:
    """What the element does outside the band plays no part."""
    samples = reading.frequencies_hz
    used = np.append(band_hz, samples[(band_hz.min() <= samples) & (samples <= band_hz.max())])
    used = used[(samples[0] <= used) & (used <= samples[-1])]
    waves = [y for x, y in reading.entries.items() if not isinstance(x, str)]
    given_out = sum((abs(sampling.interpolated(samples, x, used)) ** 2 for x in waves), 0 * used)
    if given_out.max(initial=0) > 1 + sampling.PASSIVITY_SLACK:
        raise InputError(
            f"state {reading.label} gives out {given_out.max():.3g} times the power that it takes, "
            f"at {used[given_out.argmax()] / 1e9:g} GHz. An element is passive. If that is an "
            "error of measurement, set hardware.repair=true."
        )
    sampling.check_covers(f"state {reading.label}", samples, band_hz)


def _check_transmission(contents: TableContents) -> None:
    choice = contents.choice
    passed = max(abs(x.entries[choice.source]).max() for x in contents.readings)
    if choice.is_transmission and passed < NO_TRANSMISSION:
        raise InputError(
            f"|{entry_name(choice.source)}| is at most {passed:.2g}, so this is no cell on a line. "
            "For a reflecting cell, set hardware.entry=S11."
        )


def _warn_if_coarse(path: str, curves: tuple[Curve, ...], band_hz: np.ndarray) -> None:
    errors = [sampling.interpolation_error(x.frequencies_hz, x.weights, band_hz) for x in curves]
    share = max(errors) / (max(abs(x.weights).max() for x in curves) + 1e-300)
    if share > COARSE_ERROR:
        warnings.warn(
            f"hardware.path {path}: its frequencies are too coarse, or too noisy, for the "
            f"resonance of state {curves[np.argmax(errors)].label}. Between them, weights may be "
            f"wrong by {share:.0%} of the largest, or more. Export more frequencies.",
            stacklevel=1,
        )
