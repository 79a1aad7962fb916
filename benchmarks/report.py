"""What the benchmarks share: their problems, and their tables."""

from collections.abc import Sequence
from typing import Any

from tabulate import tabulate

from unfolded_isac import Objective, Problem, System, make_channels, make_problem


def problem_of(count: int, utility: str = "sinr", /, **system: Any) -> Problem:
    """Test channels of the default scenario, but for the given sizes."""
    return make_problem(make_channels(System(**system), count=count), Objective(utility=utility))


def table(title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Markdown, with three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"

    cells = [[cell(value) for value in row] for row in rows]
    return f"### {title}\n\n{tabulate(cells, headers, 'github', disable_numparse=True)}\n"
