"""Text as blocks of headed columns: a plain CSV, or what HFSS, CST and network analysers export."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.delimited import (
    COMMENT_SIGNS,
    SEPARATORS,
    Numbers,
    Row,
    is_failed,
    read_lines,
    row_of,
    split,
    split_unit,
)
from unfolded_isac.io.element_tables.headings import Heading, protect_commas
from unfolded_isac.io.element_tables.states import Variables, variables_in
from unfolded_isac.io.text import HERTZ

_UNITS = (*HERTZ, "db", "deg", "°", "rad")


@dataclass(frozen=True)
class Block:
    """The rows under one line of headings. `variables` come from the comments above it."""

    variables: Variables
    headings: list[Heading]
    rows: list[Row]

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers.of(self.rows)

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def values(self, column: int, rows: list[Row]) -> tuple[np.ndarray, str]:
        """Those of some rows, and the unit that their cells have. Frequencies are in hertz."""
        values, units, name = [], set(), self.headings[column].text
        for row in rows:
            value, unit = self.numbers.read(row, column, name, _UNITS)
            values.append(value * HERTZ.get(unit, 1))
            units.add("hz" if unit in HERTZ else unit.replace("°", "deg"))
            if len(units) > 1:
                raise InputError(
                    f"line {row.line}: {name} is {row.cell(column)!r}, unlike the unit above it."
                )
        return np.array(values), next(iter(units), "")


def read_blocks(path: Path) -> list[Block]:
    """A title and comments are passed over. CST writes a block for each state and each part."""
    blocks: list[Block] = []
    comments, separator, lines = "", "", read_lines(path)
    for number, line in lines:
        if found := _headings(line):
            separator, headings = found
            inherited = blocks[-1].variables if blocks else {}
            blocks.append(Block(variables_in(comments + line) or inherited, headings, []))
            comments = ""
        elif blocks and (row := row_of(number, line, separator)) and not row.is_comment:
            _add_row(blocks[-1], row)
        else:
            comments += f"{line}\n"
    if not blocks and any(re.search(r"(?i)\b[fpn]F\b|capacit", line) for _, line in lines):
        raise InputError(
            "it holds capacitances, and a table needs complex weights against frequency. Use "
            "hardware=diode, with the ends of the curve as hardware.capacitance_range_f."
        )
    if not blocks:
        raise InputError(
            "it has no line of headings. It needs state, frequency_hz, real and imag; or magnitude "
            "and phase; or a simulator's columns, such as Freq [GHz] and re(S(2,1))."
        )
    if not (blocks := [block for block in blocks if block.rows]):
        raise InputError("it has no rows of numbers.")
    return blocks


def _headings(line: str) -> tuple[str, list[Heading]] | None:
    """The separator and the headings, if the line names a frequency and a part of a number."""
    if not re.search(r"(?i)\bf(req|\b|_)|stimulus", line):
        return None
    line = protect_commas(line.lstrip(f"{COMMENT_SIGNS} "))
    for separator in SEPARATORS:
        texts = [x.replace("\x1f", ",") for x in split(line, separator)]
        while texts and not texts[-1]:
            texts.pop()
        headings = [Heading.of(text) for text in texts]
        parts = [x for x in headings if x.part and not x.is_frequency]
        is_enough = len(parts) > 1 or any(not isinstance(x.entry, str) for x in parts)
        if is_enough and any(x.is_frequency for x in headings):
            return separator, headings
    return None


def _add_row(block: Block, row: Row) -> None:
    headings, cells = block.headings, row.cells
    if not block.rows and not any(split_unit(x) or is_failed(x) for x in cells):  # A row of units.
        for place, unit in enumerate(x.strip("[]()-") for x in cells[: len(headings)]):
            if unit:
                headings[place] = Heading.of(f"{headings[place].text} [{unit}]")
    elif any(cells[len(headings) :]) or len(cells) < len(headings):
        raise InputError(f"line {row.line} has {len(cells)} cells for {len(headings)} headings.")
    else:
        block.rows.append(row)
