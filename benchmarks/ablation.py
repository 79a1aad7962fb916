"""python -m benchmarks.ablation: what each part of the structured solver adds, untrained."""

import warnings

from benchmarks.report import table
from benchmarks.scenarios import CASES
from unfolded_isac import Problem, Structured, solve
from unfolded_isac.solvers.layered import Plan

SHOWN = ("Default", "Power 0 dB", "12 users")


class NoJumps(Structured):
    def plan(self, problem: Problem, layer: int) -> Plan:
        return super().plan(problem, layer)._replace(searches=False)


def _without(*steps: str) -> Structured:
    solver = Structured()
    for name in steps:
        solver.log_steps.data[:, solver.step_names.index(name)] = -20
    return solver


def main() -> None:
    warnings.simplefilter("ignore")
    problems = {f"{x}, {y}": CASES[y].problem(x, 100) for x in ("sinr", "rate") for y in SHOWN}
    rows = [
        [name, *(solve(x, solver).history[:, -1].mean().item() for x in problems.values())]
        for name, solver in {
            "The whole solver": Structured(),
            "One start": Structured(num_starts=1),
            "No jumps": NoJumps(),
            "No momentum": _without("momentum"),
            "No soft barrier after the start": _without("softness"),
            "The starts alone": Structured(iterations=0),
        }.items()
    ]
    print(table("Mean objective on 100 test channels", ["Variant", *problems], rows))


if __name__ == "__main__":
    main()
