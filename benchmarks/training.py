"""python -m benchmarks.training: an update and the whole command, compiled and in PyTorch."""

import json
import re
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, check_output
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from joblib import cpu_count

from benchmarks.report import ROOT, table
from benchmarks.versions import FASTEST_IN_PYTORCH, LATEST, checked_out, environment_of

TURNS, COMMANDS = 9, 3
MOMENTUM = "model.kind=my_networks.Momentum"
NETWORKS = {
    "The paper's": (),
    "Momentum": (MOMENTUM,),
    "Momentum, with a term": (MOMENTUM, "objective.terms=[{kind:my_antenna.QuietSpot}]"),
    "GRU": ("model.kind=own_parts.Recurrent",),
    "LSTM": ("model.kind=own_parts.Recurrent", "model.cell=LSTMCell"),
    "Attention": ("model.kind=own_parts.Attentive",),
}
Run = tuple[Path, tuple[str, ...]]
"""The folder of a version, and the settings of its train.py."""


def _update_ms(*runs: Run) -> list[float]:
    """The runs take turns of a few updates, because the speed of a shared machine drifts."""
    script = [sys.executable, "-P", str(ROOT / "benchmarks/one_training.py")]
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory())
        times: dict[Any, list[float]] = {}
        for number, (source, settings) in enumerate(runs):
            command = [*script, f"output_dir={folder}/{number}", *settings]
            pipes: Any = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL, "text": True}
            worker: Any = Popen(command, cwd=source, env=environment_of(source), **pipes)
            stack.enter_context(worker).stdout.readline()  # The first turn compiles.
            times[worker] = []
        for _ in range(TURNS):
            for worker, found in times.items():
                print(file=worker.stdin, flush=True)
                found += json.loads(worker.stdout.readline())
        for worker in times:
            worker.kill()
    return [float(np.median(x)) for x in times.values()]


def updates(latest: Path, fastest: Path) -> str:
    """An update includes its channels and its log."""
    rows = []
    for name, settings in NETWORKS.items():
        eager = (ROOT, (*settings, "backend=torch"))
        before, pytorch, now = _update_ms((latest, settings), eager, (ROOT, settings))
        rows.append([name, before, pytorch, now, f"{before / now:.2f}×", f"{pytorch / now:.2f}×"])
    headers = ["Network", "Release ms", "PyTorch ms", "Compiled ms", "Of release", "Of PyTorch"]
    then, now = _update_ms((fastest, ()), (ROOT, ("backend=torch",)))
    return table(f"One update of train.py, on {cpu_count()} cores", headers, rows) + table(
        "One update of the paper's network in PyTorch",
        [f"{FASTEST_IN_PYTORCH} ms", "Now ms", "Speed-up"],
        [[then, now, f"{then / now:.2f}×"]],
    )


def _command(source: Path, settings: tuple[str, ...]) -> tuple[float, float]:
    """The seconds of train.py, and the best validation objective."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "train.py", *settings, f"output_dir={folder}/run"]
        start, environment = time.perf_counter(), environment_of(source)
        said = check_output(command, cwd=source, env=environment, stderr=DEVNULL, text=True)
        return time.perf_counter() - start, float(re.findall(r"objective ([\d.]+),", said)[0])


def commands(latest: Path) -> str:
    """The runs take turns. Each has compiled code on disk."""
    runs: dict[tuple[str, str], Run] = {}
    for name in ("The paper's", "Momentum"):
        runs[name, "release"] = (latest, NETWORKS[name])
        runs[name, "PyTorch"] = (ROOT, (*NETWORKS[name], "backend=torch"))
        runs[name, "compiled"] = (ROOT, NETWORKS[name])
    rounds = [[_command(*x) for x in runs.values()] for _ in range(COMMANDS)]
    rows = [[*x, y[0], f"{y[1]:.1f}"] for x, y in zip(runs, np.median(rounds, 0), strict=True)]
    headers = ["Network", "Version", "Command, s", "Validation objective"]
    return table(f"train.py with its defaults, on {cpu_count()} cores", headers, rows)


def training() -> str:
    with checked_out(LATEST) as latest, checked_out(FASTEST_IN_PYTORCH) as fastest:
        return "\n".join([updates(latest, fastest), commands(latest)])


if __name__ == "__main__":
    print(training())
