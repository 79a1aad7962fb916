"""Delimited text, as spreadsheets, editors, instruments and simulators save it.

This is the one tokenizer: lines, cells, comments and numbers. The readers of an element's table, a
diode's curve and a controller's table only say what their columns mean.
"""

import csv
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.atomic import replacing
from unfolded_isac.io.text import NUMBER, decoded, narrow

MAX_BYTES = 2**28
SEPARATORS = (";", "\t", "|", ",", " ")
COMMENT_SIGNS = "#!%"
_OTHER_FORMATS = {
    b"MATLAB": "a MATLAB file. Save it as CSV, with writetable",
    b"PK\x03\x04": "a workbook, such as Excel's, or another archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    b"\x89HDF": "an HDF5 file. Save the table as CSV",
    b"\x93NUMPY": "a NumPy file. Save the table as CSV",
    b"%PDF": "a PDF, and not text. Save the table as CSV",
}
_GAP = "[ '’_\u00a0\u202f\u2009]"
_QUANTITY = re.compile(
    rf"([-+]?[\d.,](?:[\d.,]|{_GAP}(?=\d{{3}}(?!\d)))*(?:[eE][-+]?\d+)?)\s*(\S*)"
)
_FRAME = re.compile(r"BEGIN .*|END|[-=:| \t]+|Parameters\s*=.*|```\w*")
_SIGNED_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)? ?[^\W\d]*", re.IGNORECASE)


class Row(NamedTuple):
    """A line that holds something. `line` counts from 1."""

    line: int
    cells: list[str]
    separator: str

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's error begins like a comment, but stands among numbers or other errors."""
        first, *others = self.cells
        if not first.startswith(tuple(COMMENT_SIGNS)):
            return False
        return not (is_failed(first) and any(is_failed(x) or split_unit(x) for x in others))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are not empty."""
    if not path.is_file():
        raise InputError("it is a folder." if path.is_dir() else "it does not exist.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 2**20} MB, which is the limit.")
    data = path.read_bytes()
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"it is {kind}.")
    lines = enumerate(narrow(decoded(data)).splitlines(), 1)
    return [(number, line) for number, line in lines if line.strip()]


def split(line: str, separator: str) -> list[str]:
    """The cells. Between spaces, a unit belongs to the heading or the number before it."""
    if separator == " ":
        line = re.sub(r"\s+(?=[\[(/]|(?:[fpn]F|m?V)\b(?!\s*[\[(/]))|(?<=/)\s+", "", line.strip())
        line = re.sub(r"^([#!%]) +", r"\1", line.replace("\t", " "))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def row_of(number: int, line: str, separator: str) -> Row | None:
    """None for a line of empty cells, or one that only frames the table."""
    cells = split(line, separator)
    if not any(cells) or _FRAME.fullmatch(line.strip()):
        return None
    return Row(number, cells, separator)


def read_rows(path: Path, is_table: Callable[[list[Row]], bool]) -> list[Row] | None:
    """All rows, split by the first separator that gives a table."""
    lines = read_lines(path)
    for separator in SEPARATORS:
        rows = [row for number, line in lines if (row := row_of(number, line, separator))]
        if is_table(rows):
            return rows
    return None


def is_failed(cell: str) -> bool:
    """Whether it is a spreadsheet's error, in any language: #DIV/0!, #N/A, #¡VALOR! or ###."""
    is_word = re.fullmatch(r"#[¡¿]?[^\W\d_][\w./]*(?: \w+)?[!?]?", cell) and cell == cell.upper()
    return bool(is_word or re.fullmatch(r"#{2,}", cell))


def split_unit(text: str) -> tuple[str, str] | None:
    """The digits and the unit, if the cell is a number."""
    found = _QUANTITY.fullmatch(text.replace("−", "-").strip().lstrip("'"))
    if found is None or not re.search(r"\d", found[1]):
        return None
    return re.sub(_GAP, "", found[1]), found[2]


def _may_be_grouped(digits: str, sign: str) -> bool:
    """Whether the sign may separate thousands here."""
    other = r"\." if sign == "," else ","
    return bool(
        re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({re.escape(sign)}\d{{3}})+({other}\d*)?", digits)
    )


class Numbers(NamedTuple):
    """Reads the cells of one table, whose `decimal` sign is the point or the comma."""

    decimal: str

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Numbers":
        """The sign that the cells use where it cannot separate thousands."""
        votes, doubtful = {".": 0, ",": 0}, None
        for row in rows:
            for digits, _ in filter(None, map(split_unit, row.cells)):
                for sign in (x for x in votes if x in digits):
                    if not _may_be_grouped(digits, sign):
                        votes[sign] += 1
                    elif sign == "," and digits.count(",") == 1:
                        doubtful = doubtful or (row, digits)
            if sum(votes.values()) > 1000:
                break
        if any(votes.values()) or doubtful is None:
            return cls("," if votes[","] > votes["."] else ".")
        row, digits = doubtful
        if row.separator == ";":  # Spreadsheets use it where the comma is the decimal sign.
            return cls(",")
        raise InputError(
            f"line {row.line}: the comma of {digits} may be a decimal sign, or separate thousands. "
            "Save it with decimal points, and with no separator of thousands."
        )

    def plain(self, digits: str) -> str:
        """As Python reads them."""
        for sign in ".,":
            if _may_be_grouped(digits, sign) and (sign != self.decimal or digits.count(sign) > 1):
                digits = digits.replace(sign, "")
        return digits.replace(",", ".")

    def read(self, row: Row, column: int, name: str, units: Iterable[str]) -> tuple[float, str]:
        """A cell's number, and its unit in lower case. That is one of `units`, or empty."""
        digits, unit = split_unit(text := row.cell(column)) or ("", "")
        if not re.fullmatch(NUMBER, digits := self.plain(digits)):
            raise InputError(f"line {row.line}: {name} is {text!r}, not a number.")
        if unit.lower() not in ("", *units):
            raise InputError(f"line {row.line}: {name} is {text!r}, not a number in a known unit.")
        return float(digits), unit.lower()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """A cell that a row lacks is empty. Text that would run as a formula gets an apostrophe."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_as_text, columns))
        writer.writerows([_as_text(row.get(name)) for name in columns] for row in rows)


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not _SIGNED_NUMBER.fullmatch(cell) else cell
