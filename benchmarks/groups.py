"""python -m benchmarks.groups: `structured` with shared bias lines, against Adam."""

import warnings
from collections.abc import Iterator

import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.report import ROOT, problem_of, table
from benchmarks.surface import surface

CHANNELS = 16
WIRES = ROOT / "examples/wires"


def _columns(ports: list[int], side: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(x for x in ports if x % side == n) for n in range(side))


def problems(utility: str) -> Iterator[tuple[str, isac.Problem]]:
    feed = isac.MultiportFeed(str(WIRES / "array.s10p"), (1, 2), patterns=str(WIRES / "patterns"))
    system, model = isac.System(num_users=2, power_db=20), isac.NearField(polarisation="y")
    channels = feed.channels(system, count=CHANNELS, model=model)
    diode = isac.Diode(curve=str(WIRES / "diode.csv"), groups=((3, 7), (4, 8), (5, 9), (6, 10)))
    objective = isac.Objective(utility=utility)
    yield (
        "The wire array, by columns",
        isac.make_problem(channels, objective, hardware=diode, feed=feed),
    )
    ports = surface(6, 4, 0.5, 1, utility, isac.Diode()).feed.element_numbers(system)
    diode = isac.Diode(groups=_columns(ports, 6))
    yield "A surface of 6 × 6, by columns", surface(6, 4, 0.5, CHANNELS, utility, diode)
    varactor = isac.Varactor(groups=_columns(list(range(1, 51)), 10))
    parts = {"hardware": varactor, "feed": isac.LoadedFeed(), "power_db": 20}
    yield "The loaded line, across its microstrips", problem_of(CHANNELS, utility, **parts)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rows = []
    for utility in ("rate", "sinr"):
        for name, problem in problems(utility):
            found = isac.solve(problem, isac.load_model("structured", problem))
            ours = found.history[:, -1].mean().item()
            adam = adam_objective(problem, 500, answer=found.design).mean().item()
            rows.append([name, utility, ours, adam, f"{1 - ours / adam:.1%}"])
    headers = ["Groups", "Utility", "structured", "Adam", "Gap"]
    print(table(f"Mean objective on {CHANNELS} channels", headers, rows))
