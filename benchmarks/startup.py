"""python -m benchmarks.startup: how long a user waits for a command, with compiled code on disk."""

import subprocess
import sys
import time
from tempfile import TemporaryDirectory

from benchmarks.report import ROOT, table

ROUNDS = 3
"""The commands take turns, and each counts with its fastest round."""
_ONE = "evaluate.py solvers=[structured]"
_SWEEP = f"{_ONE} --multirun system.power_db=" + ",".join(f"{x}.{{round}}1" for x in range(10))
COMMANDS = {
    "`import torch`": ("-c", None),
    "One solver, a new power, no pictures": (
        f"{_ONE} pictures.enabled=false system.power_db=12.{{round}}",
        0,
    ),
    "A sweep of ten powers, no pictures": (f"{_SWEEP} pictures.enabled=false", 1),
    "The same sweep, with pictures": (_SWEEP, 1),
}
"""Each with the place of the command that it is compared with."""


def _seconds(command: str) -> float:
    with TemporaryDirectory() as folder:
        arguments = [*command.split(), f"output_dir={folder}"]
        if command.startswith("-c"):
            arguments = ["-c", "import torch"]
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, check=True)
        return time.perf_counter() - start


def startup() -> str:
    _seconds("evaluate.py")
    rounds = [[_seconds(x.format(round=n)) for x, _ in COMMANDS.values()] for n in range(ROUNDS)]
    seconds, names = [min(each) for each in zip(*rounds, strict=True)], list(COMMANDS)
    rows = [
        [name, own, *(("", "") if base is None else (f"{own / seconds[base]:.2f}×", names[base]))]
        for own, (name, (_, base)) in zip(seconds, COMMANDS.items(), strict=True)
    ]
    return table("Waiting for a command", ["Command", "Seconds", "Ratio", "Over"], rows)


if __name__ == "__main__":
    print(startup())
