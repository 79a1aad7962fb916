"""python -m benchmarks.goals: the other goals, and phase shifters, against Adam."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.adam import adam_objective
from benchmarks.report import problem_of, table
from unfolded_isac import (
    Design,
    LoadedFeed,
    Objective,
    PhaseShifter,
    Point,
    Problem,
    Scores,
    Varactor,
    load_model,
    score,
    solve,
)
from unfolded_isac.problem.deployment import trimmed

CHANNELS, STEPS = 24, 800
LOADED: dict[str, Any] = {"hardware": Varactor(), "feed": LoadedFeed()}


def designed(problem: Problem) -> Scores:
    return score(problem, solve(problem, load_model("structured", problem)).design)


def worst_user(point: Point, progress: float) -> tuple[Tensor, Tensor]:
    """A soft minimum of the logarithms, which grows sharper."""
    users, sharpness = point.formulation.terms.constraints[0], 2 * 100**progress
    ratios = users.totals(point.signal) / users.levels
    return -(-sharpness * (ratios + 1e-9).log()).logsumexp(1) / sharpness, ratios.amin(1)


def fairness() -> str:
    rows = []
    for name, parts in (("Ideal feed", {}), ("Loaded line", LOADED)):
        for level in ({"min_sinr_db": 10.0}, {"min_rate": 5.0}):
            problem = problem_of(CHANNELS, Objective(goal="fairness", **level), **parts)  # type: ignore[arg-type]
            ours = designed(problem)
            adam = adam_objective(problem, STEPS, 2, ours.point.design, worst_user)
            means = ours.worst_user.mean().item(), adam.mean().item()
            rows.append([name, str(level).strip("{}"), *means, f"{means[0] / means[1]:.1%}"])
    headers = ["Antenna", "Level", "structured", "Adam", "Share"]
    return table(f"Fairness: mean worst_user on {CHANNELS} test channels", headers, rows)


def least_power() -> str:
    """Adam balances the users at the power that we need, and its design is then trimmed."""

    def saved_db(point: Point, progress: float) -> tuple[Tensor, Tensor]:
        climbed, worst = worst_user(point, progress)
        if progress < 0.99:
            return climbed, torch.full_like(worst, -torch.inf)
        with torch.no_grad():
            return climbed, trimmed(Point.at(problem, point.design)).objective

    rows = []
    for name, parts in (("Ideal feed", {}), ("Loaded line", LOADED)):
        problem = problem_of(CHANNELS, Objective(goal="least_power"), power_db=20, **parts)
        ours = designed(problem)
        weaker = replace(problem, gains=problem.gains * ours.power_share.sqrt().view(-1, 1, 1, 1))
        adam = adam_objective(weaker, STEPS, 2, ours.point.design, saved_db)
        powers = [20 - x.mean().item() for x in (ours.objective, adam)]
        rows.append([name, *powers, f"{powers[0] - powers[1]:+.2f}"])
    headers = ["Antenna", "structured, dB", "Adam, dB", "Difference"]
    return table(f"Least power, the mean on {CHANNELS} test channels", headers, rows)


def strict_row(name: str, soft: Problem) -> list[Any]:
    """How many channels each method serves, and what strict QoS keeps of the soft utility."""
    before, after = (
        designed(replace(soft, objective=replace(soft.objective, qos=x)))
        for x in ("soft", "strict")
    )
    smooth = replace(soft, hardware=soft.hardware.assumed)
    reachable = adam_objective(smooth, STEPS, 2, goal=_rounded(soft)) >= 1.05
    kept = (after.utility / before.utility)[before.feasible]
    counts = (
        x.sum().item()
        for x in (before.feasible, after.feasible, reachable, reachable & ~after.feasible)
    )
    return [name, *counts, f"{kept.min():.1%}" if len(kept) else ""]


def _rounded(problem: Problem) -> Any:
    """With bits, Adam sees the real states. Its gradient passes straight through the rounding."""

    def goal(point: Point, progress: float) -> tuple[Tensor, Tensor]:
        if problem.hardware.quantiser:
            free = point.aperture.parameters
            states = tuple(
                x + (y - x).detach()
                for x, y in zip(free, problem.hardware.deploy(free), strict=True)
            )
            point = point.with_design(Design(states, point.precoder)).scaled()
        return worst_user(point, progress)

    return goal


def strict() -> str:
    cases = {
        "QoS of 15 dB": problem_of(100, Objective(min_sinr_db=15)),
        "8 users": problem_of(100, num_users=8),
        "2 bits, loaded line": problem_of(100, hardware=Varactor(bits=2), feed=LoadedFeed()),
    }
    headers = [
        "Case",
        "soft",
        "strict",
        "Adam, with 5% to spare",
        "Of those, missed",
        "Least utility kept",
    ]
    rows = [strict_row(name, problem) for name, problem in cases.items()]
    return table("Of 100 test channels, those that meet QoS", headers, rows)


def phase_shifters() -> str:
    rows = []
    for utility in ("sinr", "rate"):
        problem = problem_of(CHANNELS, utility, hardware=PhaseShifter())
        ours = designed(problem)
        means = [
            x.mean().item()
            for x in (ours.objective, adam_objective(problem, STEPS, 2, ours.point.design))
        ]
        coarse = (problem_of(CHANNELS, utility, hardware=PhaseShifter(bits)) for bits in (4, 2, 1))
        rows.append(
            [
                utility,
                *means,
                f"{means[0] / means[1]:.1%}",
                *(designed(x).objective.mean().item() for x in coarse),
            ]
        )
    headers = ["Utility", "structured", "Adam", "Share", "4 bits", "2 bits", "1 bit"]
    return table(f"Phase shifters: mean objective on {CHANNELS} test channels", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measure in (fairness, least_power, phase_shifters, strict):
        print(measure(), flush=True)
