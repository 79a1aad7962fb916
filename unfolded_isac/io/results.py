"""The folder of an evaluation: its files appear together, and only when all are complete."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.io.atomic import InUse, locked, refuse_to_overwrite, scratch_folder

FORMAT = 1
PICTURES = (
    "convergence",
    "cdf",
    "beams",
    "subcarriers",
    "elements",
    "table",
    "range_profile",
    "pattern",
    "cut",
)
C_FILES = ("designer.h", "designer.o", "example.c", "Makefile")
FOR_A_PAPER = ("table.tex", "convergence.pdf", "cdf.pdf", "cut.pdf")
_UNFINISHED = ".unfinished-"


def read_results(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def as_mat(path: Path) -> None:
    """A .mat beside an .npz, with the same names and the same axes."""
    from scipy.io import savemat  # Slow to import.

    with np.load(path) as archive:
        savemat(path.with_suffix(".mat"), dict(archive), oned_as="column")


def export_mat(folder: Path) -> None:
    """A .mat beside each .npz and results.json."""
    from scipy.io import savemat

    for path in [folder / "problem.npz", *folder.glob("designs/*.npz")]:
        as_mat(path)
    savemat(folder / "results.mat", _for_matlab(read_results(folder)), long_field_names=True)


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {_matlab_name(name): _for_matlab(entry) for name, entry in value.items()}
    if isinstance(value, list) and any(isinstance(entry, dict | str) for entry in value):
        return np.array([_for_matlab(entry) for entry in value], dtype=object)
    if isinstance(value, str | bool):
        return value
    return np.array([] if value is None else value, dtype=float)


def _matlab_name(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (name if name[0].isalpha() else f"x{name}")[:63]


def _own_files(folder: Path, solvers: list[str]) -> list[Path]:
    """Every file that an evaluation of these solvers may write, results.json first."""
    names = ["results.json", "results.mat", "problem.npz", "problem.mat", *FOR_A_PAPER]
    names += [f"{picture}.png" for picture in PICTURES]
    names += [
        f"designs/{Path(x).name}.{suffix}"
        for x in solvers
        for suffix in ("npz", "mat", "csv", "feeds.csv")
    ]
    names += [f"designs/{Path(x).name}/{file}" for x in solvers for file in C_FILES]
    return [folder / name for name in names]


@contextmanager
def staged(folder: Path, solvers: list[str], overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write in. Its files move into `folder` only once all are complete."""
    if not overwrite:
        refuse_to_overwrite(_own_files(folder, solvers))
    if folder.parent.name == "runs":  # Without an output_dir, every run has a new folder.
        for other in list(folder.parent.glob(f"evaluate-*/{_UNFINISHED}*")):
            with suppress(InUse, OSError), locked(other.parent):
                shutil.rmtree(other)
    with scratch_folder(folder, _UNFINISHED) as stage:
        (stage / "designs").mkdir()
        yield stage
        earlier = []
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = list(read_results(folder)["solvers"])
        if not overwrite:  # Another run may have finished here meanwhile.
            refuse_to_overwrite(_own_files(folder, solvers))
        for path in _own_files(folder, earlier):
            path.unlink(missing_ok=True)
        for path in (x for x in reversed(_own_files(stage, solvers)) if x.exists()):
            (target := folder / path.relative_to(stage)).parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
