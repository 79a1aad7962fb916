"""python -m benchmarks.coupling FIGURE.png: what coupling costs, and `structured` against Adam."""

import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import ROOT, table

LENGTH = 4.5
"""Of a microstrip, in wavelengths: that of the paper's array."""
SPACINGS = (0.5, 0.375, 0.3, 0.25, 0.2)


def at_spacing(spacing: float, utility: str, feed: isac.Antenna, count: int) -> isac.Problem:
    system = isac.System(spacing=spacing, elements_per_microstrip=int(LENGTH / spacing + 1.001))
    channels = isac.make_channels(system, count=count, model=isac.NearField(pattern="dipole"))
    objective = isac.Objective(utility=utility)
    return isac.make_problem(channels, objective, hardware=isac.Varactor(), feed=feed)


def wires(utility: str) -> isac.Problem:
    feed = isac.MultiportFeed(str(ROOT / "examples/wires/array.s10p"), (1, 2))
    channels = isac.load_channels(ROOT / "examples/wires/channels.npz", feed.system())
    objective = isac.Objective(utility=utility)
    return isac.make_problem(channels, objective, hardware=isac.Diode(), feed=feed)


def designed(problem: isac.Problem, solver: str = "structured") -> isac.Design:
    return isac.solve(problem, isac.load_model(solver, problem)).design


def against_spacing(path: Path) -> str:
    labels = ("The loaded line claims", "Its design really gives", "Designed for the coupling")
    figure, rows = Figure(figsize=(8, 3), layout="constrained"), []
    for utility, axes in zip(("sinr", "rate"), figure.subplots(1, 2), strict=True):
        means = []
        for spacing in SPACINGS:
            line, real = (
                at_spacing(spacing, utility, feed, 48)
                for feed in (isac.LoadedFeed(), isac.CoupledFeed())
            )
            blind = designed(line)
            pairs = (line, blind), (real, blind), (real, designed(real))
            scores = [isac.score(*pair) for pair in pairs]
            means.append([x.objective.mean().item() for x in scores])
            served = " / ".join(f"{x.feasible.float().mean():.0%}" for x in scores)
            rows.append([utility, str(spacing), *means[-1], served])
        axes.plot(SPACINGS, means, marker="o", label=labels)
        axes.set(xlabel="Spacing, in wavelengths", ylabel=f"Objective, {utility}")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=130)
    return table("48 test channels", ["Utility", "Spacing", *labels, "QoS met"], rows)


def against_adam() -> str:
    rows = []
    for utility in ("sinr", "rate"):
        for name, problem in (
            ("Coupled, λ/2", at_spacing(0.5, utility, isac.CoupledFeed(), 4)),
            ("examples/wires", wires(utility)),
        ):
            design = designed(problem)
            ours = isac.score(problem, design).objective.mean().item()
            adam = adam_objective(problem, 600, 2, design).mean().item()
            rows.append([name, utility, ours, adam, f"{ours / adam:.1%}"])
    return table("Mean objective", ["Antenna", "Utility", "structured", "Adam", "Share"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(against_spacing(Path(sys.argv[1])), flush=True)
    print(against_adam())
