"""One channel's latency beside that of version 0.1.0, which comes from the git history."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import ROOT, table

COMMIT = "3755ae3"
ROUNDS = 5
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
        return f"No comparison with version 0.1.0: this copy lacks commit {COMMIT}.\n"
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        rounds = [(_measured(Path(folder)), _measured(ROOT)) for _ in range(ROUNDS)]
    rows = []
    for utility in ("sinr", "rate"):
        then, now = np.min([[x[utility] for x in pair] for pair in rounds], 0)
        for version, x in (("0.1.0", then), ("now", now)):
            rows.append([utility, version, f"{x[0]:.2f}", f"{x[1]:.0f}%", *x[2:], then[2] / x[2]])
    headers = [
        "Utility",
        "Version",
        "Objective",
        "QoS met",
        "Median ms",
        "Mean",
        "99th pct",
        "Speed-up",
    ]
    return table("`structured` on each of 100 test channels, on one core", headers, rows)
