"""python -m benchmarks.ablation: what each part of the structured solver adds, untrained."""

import warnings

from benchmarks.report import table
from benchmarks.scenarios import CASES
from unfolded_isac import Structured, solve
from unfolded_isac.structured.steps import Steps

SHOWN = ("Default", "Power 0 dB", "12 users")


def _with(step: str, logarithm: float) -> Structured:
    solver = Structured()
    solver.log_steps.data[:, Steps._fields.index(step)] = logarithm
    return solver


def main() -> None:
    warnings.simplefilter("ignore")
    problems = {f"{x}, {y}": CASES[y].problem(x, 100) for x in ("sinr", "rate") for y in SHOWN}
    rows = [
        [name, *(solve(x, solver).history[:, -1].mean().item() for x in problems.values())]
        for name, solver in {
            "The whole solver": Structured(),
            "One start": Structured(num_starts=1),
            "No jumps": _with("jump_curvature", 20),
            "No momentum": _with("momentum", -20),
            "No soft barrier after the start": _with("softness", -20),
            "The starts alone": Structured(iterations=0),
        }.items()
    ]
    print(table("Mean objective on 100 test channels", ["Variant", *problems], rows))


if __name__ == "__main__":
    main()
