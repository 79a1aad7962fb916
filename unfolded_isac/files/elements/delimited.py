"""Text as blocks of headed columns: a plain CSV, or what HFSS, CST and network analysers export."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from unfolded_isac.files.cells import Cell, decimal_sign, split_unit
from unfolded_isac.files.elements.headings import Heading, protect_commas
from unfolded_isac.files.elements.states import Variables, variables_in
from unfolded_isac.files.text import FAILED_CELL, decoded, narrow
from unfolded_isac.settings.errors import InputError

_COMMENT = ("#", "!", "%")
_OTHER_FORMATS = {
    b"MATLAB": "a MATLAB file. Save it as CSV, with writetable",
    b"PK\x03\x04": "a workbook, such as Excel's, or another archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    b"\x89HDF": "an HDF5 file. Save the table as CSV",
    b"\x93NUMPY": "a NumPy file. Save the table as CSV",
}


@dataclass(frozen=True)
class Block:
    """The rows under one line of headings. `variables` come from the comments above it."""

    variables: Variables
    headings: list[Heading]
    columns: list[list[Cell]]

    @property
    def decimal(self) -> str:
        return decimal_sign([text for column in self.columns for _, text in column[:200]])


def read_blocks(path: Path) -> list[Block]:
    """A title and comments are passed over. CST writes a block for each state and each part."""
    data = path.read_bytes()
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"it is {kind}.")
    blocks: list[Block] = []
    comments, delimiter = "", ""
    for number, line in enumerate((text := narrow(decoded(data))).splitlines(), 1):
        if found := _headings(line):
            delimiter, headings = found
            inherited = blocks[-1].variables if blocks else {}
            variables = variables_in(comments + line) or inherited
            blocks.append(Block(variables, headings, [[] for _ in headings]))
            comments = ""
        elif not blocks or _is_comment(line):
            comments += f"{line}\n"
        elif any(cells := _cells(line, delimiter)):
            _add_row(blocks[-1], cells, number)
    if not blocks and re.search(r"(?i)\b[fpn]F\b|capacit", text):
        raise InputError(
            "it holds capacitances, and a table needs complex weights against frequency. Use "
            "hardware=diode, with the ends of the curve as hardware.capacitance_range_f."
        )
    if not blocks:
        raise InputError(
            "it has no line of headings. It needs state, frequency_hz, real and imag; or magnitude "
            "and phase; or a simulator's columns, such as Freq [GHz] and re(S(2,1))."
        )
    if not (blocks := [block for block in blocks if any(block.columns)]):
        raise InputError("it has no rows of numbers.")
    return blocks


def _is_comment(line: str) -> bool:
    is_frame = re.fullmatch(r"(BEGIN .*|END|[-= \t]+|Parameters\s*=.*|```\w*)", line.strip())
    start = line.lstrip(' \t"')
    return bool(is_frame) or (start.startswith(_COMMENT) and not FAILED_CELL.match(start))


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _headings(line: str) -> tuple[str, list[Heading]] | None:
    """The delimiter and the headings, if the line names a frequency and a part of a number."""
    if not re.search(r"(?i)\bf(req|\b|_)|stimulus", line):
        return None
    line = protect_commas(line.lstrip("#!% "))
    for delimiter in ";\t,| ":
        spaced = re.sub(r" +(?=[\[(/])|(?<=/) +", "", line) if delimiter == " " else line
        texts = [x.replace("\x1f", ",") for x in _cells(spaced, delimiter)]
        while texts and not texts[-1]:
            texts.pop()
        headings = [Heading.of(text) for text in texts]
        parts = [x for x in headings if x.part and not x.is_frequency]
        is_enough = len(parts) > 1 or any(not isinstance(x.entry, str) for x in parts)
        if is_enough and any(x.is_frequency for x in headings):
            return delimiter, headings
    return None


def _add_row(block: Block, cells: list[str], number: int) -> None:
    headings = block.headings
    if not any(block.columns) and not any(split_unit(x) or FAILED_CELL.match(x) for x in cells):
        # A row of units.
        for place, unit in enumerate(x.strip("[]()-") for x in cells[: len(headings)]):
            headings[place] = Heading.of(headings[place].text + f" [{unit}]" * bool(unit))
        return
    if any(cells[len(headings) :]) or len(cells) < len(headings):
        raise InputError(f"line {number} has {len(cells)} cells for {len(headings)} headings.")
    for column, cell in zip(block.columns, cells, strict=False):
        column.append((number, cell))
