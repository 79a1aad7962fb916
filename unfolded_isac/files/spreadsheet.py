"""CSV files that a spreadsheet opens as data."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import replacing

_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)? ?[^\W\d]*", re.IGNORECASE)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """A cell that a row lacks is empty. Text that would run as a formula gets an apostrophe."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_as_text, columns))
        writer.writerows([_as_text(row.get(name)) for name in columns] for row in rows)


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not _QUANTITY.fullmatch(cell) else cell
