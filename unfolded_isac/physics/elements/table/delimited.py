"""Tables in text: a plain CSV, or what HFSS and CST export."""

import csv
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from unfolded_isac.errors import InputError
from unfolded_isac.physics.elements.table.data import HERTZ, NUMBER, Curve
from unfolded_isac.text import decoded

_FREQUENCY = re.compile(r"\W*(freq|f\b|f_)", re.IGNORECASE)
_PARAMETERS = re.compile(r"Parameters\s*=\s*\{(.*?)\}", re.IGNORECASE)
_QUANTITIES = {
    "real": r"re|real",
    "imag": r"im|imag|imaginary",
    "rad": r"rad|radians?",
    "deg": r"c?ang|angle|arg|phase|deg|degrees?",
    "db": r"db|db20",
    "mag": r"mag|magnitude|abs|amplitude",
}
Columns = dict[str, dict[str, np.ndarray]]


def parameters_in(text: str) -> dict[str, str]:
    """The variables in a comment of CST's, `Parameters = {a=1; V=5}`."""
    found = _PARAMETERS.search(text)
    pairs = (entry.partition("=") for entry in (found[1].split(";") if found else ()))
    return {name.strip(): value.strip() for name, _, value in pairs if value}


def swept(variables: list[dict[str, str]], chosen: str | None) -> list[str]:
    """A label for each set of variables: those that change, or the one that is chosen."""
    names = [x for x in variables[0] if len({entry.get(x) for entry in variables}) > 1]
    if chosen is not None:
        names = [x for x in variables[0] if _bare(x).lower() == chosen.lower()]
        if not names:
            known = ", ".join(map(_bare, variables[0])) or "none"
            raise InputError(f"hardware.state is {chosen!r}, but its variables are: {known}.")
    if len(names) > 1:
        raise InputError(
            f"{' and '.join(map(_bare, names))} all change. Name the state with hardware.state."
        )
    if not names:
        raise InputError("it has no column or variable that tells the states apart.")
    unit = _unit(names[0])
    values = (entry.get(names[0], "").strip() for entry in variables)
    return [
        f"{float(x.replace(',', '.')):g} {unit}".strip() if re.fullmatch(NUMBER, x) else x
        for x in values
    ]


def _bare(heading: str) -> str:
    return re.sub(r"\s*[\[(].*", "", heading).strip()


def _unit(heading: str) -> str:
    found = re.search(r"[\[(](.*?)[\])]", heading)
    return found[1].strip() if found else ""


def delimited_curves(path: Path, state: str | None) -> list[Curve]:
    """CST writes a block for each state, under a line of parameters. The others write one block."""
    text = decoded(path.read_bytes())
    starts = [text.rfind("\n", 0, x.start()) + 1 for x in _PARAMETERS.finditer(text)][1:]
    rows: list[tuple[dict[str, str], dict[str, str]]] = []
    for start, end in zip([0, *starts], [*starts, len(text)], strict=True):
        block, line = text[start:end], text.count("\n", 0, start)
        rows += _rows(block, parameters_in(block), line)
    if not rows:
        raise InputError("it has no rows of numbers.")
    variables = [x for x, _ in rows]
    named = [_bare(x) for x in variables[0] if _bare(x).lower() == "state"]
    by_state = defaultdict(list)
    for label, (_, cells) in zip(
        swept(variables, state or next(iter(named), None)), rows, strict=True
    ):
        by_state[label].append(cells)
    return [_curve(label, cells) for label, cells in by_state.items()]


def _rows(
    block: str, shared: dict[str, str], first_line: int
) -> list[tuple[dict[str, str], dict[str, str]]]:
    """Each row's variables and its numbers. A title and comments are passed over."""
    lines = block.splitlines()
    for number, line in enumerate(lines):
        for delimiter in ";\t, ":
            headings = _headings(line.lstrip("#!% "), delimiter)
            is_header = (
                any(map(_FREQUENCY.match, headings)) and sum(map(bool, map(_meaning, headings))) > 1
            )
            if is_header and len(headings) > 2:
                return _body(
                    lines[number + 1 :], delimiter, headings, shared, first_line + number + 2
                )
    raise InputError(
        "it has no line of headings. It needs state, frequency_hz, real and imag; or magnitude "
        "and phase; or a simulator's columns, such as Freq [GHz] and re(S(2,1))."
    )


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _headings(line: str, delimiter: str) -> list[str]:
    """The comma of S(2,1) splits nothing, with or without quotes."""
    cells = _cells(re.sub(r"(?i)S\(?(\d),\s*(\d)\)?", r"S\1\2", line), delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(
    lines: list[str], delimiter: str, headings: list[str], shared: dict[str, str], first_line: int
) -> list[tuple[dict[str, str], dict[str, str]]]:
    numeric = [x for x in headings if _FREQUENCY.match(x) or _meaning(x)]
    rows = []
    for number, line in enumerate(lines, first_line):
        cells = _cells(line, delimiter)
        if not any(cells) or line.lstrip().startswith(("#", "!", "%")):
            continue
        row = dict(zip(headings, cells, strict=False))
        if any(cells[len(headings) :]) or len(cells) < len(headings):
            raise InputError(f"line {number} has {len(cells)} cells for {len(headings)} headings.")
        for heading in numeric:
            if not re.fullmatch(NUMBER, row[heading].replace("−", "-")):
                raise InputError(f"line {number}: {heading} is {row[heading]!r}, not a number.")
        variables = {**shared, **{x: cell for x, cell in row.items() if x and x not in numeric}}
        rows.append((variables, {x: row[x] for x in numeric}))
    return rows


def _meaning(heading: str) -> tuple[str, str] | None:
    """Which entry a column is of, and which of `_QUANTITIES` it holds."""
    entry = re.search(r"(?<![a-z])s\d\d", heading.lower())
    words = re.findall(r"[a-z]+(?:20)?", heading.lower())
    for quantity, pattern in _QUANTITIES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return entry[0] if entry else "weight", quantity
    return None


def _curve(label: str, rows: list[dict[str, str]]) -> Curve:
    columns: Columns = defaultdict(dict)
    frequencies = np.empty(0)
    for heading in rows[0]:
        cells = (row.get(heading, "nan") for row in rows)
        values = np.array([float(x.replace(",", ".").replace("−", "-")) for x in cells])
        if _FREQUENCY.match(heading):
            unit = re.search(r"[kmgt]?hz", heading.lower())
            # No table ends below 1 kHz, so bare numbers that small are gigahertz.
            frequencies = values * (HERTZ[unit[0]] if unit else 1e9 if values.max() < 1e3 else 1)
        elif meaning := _meaning(heading):
            columns[meaning[0]][meaning[1]] = values
    names: list[str] = [name for name in ("s21", "s11") if name in columns]
    names = names or ["weight"]
    entries = {x: joined for x in names if (joined := _complex(columns[x])) is not None}
    if names[0] not in entries:
        raise InputError(
            f"it needs the real and imaginary part, or the magnitude and phase, of {names[0]}. "
            f"Its columns are {', '.join(rows[0])}."
        )
    return Curve.of(label, frequencies, entries)


def _complex(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    if {"real", "imag"} <= parts.keys():
        return parts["real"] + 1j * parts["imag"]
    size = 10 ** (parts["db"] / 20) if "db" in parts else parts.get("mag")
    angle = np.radians(parts["deg"]) if "deg" in parts else parts.get("rad")
    return None if size is None or angle is None else size * np.exp(1j * angle)
