"""One channel's latency beside that of the latest release, which comes from the git history."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import ROOT, table

COMMIT = "72d595b"
ROUNDS = 3
"""The two take turns, and each counts with its fastest round: a shared machine only slows down."""


def _measured(source: Path) -> dict[str, list[float]]:
    script, environment = (
        ROOT / "benchmarks/one_channel.py",
        {**os.environ, "PYTHONPATH": str(source)},
    )
    return dict(
        json.loads(subprocess.check_output([sys.executable, "-P", script], env=environment))
    )


def against_release() -> str:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return f"No comparison with the release: this copy lacks commit {COMMIT}.\n"
    if not find_spec("numba"):
        return "No comparison with the release: it needs `pip install numba`.\n"
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        rounds = [(_measured(Path(folder)), _measured(ROOT)) for _ in range(ROUNDS)]
    rows = []
    for case in rounds[0][0]:
        then, now = np.min([[x[case] for x in pair] for pair in rounds], 0)
        for version, x in (("release", then), ("now", now)):
            rows.append([case, version, f"{x[0]:.2f}", f"{x[1]:.0f}%", *x[2:], then[4] / x[4]])
    headers = [
        "Problem",
        "Version",
        "Objective",
        "QoS met",
        "Median ms",
        "Mean",
        "99th pct",
        "Speed-up",
    ]
    return table("`structured` on each of 100 test channels, on one core", headers, rows)
