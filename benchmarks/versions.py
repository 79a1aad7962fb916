"""Earlier versions of the package, which come from the git history."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import run
from tempfile import TemporaryDirectory

from benchmarks.report import ROOT

LATEST = "f851bb5"
FASTEST_IN_PYTORCH = "2dd6bc0"
"""The earlier version with the fastest update in PyTorch."""


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    archive = run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"The benchmarks need commit {commit}: use a clone with its history.")
    with TemporaryDirectory() as folder:
        run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def environment_of(source: Path) -> dict[str, str]:
    """It imports that version of the package, and today's networks and terms."""
    folders = (source, ROOT / "benchmarks", ROOT / "examples")
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders))}
