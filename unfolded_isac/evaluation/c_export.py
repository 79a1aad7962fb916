"""A solver as a C library: what can be exported, and its files."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from unfolded_isac.backend import machine_code, obstacle
from unfolded_isac.common.errors import InputError
from unfolded_isac.io.atomic import replacing
from unfolded_isac.io.results import C_FILES
from unfolded_isac.networks.black_box import as_solver
from unfolded_isac.problem.problem import Problem, checked_problem, without_truth
from unfolded_isac.solvers.base import Solver

_TARGET = r"(x86_64|aarch64|arm64)(-[\w.]+){0,2}-(linux|none|darwin|macos|windows|freebsd)[\w.-]*"


def export_c(
    solver: nn.Module,
    problem: Problem,
    folder: str | Path,
    target: str | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a C library that designs as `solve` does, for channels of this scenario.

    It needs only the C library and libm. A warning names each step of `solve` that it lacks.

    Args:
        solver: `Structured`, a `MultiStart`, or any `Unrolled` that compiles.
        problem: It fixes the sizes, the antenna and the objective. The channels and the power are
            inputs of the library.
        folder: It gets designer.h, designer.o, example.c and a Makefile.
        target: An LLVM triple, such as `aarch64-linux-gnu`. By default, this kind of machine. Code
            for x86-64 runs on any processor with AVX2.
        overwrite: Whether those files may be replaced.
    """
    folder = Path(folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"export_c: {folder} is a file. Name a folder.")
    for path in (folder / x for x in C_FILES if not overwrite and (folder / x).exists()):
        raise InputError(f"{path} already exists. Choose another folder, or set overwrite=True.")
    check_problem(checked_problem(problem), target)
    write_files(c_files(as_solver(solver), problem, target), folder)


def check_problem(problem: Problem, target: str | None) -> None:
    """Refuse what no solver's library can do."""
    if target is not None and not (isinstance(target, str) and re.fullmatch(_TARGET, target)):
        raise InputError(
            "export_c: the target must be the LLVM triple of a 64-bit x86 or ARM system, such as "
            f"aarch64-linux-gnu, and not {target!r}."
        )
    objective, more = problem.objective, "has no input for"
    for is_set, cause in (
        (problem.gains.dtype != torch.cfloat, "is in single precision, and not precision=double"),
        (objective.needs_search, f"has one search, and {objective.needs_search} needs several"),
        (objective.terms, "has no place for objective.terms"),
        (objective.position_weight, f"{more} the positions of objective.position_weight"),
        (problem.clutter is not None, f"{more} the channels of the radar's clutter"),
        (problem.held is not None, f"{more} settings that are held"),
    ):
        if is_set:
            raise InputError(f"export_c: a C library {cause}.")


def c_files(solver: Solver, problem: Problem, target: str | None) -> dict[str, bytes]:
    problem = without_truth(problem)
    solver.check(known := solver.assumed(problem))
    if cause := obstacle(problem, solver):
        raise InputError(f"export_c takes only a solver that compiles, and {cause}.")
    if known.is_robust and known.estimate_error is not None:
        raise InputError(
            "export_c: a C library has no input for the error of the pilots' estimate. Set "
            "errors.aware=false."
        )
    return machine_code(solver, replace(problem, estimate_error=None), target)


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, contents in files.items():
        with replacing(folder / name) as path:
            path.write_bytes(contents)
