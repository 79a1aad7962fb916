"""python -m benchmarks.ofdm FIGURE: subbands on 3GPP's urban microcell, against Adam.

`make bench` runs `cost`.
"""

import math
import sys
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import table
from benchmarks.scaling import run_command
from benchmarks.speed import warm_seconds
from unfolded_isac.common.operations import threads
from unfolded_isac.evaluation.plots.style import drawing

BAND_HZ, SMALL_GRID, LARGE_GRID, SUBBANDS = 400e6, 264, 3168, 66
SIZES = (1, 2, 4, 8, 12, 24, 44, 88, 264)
WHOLE_LINK = "evaluate.py experiment=nr_400mhz throughput=true"
POWERS_DB = (10, 30)
"""Each subcarrier gets as much as one of the default scenario's 11 gets at these powers."""


def urban(
    subcarriers: int, size: int, power_db: float, count: int, split: str = "test"
) -> isac.Problem:
    more_db = 10 * math.log10(subcarriers / isac.System.num_subcarriers)
    system = isac.System(
        num_subcarriers=subcarriers,
        bandwidth_hz=BAND_HZ,
        power_db=power_db + more_db,
        subband_size=size,
    )
    channels = isac.make_channels(system, count=count, split=split, model=isac.Umi())
    return isac.make_problem(channels, isac.Objective(utility="rate"))


def _design(problem: isac.Problem) -> isac.Design:
    return isac.solve(problem, isac.load_model("structured", problem)).design


def against_adam(count: int = 8) -> str:
    rows = []
    for power_db, size in product(POWERS_DB, (4, 24, SMALL_GRID)):
        design = _design(problem := urban(SMALL_GRID, size, power_db, count))
        ours = isac.score(problem, design).objective.mean().item()
        adam = adam_objective(problem, 800, 1, design).mean().item()
        means = (f"{x / SMALL_GRID:.2f}" for x in (ours, adam))
        rows.append([f"{power_db} dB", SMALL_GRID // size, *means, f"{1 - ours / adam:.1%}"])
    headers = ["Power", "Subbands", "structured", "Adam", "Gap"]
    return table(f"Objective for each subcarrier, on {count} test channels", headers, rows)


def _from_centres(problem: isac.Problem) -> isac.Design:
    """The design that sees only the centre of each subband, and takes that for all of it."""
    system = problem.system
    size, count = system.subband_size, system.num_subcarriers // system.subband_size
    centres = slice(size // 2, None, size)
    coarse = replace(
        problem,
        system=replace(
            system,
            num_subcarriers=count,
            subband_size=1,
            power_db=system.power_db - 10 * math.log10(size),
        ),
        **{x: getattr(problem, x)[:, centres] for x in ("gains", "reflection")},
        **{x: getattr(problem, x)[centres] for x in ("waveguide", "frequencies")},
    )
    design = _design(coarse)
    return isac.Design(design.parameters, design.precoder.repeat_interleave(size, 1))


def by_size(figure: Path, count: int = 100) -> str:
    rows: list[list[Any]] = [[size] for size in SIZES]
    with drawing(6.4, 3.0, figure) as canvas:
        for axis, power_db in zip(canvas.subplots(1, 2), POWERS_DB, strict=True):
            problems = [urban(SMALL_GRID, size, power_db, count) for size in SIZES]
            for label, designer, marker in (
                ("Designed for the subbands", _design, "o"),
                ("Designed for their centres", _from_centres, "s"),
            ):
                points = (isac.Point.at(x, designer(x)).scaled() for x in problems)
                rates = [
                    isac.score(x.problem, x.design).spectral_efficiency.mean().item()
                    for x in points
                ]
                axis.semilogx(SIZES, rates, marker=marker, label=label)
                for row, rate in zip(rows, rates, strict=True):
                    row.append(f"{rate:.2f}")
            axis.set_xticks((1, 4, 24, 264), ("1", "4", "24", "264"))
            axis.set(
                xlabel="Subcarriers in a subband",
                ylabel="Spectral efficiency (bit/s/Hz)",
                ylim=(0, None),
                title=f"{power_db} dB",
            )
        axis.legend(loc="lower left")
    headers = ["Size", *(f"{x} dB, {y}" for x in POWERS_DB for y in ("subbands", "centres"))]
    return table(f"Spectral efficiency on {count} test channels", headers, rows)


def cost(count: int = 8) -> str:
    """The two grids take turns."""
    rows = []
    problems = [urban(x, x // SUBBANDS, 30, count) for x in (SMALL_GRID, LARGE_GRID)]
    for name in ("structured", "gauss_newton", "unfolded"):
        model = isac.load_model(name, problems[0])
        with threads(1):
            times = [
                [warm_seconds(partial(isac.solve, x[row], model), 0).min() for x in problems]
                for row in range(count)
            ]
        small, large = 1e3 * np.median(times, 0)
        rows.append([name, float(small), float(large), f"{large / small:.1f}×"])
    headers = ["Solver", f"{SMALL_GRID} subcarriers, ms", f"{LARGE_GRID:,}, ms", "Ratio"]
    seconds, mebibytes = run_command(WHOLE_LINK)
    whole = f"`{WHOLE_LINK}`: {seconds:.0f} s, and {mebibytes:,.0f} MiB.\n"
    return table(f"One design with {SUBBANDS} subbands, on one core", headers, rows) + "\n" + whole


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(by_size(Path(sys.argv[1])), flush=True)
    print(against_adam())
