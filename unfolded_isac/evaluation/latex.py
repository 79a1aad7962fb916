"""Tables that fit one column of IEEEtran. They need only the package booktabs."""

import re
from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import NamedTuple

COLUMN_PT = 252
_SIZES_PT = (8, 7)
_GAPS_PT = (8, 6, 4)
_NAME_LETTERS, _HEADING_LETTERS = 22, 8
"""A longer name is broken into lines. So is a longer heading, if its cells are shorter."""
_WORDS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # They would belong to the `\\` before them.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "ξ": r"$\xi$",
    "η": r"$\eta$",
}
_WIDTHS = {
    " .,": 0.25,
    "ijlt/:;": 0.28,
    "frI()[]": 0.34,
    "acesz": 0.45,
    "0123456789bdghknopquvxy": 0.5,
    "ABCDEFGHJKLNOPQRSTUVXYZw_": 0.73,
    "m": 0.78,
    "±-": 0.9,
}
"""In Times, as a share of the size, and rounded up. Any other sign counts as 1."""


class _Column(NamedTuple):
    """Each cell is a list of lines. The heading is the first."""

    side: str
    cells: list[list[str]]

    @property
    def width(self) -> float:
        lines = (line for cell in self.cells for line in cell)
        return max((sum(map(_width_of, x)) for x in lines), default=0)


def _width_of(sign: str) -> float:
    return next((width for signs, width in _WIDTHS.items() if sign in signs), 1.0)


def _text(cell: str) -> str:
    text = " ".join(cell.split()).translate(str.maketrans(_WORDS))
    return re.sub(r"^-(?=\d)", "$-$", text).replace("--", "-{}-")


def _lines(text: str, letters: int) -> list[str]:
    return [x for line in text.splitlines() for x in wrap(line, letters, break_on_hyphens=False)]


def _column(side: str, heading: str, cells: list[list[str]]) -> _Column:
    words = (*(x[:_NAME_LETTERS] for x in heading.split()), *(x for cell in cells for x in cell))
    return _Column(side, [_lines(heading, max(_HEADING_LETTERS, *map(len, words))), *cells])


def _cell(lines: list[str], side: str, anchor: str) -> str:
    stacked = r" \\ ".join(map(_text, lines))
    if not lines[1:]:
        return stacked
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _fits(columns: Sequence[_Column], size: int, gap: int) -> bool:
    return size * sum(x.width for x in columns) + gap * (len(columns) - 1) <= COLUMN_PT


def _block(columns: Sequence[_Column]) -> list[str]:
    headings, *body = (
        " & ".join(_cell(x.cells[row], x.side, "t" if row else "b") for x in columns) + r" \\"
        for row in range(len(columns[0].cells))
    )
    opening = rf"\begin{{tabular}}{{@{{}}{''.join(x.side for x in columns)}@{{}}}}"
    return [opening, r"\toprule", headings, r"\midrule", *body, r"\bottomrule", r"\end{tabular}%"]


def _names(rows: Sequence[Mapping[str, str]], keys: list[str]) -> list[_Column]:
    """Several columns of names get shorter lines, until they leave room for a figure."""
    for letters in range(_NAME_LETTERS, _HEADING_LETTERS - 1, -1):
        columns = [_column("l", x, [_lines(row[x], letters) for row in rows]) for x in keys]
        if _SIZES_PT[-1] * sum(x.width for x in columns) < COLUMN_PT / 2:
            break
    return columns


def tabular(rows: Sequence[Mapping[str, str]], names: int = 1) -> str:
    """The keys are the headings. The first `names` columns are text, and the others numbers.

    It takes the largest text that fits. Columns that fit in none go to a second table below.
    """
    first = _names(rows, list(rows[0])[:names])
    figures = [_column("r", x, [[row[x]] for row in rows]) for x in list(rows[0])[names:]]
    styles = [(size, gap) for size in _SIZES_PT for gap in _GAPS_PT]
    size, gap = next((x for x in styles if _fits([*first, *figures], *x)), styles[-1])
    blocks = [[*first, *figures[:1]]]
    for column in figures[1:]:
        if not _fits([*blocks[-1], column], size, gap):
            blocks.append([*first])
        blocks[-1].append(column)
    lines = _block(blocks[0])
    if blocks[1:]:
        below = (line for x in blocks[1:] for line in (r"\\ \addlinespace", *_block(x)))
        lines = [r"\begin{tabular}{@{}l@{}}", *lines, *below, r"\end{tabular}%"]
    style = (
        rf"{{\fontsize{{{size}}}{{{size + 1}}}\selectfont\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}%"
    )
    return "\n".join([r"% Needs \usepackage{booktabs}.", style, *lines, "}%", ""])
