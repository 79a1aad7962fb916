"""The `hardware` section for a diode, which may name a data sheet's curve."""

import re
import warnings
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.files.cells import split_unit
from unfolded_isac.files.columns import Numbers, Row, read_rows
from unfolded_isac.physics.elements.biased import BiasedDiode
from unfolded_isac.physics.elements.diode import SeriesDiode
from unfolded_isac.settings.errors import InputError, naming

_FARADS = {"f": 1.0, "nf": 1e-9, "pf": 1e-12, "ff": 1e-15}
_VOLTS = {"v": 1.0, "mv": 1e-3}
_CAPACITANCE = r"capaci|kapaz|电容|\bc_?[tjdv]?0?\b|\bc_|[fpn]f\b"
_VOLTAGE = r"volt|bias|spannung|tension|电压|\b[vu]_?(r|dc|t)?\b|\bv_|_v\b|\bmv\b"
NOISE = 0.03
"""A curve that was read off a plot may turn back by this share."""


@dataclass(frozen=True)
class Diode(SeriesDiode):
    """With `curve`, the capacitance follows that table, and `bits` are steps of the voltage."""

    curve: str | None = field(default=None, kw_only=True)

    def fitted(self, carrier_hz: float, frequencies_hz: np.ndarray) -> Any:
        if self.curve is None or isinstance(self, BiasedDiode):
            return super().fitted(carrier_hz, frequencies_hz)
        if tuple(self.capacitance_range_f) != SeriesDiode.capacitance_range_f:
            raise InputError("hardware.curve takes the place of capacitance_range_f: set only one.")
        if type(self) is not Diode:
            raise InputError(f"hardware.curve does not apply to {type(self).__name__}.")
        with naming(f"hardware.curve {self.curve}"):
            points = read_curve(Path(self.curve).expanduser())
        settings = {x.name: getattr(self, x.name) for x in fields(self) if x.init}
        return _OnCurve(**settings).on_curve(*points).fitted(carrier_hz, frequencies_hz)

    @property
    def account(self) -> str:
        return ""


@dataclass(frozen=True)
class _OnCurve(Diode, BiasedDiode):
    @property
    def account(self) -> str:
        ends = zip(self.capacitances[[0, -1]].tolist(), self.bias_range_v, strict=True)
        return (
            f"Read {self.curve}: " + ", and ".join(f"{c:.3g} pF at {v:g} V" for c, v in ends) + "."
        )


def read_curve(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Rising voltages, and the capacitance at each, in farads."""
    rows = read_rows(path, lambda x: sum(map(_is_data, _upright(x))) >= 2)
    if rows is None:
        raise InputError(
            "it needs two columns, the bias and the capacitance, and two rows or more."
        )
    rows = _upright(rows)
    data = [n for n, row in enumerate(rows) if _is_data(row)]
    first = data[0]
    while first and _has_number(rows[first - 1]) and not _is_comment(rows[first - 1]):
        first -= 1  # A damaged first row is no heading: without it, every step would shift.
    body = [x for x in rows[first : data[-1] + 1] if not _is_comment(x)]
    body += [x for x in rows[data[-1] + 1 :] if _has_number(x)]
    numbers, headings = Numbers.of(body), _headings(rows[:first], rows[data[0]][1])
    voltage, capacitance = _columns(headings)
    volts = _values(body, voltage, numbers, headings[voltage], "the bias", _VOLTS)
    farads = _values(body, capacitance, numbers, headings[capacitance], "the capacitance", _FARADS)
    return _monotone(volts, farads)


def _is_number(cell: str) -> bool:
    found = split_unit(cell)
    return found is not None and found[1].lower() in ("", *_FARADS, *_VOLTS)


def _has_number(row: Row) -> bool:
    return len(row[1]) > 1 and any(map(_is_number, row[1]))


def _is_comment(row: Row) -> bool:
    """A spreadsheet's error, such as #N/A, is none."""
    return row[1][0].startswith(("#", "%", "!")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", row[1][0])


def _is_data(row: Row) -> bool:
    return sum(map(_is_number, row[1])) >= max(2, sum(map(bool, row[1])) / 2)


def _upright(rows: list[Row]) -> list[Row]:
    """A table may have a row of voltages over a row of capacitances."""
    data = [x for x in rows if _is_data(x)]
    if len(data) == 2 and len(data[0][1]) == len(data[1][1]) > 3:
        return [(data[1][0], list(pair)) for pair in zip(data[0][1], data[1][1], strict=True)]
    return rows


def _headings(above: list[Row], first: list[str]) -> list[str]:
    """The words over each column, and the unit in its first cell. A title has too few cells."""
    lines = [x for _, x in above[-2:] if len(x) >= len(first) and sum(map(bool, x)) > 1]
    units = [(split_unit(x) or ("", ""))[1] for x in first]
    return [
        " ".join([*(x[n] for x in lines), unit]).strip().lower() for n, unit in enumerate(units)
    ]


def _columns(headings: list[str]) -> tuple[int, int]:
    farads = [n for n, x in enumerate(headings) if re.search(_CAPACITANCE, x)]
    volts = [n for n, x in enumerate(headings) if re.search(_VOLTAGE, x) and n not in farads]
    if len(headings) == 2 and len(farads) < 2:
        capacitance = farads[0] if farads else 0 if volts == [1] else 1
        return 1 - capacitance, capacitance
    if len(volts) != 1 or len(farads) != 1:
        raise InputError(
            f"of its columns {headings}, one must be the bias and one the capacitance. Keep only "
            "those two."
        )
    return volts[0], farads[0]


def _values(
    rows: list[Row], column: int, numbers: Numbers, heading: str, name: str, units: dict[str, float]
) -> np.ndarray:
    words = [x for x in re.findall(r"[^\W\d_]+", heading) if x in units]
    cells = [(*numbers.at(row, column, name), row[0]) for row in rows]
    for _, unit, line in cells:
        if unit.lower() not in ("", *units):
            raise InputError(f"line {line}: {name} has the unit {unit!r}.")
    usual = units[words[-1]] if words else 1.0
    if not words and units is _FARADS and max(x[0] for x in cells) > 1e-6:
        warnings.warn(
            "hardware.curve names no unit, so its capacitances are taken as pF.", stacklevel=1
        )
        usual = 1e-12
    return np.array([value * units.get(unit.lower(), usual) for value, unit, _ in cells])


def _monotone(volts: np.ndarray, farads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not (farads.min() >= 1e-17 and farads.max() <= 1e-7):
        raise InputError(
            f"its capacitances run from {farads.min():g} to {farads.max():g} F. Check their unit, "
            "and that the headings name both columns."
        )
    sorted_volts, places = np.unique(volts, return_inverse=True)
    levels = np.bincount(places, np.log(farads)) / np.bincount(places)
    sign = np.sign(levels[-1] - levels[0])
    steady = sign * np.maximum.accumulate(sign * levels)
    if not sign or (errors := abs(steady[places] - np.log(farads))).max() > NOISE:
        place = f" It turns back at {volts[errors.argmax()]:g} V." if sign else ""
        raise InputError(f"its capacitance must fall or rise steadily with the bias.{place}")
    return sorted_volts, np.exp(steady)
