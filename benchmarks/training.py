"""Training, and a user's network: compiled, in PyTorch, and in the latest release."""

import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib import cpu_count

import unfolded_isac as isac
from benchmarks.report import ROOT, problem_of, table
from benchmarks.speed import warm_seconds
from examples.my_networks import Momentum
from unfolded_isac.common.operations import threads

ROUNDS, UPDATES = 3, 175
OWN = "model.kind=examples.my_networks.Momentum"


def _run(source: Path, *settings: str) -> tuple[float, float]:
    """The seconds of train.py, and the best validation objective."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "train.py", *settings, f"output_dir={folder}/run"]
        start, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": str(source)}
        said = subprocess.check_output(
            command, cwd=source, env=environment, stderr=subprocess.DEVNULL, text=True
        )
        return time.perf_counter() - start, float(re.findall(r"objective ([\d.]+),", said)[0])


def _figures(source: Path, *settings: str) -> list[float]:
    """An update's time is the difference of two runs, so it includes its channels and its log."""
    whole, objective = _run(source, *settings)
    short = _run(source, *settings, "training.updates=7", "training.validate_every=1")[0]
    return [1e3 * (whole - short) / (UPDATES - 7), whole, objective]


def training(latest: Path) -> str:
    """The runs take turns. Each has compiled code on disk."""
    runs: dict[tuple[str, str], tuple[Path, tuple[str, ...]]] = {
        ("The paper's", "release"): (latest, ()),
        ("The paper's", "PyTorch"): (ROOT, ("backend=torch",)),
        ("The paper's", "compiled"): (ROOT, ()),
        ("Momentum", "PyTorch"): (ROOT, (OWN, "backend=torch")),
        ("Momentum", "compiled"): (ROOT, (OWN,)),
    }
    for source, settings in runs.values():
        _run(source, *settings, "training.updates=1")
    rounds = [[_figures(x, *y) for x, y in runs.values()] for _ in range(ROUNDS)]
    rows = [[*x, *y[:2], f"{y[2]:.1f}"] for x, y in zip(runs, np.median(rounds, 0), strict=True)]
    headers = ["Network", "Version", "Update, ms", "Command, s", "Validation objective"]
    return table(f"train.py with its defaults, on {cpu_count()} cores", headers, rows)


def own_design() -> str:
    network, problem = Momentum(), problem_of(1)
    with threads(1):
        prepared = isac.prepare(network, problem, "compiled")
        calls = partial(isac.solve, problem, network, "torch"), partial(prepared, problem)
        eager, compiled = np.median(
            [[np.median(warm_seconds(x, 0.3)) for x in calls] for _ in range(9)], 0
        )
    row = [1e3 * eager, 1e3 * compiled, f"{eager / compiled:.0f}×"]
    return table(
        "One design by Momentum, on one core", ["PyTorch ms", "Prepared ms", "Speed-up"], [row]
    )
