"""Tables for a paper. They need only the package booktabs."""

import re
from collections.abc import Mapping, Sequence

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
}


def _text(cell: str) -> str:
    text = " ".join(cell.split()).translate(str.maketrans(_WORDS))
    return re.sub(r"^-(?=\d)", "$-$", text).replace("--", "-{}-")


def _heading(heading: str, side: str) -> str:
    lines = [_text(line) for line in heading.replace("-\n", "").splitlines() if line]
    stacked = r" \\ ".join(lines)
    return (
        rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"
        if lines[1:]
        else stacked
    )


def tabular(rows: Sequence[Mapping[str, str]], names: int = 1) -> str:
    """The keys are the headings. The first `names` columns are text, and the others numbers."""
    sides = "l" * names + "r" * (len(rows[0]) - names)
    lines = [list(map(_heading, rows[0], sides)), *(list(map(_text, x.values())) for x in rows)]
    headings, *body = (" & ".join(cells) + r" \\" for cells in lines)
    parts = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", headings, r"\midrule", *body]
    return "\n".join(
        [r"% Needs \usepackage{booktabs}.", *parts, r"\bottomrule", r"\end{tabular}", ""]
    )
