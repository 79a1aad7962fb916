"""The `hardware` section for a user's own element."""

import hashlib
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unfolded_isac.files.elements import states
from unfolded_isac.files.elements.delimited import read_blocks
from unfolded_isac.files.elements.entries import Choice, Reading, choose
from unfolded_isac.files.elements.headings import Entry, entry_name
from unfolded_isac.files.elements.parts import PHASE_UNITS
from unfolded_isac.files.elements.traces import choice_in, readings_of, traces_of
from unfolded_isac.files.touchstone import SUFFIX, read_touchstone
from unfolded_isac.physics import sampling
from unfolded_isac.physics.elements.tabulated import Curve, Tabulated
from unfolded_isac.settings.building import with_attributes
from unfolded_isac.settings.errors import InputError, check_choice, naming

COARSE_ERROR = 0.02
"""Interpolation may be wrong by this share of the largest weight, before a warning."""
NO_TRANSMISSION = 0.1
"""A cell on a line passes more than this, in some state or at some frequency."""
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".prn")


@dataclass(frozen=True)
class Contents:
    """`source` says which columns or which files gave the weight."""

    readings: list[Reading]
    choice: Choice
    source: str
    reference_ohm: float | None = None


@dataclass(frozen=True)
class Table(Tabulated):
    """A text table, or a folder with a text or Touchstone file for each state.

    `state` names the variable that is swept, and `entry` the S-parameter that is the element.
    `phase_unit` is `deg` or `rad`, for a table that does not say.
    """

    path: str
    state: str | None = None
    entry: str | None = None
    phase_unit: str | None = None
    contents: Contents | None = field(default=None, init=False, repr=False, compare=False)

    kind = "table"

    def __post_init__(self) -> None:
        if self.phase_unit is not None:
            check_choice("hardware.phase_unit", self.phase_unit, PHASE_UNITS)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> "Table":
        """Reads the file, unless this table holds it already."""
        with naming(f"hardware.path {self.path}"):
            contents = self.contents or self._read()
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

    @property
    def reference_ohm(self) -> float | None:  # type: ignore[override]
        return None if self.contents is None else self.contents.reference_ohm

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

    def _read(self) -> Contents:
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

    def _read_text(self, paths: list[Path]) -> Contents:
        def named(path: Path) -> AbstractContextManager[None]:
            return naming(path.name) if len(paths) > 1 else nullcontext()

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
        readings, source = readings_of([x for _, x in traces], labels, choice, self.phase_unit)
        self._check_phase_unit("degrees" in source or "radians" in source)
        return Contents(readings, choice, source)

    def _read_touchstone(self, paths: list[Path]) -> Contents:
        self._check_phase_unit(False)
        networks = []
        for path in paths:
            with naming(path.name):
                networks.append(read_touchstone(path))
        if len(sizes := {x.scattering.shape[1] for x in networks}) > 1:
            raise InputError(f"its files differ in their number of ports: {sorted(sizes)}.")
        places: dict[Entry, tuple[int, ...]] = {
            ((str(row + 1), 1), (str(column + 1), 1)): (row, column)
            for row, column in np.ndindex(networks[0].scattering.shape[1:])
        }
        choice, readings = choose(places, self.entry), []
        labels = self._labels([states.variables_in(x.comments) for x in networks], paths)
        for label, network in zip(labels, networks, strict=True):
            frequencies, first = np.unique(network.frequencies_hz, return_index=True)
            entries = {x: network.scattering[first, *places[x]] for x in choice.beside(places)}
            readings.append(Reading(label, frequencies, entries))
        references = np.concatenate(
            [x.reference_ohm[:, places[choice.source][1]] for x in networks]
        )
        reference = references[0].real if (references == references[0]).all() else None
        source = f"the {networks[0].parameter}-parameters of each file"
        return Contents(readings, choice, source, reference)

    def _check_phase_unit(self, has_phases: bool) -> None:
        if self.phase_unit is not None and not has_phases:
            raise InputError("hardware.phase_unit applies only to a text table's column of phases.")


def _curve(reading: Reading, choice: Choice) -> Curve:
    if not all(np.isfinite(x).all() for x in (reading.frequencies_hz, *reading.entries.values())):
        raise InputError(f"state {reading.label} holds NaN or infinity.")
    weights = reading.entries[choice.source] - choice.is_transmission
    return Curve(reading.label, reading.frequencies_hz, weights)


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
            f"at {used[given_out.argmax()] / 1e9:g} GHz. An element is passive."
        )
    sampling.check_covers(f"state {reading.label}", samples, band_hz)


def _check_transmission(contents: Contents) -> None:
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
