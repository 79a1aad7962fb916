"""A small table of text, as a spreadsheet, an editor or a plot digitiser saves it."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from unfolded_isac.files.cells import decimal_sign, plain_digits, split_unit
from unfolded_isac.files.text import NUMBER, decoded, narrow
from unfolded_isac.settings.errors import InputError

MAX_BYTES = 2**28
Row = tuple[int, list[str]]
"""The number of its line, and its cells."""
_SEPARATORS = (";", "\t", "|", ",", " ")


def read_rows(path: Path, is_table: Callable[[list[Row]], bool]) -> list[Row] | None:
    """The lines that hold something, split by the first separator that gives a table."""
    if not path.is_file():
        raise InputError("it is a folder." if path.is_dir() else "it does not exist.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 2**20} MB, which is the limit.")
    if (data := path.read_bytes()).startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB", b"%PDF")
    ):
        raise InputError("it is not text. Save the table as CSV.")
    lines = [(n, x) for n, x in enumerate(narrow(decoded(data)).splitlines(), 1) if x.strip()]
    for separator in _SEPARATORS:
        rows = [(n, cells) for n, line in lines if any(cells := _cells(line, separator))]
        if is_table(
            rows := [x for x in rows if not all(re.fullmatch(r"[-=: ]*", y) for y in x[1])]
        ):
            return rows
    return None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # A unit belongs to the heading or the number before it.
        return re.sub(r"\s+(?=[\[(/]|(?:[fpn]F|m?V)\b)", "", line.strip().lstrip("#!%")).split()
    try:
        return [
            x.strip() for x in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


@dataclass(frozen=True)
class Numbers:
    """Reads cells with the decimal sign that most of these rows use."""

    decimal: str

    @classmethod
    def of(cls, rows: list[Row]) -> "Numbers":
        return cls(decimal_sign([cell for _, cells in rows[:200] for cell in cells]))

    def at(self, row: Row, column: int, name: str) -> tuple[float, str]:
        """The number, and any unit after it."""
        text = row[1][column] if column < len(row[1]) else ""
        digits, unit = split_unit(text.lstrip("'")) or ("", "")
        if not re.fullmatch(NUMBER, digits := plain_digits(digits, self.decimal)):
            raise InputError(f"line {row[0]}: {name} is {text!r}, not a number.")
        return float(digits), unit
