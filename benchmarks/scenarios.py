"""python -m benchmarks.scenarios: how near the best `structured` is, far from the default too."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from benchmarks.report import table
from unfolded_isac import (
    LineSearch,
    Objective,
    Problem,
    Reference,
    Solver,
    Structured,
    System,
    load_model,
    make_channels,
    make_problem,
    solve,
)

CHANNELS = 24
PAPER = ("unfolded", "classical", "mrt", "zf")


@dataclass(frozen=True)
class Case:
    """`is_outside` marks a case with a setting outside the range that `structured` trains on."""

    system: dict[str, Any] = field(default_factory=dict)
    objective: dict[str, Any] = field(default_factory=dict)
    user_gains_db: tuple[float, ...] = ()
    scattered_share: float = 0.0
    is_outside: bool = False

    def problem(self, utility: str, count: int = CHANNELS) -> Problem:
        channels = make_channels(System(**self.system), count=count)
        gains = channels.gains.copy()
        if self.scattered_share:
            # Ten echoes from anywhere, up to 20 ns late.
            stream, shape = np.random.default_rng(0), (count, 10, *gains.shape[2:])
            echoes = stream.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(20)
            delays = stream.uniform(0, 20e-9, shape[:3])
            turns = np.exp(-2j * np.pi * delays[..., None] * channels.frequencies_hz)
            level = np.sqrt(self.scattered_share * (abs(gains) ** 2).mean((1, 3), keepdims=True))
            gains *= np.sqrt(1 - self.scattered_share)
            gains += level * np.einsum("rpjm,rpjn->rmjn", turns, echoes)
        for user, decibels in enumerate(self.user_gains_db):
            gains[:, :, user] *= 10 ** (decibels / 20)
        objective = Objective(utility=utility, **self.objective)
        return make_problem(replace(channels, gains=gains), objective)


def _array(microstrips: int, length: int) -> dict[str, int]:
    return {"num_microstrips": microstrips, "elements_per_microstrip": length}


CASES = {
    "Default": Case(),
    "Power 0 dB": Case({"power_db": 0}),
    "Power 30 dB": Case({"power_db": 30}),
    "Power 50 dB": Case({"power_db": 50}, is_outside=True),
    "12 users": Case({"num_users": 12}),
    "One subcarrier": Case({"num_subcarriers": 1}),
    "Band of 20 MHz": Case({"bandwidth_hz": 20e6}, is_outside=True),
    "Band of 3 GHz": Case({"bandwidth_hz": 3e9}),
    "Multipath": Case(scattered_share=0.7, is_outside=True),
    "Users at -14, +10 and 0 dB": Case(user_gains_db=(-14, 10), is_outside=True),
    "2 × 24 elements": Case(_array(2, 24), is_outside=True),
    "Radar only": Case(objective={"weight": 0}, is_outside=True),
    "Users only": Case(objective={"weight": 1}, is_outside=True),
    "28 GHz, 8 × 8, 40 dB": Case(
        {"carrier_hz": 28e9, "bandwidth_hz": 4e8, "power_db": 40, **_array(8, 8)}, is_outside=True
    ),
    "A user 40 dB down": Case(user_gains_db=(-40,), scattered_share=0.7, is_outside=True),
    "Power -10 dB": Case({"power_db": -10}, is_outside=True),
    "QoS of 15 dB": Case(objective={"min_sinr_db": 15}, is_outside=True),
}


def _mean(problem: Problem, solver: Solver, backend: str = "auto") -> float:
    return solve(problem, solver, backend).history[:, -1].mean().item()


def scenarios(utility: str) -> str:
    rows = []
    for name, case in CASES.items():
        problem = case.problem(utility)
        paper = [
            load_model(x, problem)
            for x in PAPER
            if x != "zf" or problem.num_users <= problem.num_chains
        ]
        theirs = max(_mean(problem, solver, "torch") for solver in (*paper, LineSearch()))
        untrained, ours = (
            _mean(problem, x) for x in (Structured(), load_model("structured", problem))
        )
        best = max(_mean(problem, Reference()), ours, untrained)
        scale = max(abs(best), problem.ceiling.mean().item())
        gaps = (f"{(best - x) / scale:.1%}" for x in (untrained, ours))
        rows.append([name + (" *" if case.is_outside else ""), theirs, ours, best, *gaps])
    headers = ["Scenario", "Best of the paper's", "structured", "reference", "Untrained gap", "Gap"]
    return table(f"Mean objective on {CHANNELS} test channels, {utility}", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for each in ("sinr", "rate"):
        print(scenarios(each), flush=True)
