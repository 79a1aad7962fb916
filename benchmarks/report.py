"""What the benchmarks share: their problems, and their tables."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from unfolded_isac import Objective, Problem, System, make_channels, make_problem

ROOT = Path(__file__).parents[1]


def problem_of(count: int, objective: str | Objective = "sinr", /, **settings: Any) -> Problem:
    """Test channels of the default scenario, but for a `split`, parts and settings of `System`."""
    parts = {x: settings.pop(x) for x in ("hardware", "feed", "errors", "radar") if x in settings}
    objective = Objective(utility=objective) if isinstance(objective, str) else objective
    split = settings.pop("split", "test")
    channels = make_channels(System(**settings), count=count, split=split, radar=parts.get("radar"))
    return make_problem(channels, objective, **parts)


def trained(folder: Path, *settings: str) -> float:
    """The seconds of the whole command train.py, on one core."""
    command = [sys.executable, str(ROOT / "train.py"), *settings, f"output_dir={folder}"]
    start, environment = time.perf_counter(), {**os.environ, "OMP_NUM_THREADS": "1"}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def table(title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Markdown, with three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"

    cells = [[cell(value) for value in row] for row in rows]
    return f"### {title}\n\n{tabulate(cells, headers, 'github', disable_numparse=True)}\n"
