"""Speed beside the latest release, which comes from the git history."""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count

from benchmarks.report import ROOT, table
from benchmarks.versions import LATEST, checked_out, environment_of

HEADS = ["Problem", "Version", "Objective", "QoS met"]
MEDIANS = {
    "batches": ("Batches", "ms for each design", 15),
    "many_users": ("More users", "Median ms", 15),
    "surfaces": ("Surfaces", "Median ms", 5),
    "own_terms": ("`structured` with a user's term", "Median ms", 3),
    "own_networks": ("Users' networks", "Median ms", 9),
}
"""For a group of one_version.py: its table's title, the heading of its times, and its rounds."""


class Figures(NamedTuple):
    """`times` has each call's median over the rounds, in milliseconds."""

    quality: list[float]
    times: np.ndarray


def _answer(worker: Any, question: str | None = None) -> Any:
    if question is not None:
        print(json.dumps(question), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _measured(group: str, rounds: int, *sources: Path) -> list[dict[str, Figures]]:
    """The cases and the versions take turns, because the speed of a shared machine drifts."""
    command = [sys.executable, "-P", str(ROOT / "benchmarks/one_version.py"), group]
    with ExitStack() as stack:
        workers = {}
        for source in sources:
            environment = environment_of(source)
            worker = Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment)
            workers[worker] = _answer(stack.enter_context(worker))
        times, all_cases = defaultdict(list), workers[worker]
        for _, case, worker in product(range(rounds), all_cases, workers):
            if case in workers[worker]:
                times[worker, case].append(_answer(worker, case))
    return [
        {case: Figures(x, np.median(times[worker, case], 0)) for case, x in cases.items()}
        for worker, cases in workers.items()
    ]


def _compared(versions: list[dict[str, Figures]], *percentiles: int) -> list[list[Any]]:
    """The speed-up is that of the last percentile."""
    rows: list[list[Any]] = []
    for case in versions[-1]:
        before = None
        for name, version in zip(("release", "now"), versions, strict=True):
            if case in version:
                (objective, met), times = version[case]
                figures = np.percentile(times, percentiles)
                gain = f"{before / figures[-1]:.2f}×" if before else ""
                rows.append([case, name, f"{objective:,.2f}", f"{met:.1%}", *figures, gain])
                before = figures[-1]
    return rows


def _tables(latest: Path) -> Iterator[str]:
    yield table(
        "Each of 100 test channels, on one core",
        [*HEADS, "Median ms", "99th pct", "Speed-up"],
        _compared(_measured("latency", 15, latest, ROOT), 50, 99),
    )
    for group, (title, heading, rounds) in MEDIANS.items():
        rows = _compared(_measured(group, rounds, latest, ROOT), 50)
        yield table(f"{title}, on one core", [*HEADS, heading, "Speed-up"], rows)
    then, now = (
        {case: 1e3 * np.median(x.times) for case, x in version.items()}
        for version in _measured("parts", 31, latest, ROOT)
    )
    yield table(
        "Parts of a solve, on one core",
        ["Part", "Release µs", "Now µs", "Speed-up"],
        [[x, then[x], now[x], f"{then[x] / now[x]:.2f}×"] for x in now],
    )
    yield table(
        f"Designs a second in PyTorch, on {cpu_count()} cores",
        ["Release", "Now"],
        [[1e3 / x["PyTorch"].times[0] for x in _measured("eager", 5, latest, ROOT)]],
    )


def against_release() -> str:
    with checked_out(LATEST) as latest:
        return "\n".join(_tables(latest))


if __name__ == "__main__":
    print(against_release())
