"""`structured` beside the releases, which come from the git history."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from joblib import cpu_count

from benchmarks.report import ROOT, table

FIRST, LATEST = "3755ae3", "72d595b"
ROUNDS = 3
"""The versions take turns, and each counts with its fastest: a shared machine only slows down."""
Figures = dict[str, np.ndarray]


def _measured(name: str, *sources: Path) -> list[Figures]:
    def once(source: Path) -> Any:
        command = [sys.executable, "-P", ROOT / "benchmarks/one_version.py", name]
        environment = {**os.environ, "PYTHONPATH": str(source)}
        return json.loads(subprocess.check_output(command, env=environment))  # type: ignore[arg-type]

    rounds = zip(*([once(source) for source in sources] for _ in range(ROUNDS)), strict=True)
    return [{case: np.min([x[case] for x in own], 0) for case in own[0]} for own in rounds]


def _compared(then: Figures, now: Figures) -> list[list[Any]]:
    """Each case has its objective, its QoS and then times. The speed-up is that of the last."""
    rows = []
    for case, x in now.items():
        if (y := then.get(case)) is not None:
            rows.append([case, "release", f"{y[0]:,.2f}", f"{y[1]:.1f}%", *y[2:], ""])
        gain = "" if y is None else f"{y[-1] / x[-1]:.2f}×"
        rows.append([case, "now", f"{x[0]:,.2f}", f"{x[1]:.1f}%", *x[2:], gain])
    return rows


def _tables(first: Path, latest: Path) -> list[str]:
    heads = ["Problem", "Version", "Objective", "QoS met"]
    latency, batches = (_compared(*_measured(x, latest, ROOT)) for x in ("latency", "batches"))
    then, now = _measured("parts", latest, ROOT)
    parts = [[x, 1e3 * then[x][0], 1e3 * now[x][0], f"{then[x][0] / now[x][0]:.2f}×"] for x in now]
    eager = [[1e3 / x["sinr"][0] for x in _measured("eager", first, latest, ROOT)]]
    return [
        table(
            "`structured` on each of 100 test channels, on one core",
            [*heads, "Median ms", "Mean", "99th pct", "Speed-up"],
            latency,
        ),
        table("Batches, on one core", [*heads, "ms for each design", "Speed-up"], batches),
        table("Parts of a solve, on one core", ["Part", "Release µs", "Now µs", "Speed-up"], parts),
        table(
            f"Designs a second in PyTorch, on {cpu_count()} cores",
            ["First release", "Latest release", "Now"],
            eager,
        ),
    ]


def against_release() -> str:
    if not find_spec("numba"):
        return "No comparison with the releases: they need `pip install numba`.\n"
    with TemporaryDirectory() as folder:
        for commit in (FIRST, LATEST):
            command = ["git", "archive", f"--prefix={commit}/", commit]
            if (archive := subprocess.run(command, cwd=ROOT, capture_output=True)).returncode:
                return f"No comparison with the releases: this copy lacks commit {commit}.\n"
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return "\n".join(_tables(Path(folder, FIRST), Path(folder, LATEST)))
