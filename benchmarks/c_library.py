"""python -m benchmarks.c_library: the exported C library, against `solve`."""

import shutil
import subprocess
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

import unfolded_isac as isac
from benchmarks.ofdm import urban
from benchmarks.report import problem_of, table
from examples.my_networks import Momentum
from unfolded_isac.common.operations import threads

TURNS = 5
TIMER = r"""
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "designer.h"
static float in[DESIGNER_GAINS_FLOATS + DESIGNER_REFLECTION_FLOATS];
static float parameters[DESIGNER_PARAMETERS_FLOATS + 1], precoder[DESIGNER_PRECODER_FLOATS];
int main(void) {
    void *workspace = malloc(DESIGNER_WORKSPACE_BYTES);
    FILE *file = fopen("channels.bin", "rb");
    designer_init(workspace, DESIGNER_POWER);
    while (fread(in, sizeof in, 1, file)) {
        struct timespec before, after;
        float objective;
        clock_gettime(CLOCK_MONOTONIC, &before);
        if (designer_solve(workspace, in, in + DESIGNER_GAINS_FLOATS, parameters, precoder,
                           &objective)) return 1;
        clock_gettime(CLOCK_MONOTONIC, &after);
        double seconds = after.tv_sec - before.tv_sec + 1e-9 * (after.tv_nsec - before.tv_nsec);
        printf("%.9g %.9g %d\n", objective, seconds, DESIGNER_WORKSPACE_BYTES);
    }
}
"""


def write_channels(problem: isac.Problem, path: Path) -> None:
    """As the exported example reads them."""
    both = torch.cat([problem.gains.flatten(1), problem.reflection.flatten(1)], 1)
    both.numpy(force=True).tofile(path)


def _in_python(design: Any, rows: list[isac.Problem]) -> np.ndarray:
    found = []
    for row in rows:
        start = time.perf_counter()
        solution = design(row)
        found.append([time.perf_counter() - start, solution.history[0, -1].item()])
    return np.array(found)[:, ::-1]


def _row(solver: Any, problem: isac.Problem) -> list[Any]:
    """The two take turns, and each channel counts with its best time."""
    design, rows = isac.prepare(solver, problem), [problem[x] for x in range(len(problem))]
    with TemporaryDirectory() as name, threads(1):
        isac.export_c(solver, problem, folder := Path(name))
        write_channels(problem, folder / "channels.bin")
        (folder / "timer.c").write_text(TIMER)
        subprocess.run(["cc", "-O2", "timer.c", "designer.o", "-lm"], cwd=folder, check=True)
        turns = [
            (
                subprocess.check_output(["./a.out"], cwd=folder).splitlines(),
                _in_python(design, rows),
            )
            for _ in range(TURNS)
        ]
        size = (folder / "designer.o").stat().st_size
    c, python = np.min([np.loadtxt(x) for x, _ in turns], 0), np.min([x for _, x in turns], 0)
    share, ms = c[:, 0].mean() / python[:, 0].mean(), 1e3 * float(np.median(c[:, 1]))
    ratio = np.median(c[:, 1]) / np.median(python[:, 1])
    return [f"{share:.2%}", ms, f"{ratio:.2f}×", round(size / 1e3), round(c[0, 2] / 1e3)]


def against_python() -> str:
    if not shutil.which("cc"):
        return "The C library was not measured, since there is no C compiler.\n"
    default, varactor = problem_of(100), isac.Varactor()
    cases = {
        "structured": ("structured", default),
        "gauss_newton": ("gauss_newton", default),
        "gauss_newton, four starts": (isac.MultiStart(isac.load_model("gauss_newton"), 4), default),
        "The paper's network": ("unfolded", default),
        "Momentum, untrained": (Momentum(10), default),
        "structured, loaded line": (
            "structured",
            problem_of(100, "rate", hardware=varactor, feed=isac.LoadedFeed()),
        ),
        "structured, coupled": (
            "structured",
            problem_of(100, "rate", hardware=varactor, feed=isac.CoupledFeed()),
        ),
        "structured, 3,168 subcarriers": ("structured", urban(3168, 48, 30, 8)),
    }
    rows = [
        [name, *_row(isac.load_model(x, problem) if isinstance(x, str) else x, problem)]
        for name, (x, problem) in cases.items()
    ]
    headers = ["Solver", "Objective, of solve", "ms", "Of Python", "Code, kB", "Workspace, kB"]
    return table("The C library, on one core", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(against_python())
