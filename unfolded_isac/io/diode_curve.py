"""A diode's capacitance against its bias, from a data sheet's table or from a digitised plot."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.delimited import COMMENT_SIGNS, Numbers, Row, is_failed, read_rows, split_unit

_FARADS = {"f": 1.0, "uf": 1e-6, "µf": 1e-6, "μf": 1e-6, "nf": 1e-9, "pf": 1e-12, "ff": 1e-15}
_VOLTS = {"v": 1.0, "mv": 1e-3}
_SPELT_OUT = {"volt": "v", "volts": "v", "farad": "f", "farads": "f"}
_CAPACITANCE = r"capa[cz]|kapa[zcs]|电容|容量|[её]мкост|\bc ?(t|j|d|v|s|p|tot|typ|min|max|var)?0?\b"
_VOLTAGE = r"volt|bias|spannung|tensi|电压|電圧|напряж|\b[vu] ?(r|d|dc|t|rev|tune)?\b"
_OTHER_QUANTITY = r"[/^²³√%∆δ]|\*\*|\b(ln|log\w*|sqrt|inv\w*|ratio|norm\w*|delta|q|[ri][rs]?)\b"
_CONDITION = r"(?:\bat\b|\bbei\b|@)[^()\[\]]*|\w+\s*=[^()\[\],;]*|\d[\d.,]*\s*[kmg]?hz"
NOISE = 0.03
"""A curve that was read off a plot may turn back by this share."""


class _Column(NamedTuple):
    """A heading in lower case, without its test conditions, such as "at f = 1 MHz"."""

    text: str
    name: str
    unit: str

    @classmethod
    def of(cls, text: str, first_cell: str) -> "_Column":
        name, unit = re.sub(_CONDITION, " ", text.lower().lstrip(COMMENT_SIGNS)), ""
        brackets = re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)
        name = re.sub(r"[(\[][^()\[\]]*[)\]]|_", " ", name).strip()
        ending = re.search(r"(?:\bin |/|,| |^)\s*(\w+)$", name)
        for words in brackets:
            word = words.strip(" ,;-").rpartition(" ")[2]
            if unit not in (*_FARADS, *_VOLTS) and word not in ("", "typ", "typ.", "typical"):
                unit = _SPELT_OUT.get(word, word)
        if not unit and ending and (ending[1] in _FARADS or ending[1] in _VOLTS):
            name, unit = name[: ending.start()], ending[1]
        return cls(text, name, unit or (split_unit(first_cell) or ("", ""))[1].lower())

    def may_hold(self, units: dict[str, float]) -> bool:
        return self.unit in ("", *units) and not re.search(_OTHER_QUANTITY, self.name)

    def holds(self, names: str, units: dict[str, float]) -> bool:
        return self.may_hold(units) and bool(self.unit or re.search(names, self.name))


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
    while first and _is_damaged(rows[first - 1]):
        first -= 1  # A damaged first row is no heading: without it, every step would shift.
    body = [x for x in rows[first : data[-1] + 1] if not x.is_comment]
    body += filter(_is_damaged, rows[data[-1] + 1 :])
    columns, numbers = _columns(rows[:first], body, rows[data[0]]), Numbers.of(body)
    voltage, capacitance = _chosen(columns)
    volts = _values(body, numbers, voltage, columns[voltage].unit, "the bias", _VOLTS)
    unit = columns[capacitance].unit
    farads = _values(body, numbers, capacitance, unit, "the capacitance", _FARADS)
    if not unit and farads.max() > 1e-6:
        warnings.warn(
            "hardware.curve names no unit, so its capacitances are taken as pF.", stacklevel=1
        )
        farads = farads * 1e-12
    return _monotone(volts, farads)


def _is_number(cell: str) -> bool:
    found = split_unit(cell)
    return found is not None and found[1].lower() in ("", *_FARADS, *_VOLTS)


def _is_data(row: Row) -> bool:
    """Between spaces, the words of a title count as cells, so half of them must be numbers."""
    least = max(2, len(row.cells) / 2) if row.separator == " " else 2
    return sum(map(_is_number, row.cells)) >= least and not row.is_comment


def _is_damaged(row: Row) -> bool:
    is_value = (_is_number(x) or is_failed(x) or x.startswith("Err:") for x in row.cells)
    return len(row.cells) > 1 and not row.is_comment and any(is_value)


def _upright(rows: list[Row]) -> list[Row]:
    """A table may have a row of voltages over a row of capacitances."""
    data = [x for x in rows if _is_data(x)]
    if len(data) != 2 or len(data[0].cells) != len(data[1].cells) or len(data[0].cells) < 4:
        return rows
    if any(len(x.cells) == len(data[0].cells) for x in rows if x.line < data[0].line):
        return rows  # Its columns have headings.
    pairs = zip(data[0].cells, data[1].cells, strict=True)
    return [data[1]._replace(cells=list(pair)) for pair in pairs]


def _columns(above: list[Row], body: list[Row], sample: Row) -> list[_Column]:
    """From the last two lines above the numbers. A title fills only one cell."""
    count = max(n + 1 for row in body for n, cell in enumerate(row.cells) if cell)
    lines = [x for x in above[-2:] if sum(map(bool, x.cells)) > 1]
    headed = max((len(x.cells) for x in lines if not x.is_comment), default=count)
    if sample.separator == "," and headed < count:
        raise InputError("its rows have more cells than headings. Has it decimal commas?")
    lines = [x for x in lines if len(x.cells) >= count]
    if sample.separator in " ,":  # The words of a title, or its clauses, are no headings.
        width = max(len(row.cells) for row in body)
        lines = [x for x in lines if not any(x.cells[width:])] or lines[-1:]
        if lines and any(lines[-1].cells[width:]):
            _check_loose_heading(" ".join(lines.pop().cells), count)
    texts = [" ".join(x.cell(n) for x in lines).strip() for n in range(count)]
    return [_Column.of(text, sample.cell(n)) for n, text in enumerate(texts)]


def _check_loose_heading(line: str, count: int) -> None:
    """It has more cells than the table. If it names a unit, that must not be lost."""
    if re.search(r"(?i)(?<![a-z])([fpnuµ]F|mV)\b|1\s*/\s*C", line):
        raise InputError(
            f"its heading {line!r} does not split into {count} columns. Save it as CSV, with "
            "one cell for each heading."
        )


def _chosen(columns: list[_Column]) -> tuple[int, int]:
    """The columns of the bias and of the capacitance."""
    farads = [n for n, x in enumerate(columns) if x.holds(_CAPACITANCE, _FARADS)]
    volts = [n for n, x in enumerate(columns) if x.holds(_VOLTAGE, _VOLTS) and n not in farads]
    filled = [n for n, x in enumerate(columns) if x.text or len(columns) == 2]
    if len(filled) == 2:  # One of two may have no heading, or one that we do not know.
        unknown = [n for n in filled if n not in (*volts, *farads)]
        volts = volts or [n for n in unknown[:1] if columns[n].may_hold(_VOLTS)]
        farads = farads or [n for n in unknown[-1:] if columns[n].may_hold(_FARADS)]
    if len(volts) != 1 or len(farads) != 1 or volts == farads:
        raise InputError(
            f"of its columns {[x.text for x in columns]}, one must be the bias in V, and one the "
            "capacitance itself in pF. Keep only those two."
        )
    return volts[0], farads[0]


def _values(
    rows: list[Row], numbers: Numbers, column: int, unit: str, name: str, units: dict[str, float]
) -> np.ndarray:
    """A cell's own unit counts before that of its column."""
    cells = [numbers.read(row, column, name, units) for row in rows]
    return np.array([value * units.get(own or unit, 1.0) for value, own in cells])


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
