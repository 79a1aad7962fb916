"""Numbers in a table's cells, with decimal commas, thousands separators and units."""

import re
from collections.abc import Sequence

import numpy as np

from unfolded_isac.files.text import HERTZ, NUMBER
from unfolded_isac.settings.errors import InputError

_GAP = "[ '’_\u00a0\u202f\u2009]"
_CELL = re.compile(rf"([-+]?[\d.,](?:[\d.,]|{_GAP}(?=\d{{3}}(?!\d)))*(?:[eE][-+]?\d+)?)\s*(\S*)")
_UNITS = (*HERTZ, "db", "deg", "°", "rad")
Cell = tuple[int, str]
"""The number of its line, and its text."""


def split_unit(text: str) -> tuple[str, str] | None:
    """The digits and the unit, if the cell is a number."""
    found = _CELL.fullmatch(text.replace("−", "-").strip())
    if found is None or not re.search(r"\d", found[1]):
        return None
    return re.sub(_GAP, "", found[1]), found[2]


def _is_grouped(digits: str, sign: str) -> bool:
    """Whether the sign may separate thousands here."""
    other = re.escape(",."[sign == ","])
    return bool(
        re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({re.escape(sign)}\d{{3}})+({other}\d*)?", digits)
    )


def decimal_sign(texts: Sequence[str]) -> str:
    """The point or the comma: whichever the cells use where it cannot separate thousands."""
    numbers = [found[0] for text in texts if (found := split_unit(text))]
    votes = {x: sum(x in digits and not _is_grouped(digits, x) for digits in numbers) for x in ".,"}
    return "," if votes[","] > votes["."] else "."


def plain_digits(digits: str, decimal: str) -> str:
    """As Python reads them."""
    for sign in ".,":
        if _is_grouped(digits, sign) and (sign != decimal or digits.count(sign) > 1):
            digits = digits.replace(sign, "")
    return digits.replace(",", ".")


def numbers_in(cells: Sequence[Cell], heading: str, decimal: str) -> tuple[np.ndarray, str]:
    """A column's values, and the unit that its cells have, if any. Frequencies are in hertz."""
    values, units = [], set()
    for line, text in cells:
        digits, unit = split_unit(text) or ("", "")
        digits, unit = plain_digits(digits, decimal), unit.lower()
        if not re.fullmatch(NUMBER, digits) or unit not in ("", *_UNITS):
            raise InputError(f"line {line}: {heading} is {text!r}, not a number.")
        values.append(float(digits) * HERTZ.get(unit, 1))
        units.add("hz" if unit in HERTZ else unit.replace("°", "deg"))
        if len(units) > 1:
            raise InputError(f"line {line}: {heading} is {text!r}, unlike the unit above it.")
    return np.array(values), next(iter(units), "")
