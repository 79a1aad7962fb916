"""python -m benchmarks.parts: what each part adds, from the paper's network to `structured`."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

import unfolded_isac as isac
from benchmarks.report import problem_of, table

CHANNELS, LAYERS = 100, 10
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "rate": ("rate", {}),
    "sinr": ("sinr", {}),
    "Loaded line, rate": ("rate", {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}),
}


class Ascent(isac.Unrolled):
    """The paper's layer, with a choice of the start and of the gradient."""

    def __init__(
        self, hardware: isac.ElementModel, kind: str, at_budget: bool, scale: float
    ) -> None:
        super().__init__(LAYERS)
        first_steps = scale * torch.tensor([*hardware.first_steps, 0.2])
        self.log_steps = nn.Parameter(first_steps.log().repeat(LAYERS, 1))
        self.kind, self.at_budget = kind, at_budget

    def start(self, problem: isac.Problem) -> isac.Point:
        return isac.Point.start(problem, self.kind)

    def layer(self, index: int, point: isac.Point, memory: None) -> tuple[isac.Point, None]:
        def direction(gradient: Tensor) -> Tensor:
            return self.damped(gradient / isac.rms(gradient))

        *steps, last = self.log_steps[index].exp().unbind()
        for block, step in enumerate(steps):
            point = point.moved(
                block, step * direction(point.element_gradient(block, self.at_budget))
            )
        change = (
            last * isac.rms(point.precoder) * direction(point.precoder_gradient(self.at_budget))
        )
        return point.with_precoder(point.precoder + change).projected(), None


def _trained(problem: isac.Problem, kind: str, at_budget: bool) -> isac.Solver:
    """For this scenario, on other channels. A good start needs far shorter first steps."""
    training, validation = (
        isac.make_problem(
            isac.make_channels(problem.system, count=count, split=split),
            problem.objective,
            hardware=problem.hardware,
            feed=problem.feed,
        )
        for split, count in (("train", 2048), ("validation", 256))
    )
    networks = [Ascent(problem.hardware, kind, at_budget, x) for x in (1.0, 0.1, 0.01)]
    for network in networks:
        isac.train(network, training, validation, updates=300, validate_every=100)
    return max(networks, key=lambda x: isac.solve(validation, x).history[:, -1].mean().item())


def _solvers(problem: isac.Problem) -> dict[str, isac.Solver]:
    shipped = isac.load_model("gauss_newton", problem)
    return {
        "The paper's layer, trained": _trained(problem, "paper", at_budget=False),
        "+ the start `auto`": _trained(problem, "auto", at_budget=False),
        "+ the gradients at the budget": _trained(problem, "auto", at_budget=True),
        "`Surrogate` as the layer, untrained": isac.GaussNewton(LAYERS, jumps=False),
        "+ jumps": isac.GaussNewton(LAYERS),
        "+ training: `gauss_newton`": shipped,
        "+ four starts": isac.MultiStart(shipped, 4),
        "`structured`": isac.load_model("structured", problem),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    rows: dict[str, list[str]] = {}
    for utility, parts in PROBLEMS.values():
        problem = problem_of(CHANNELS, utility, **parts)
        scores = {
            name: isac.score(problem, isac.solve(problem, solver).design)
            for name, solver in _solvers(problem).items()
        }
        best = scores["`structured`"].objective.mean()
        for name, found in scores.items():
            mean, met = found.objective.mean(), found.feasible.double().mean()
            rows.setdefault(name, []).append(f"{mean:.1f}, {mean / best:.1%}, {met:.0%}")
    title = (
        f"Objective, its share of that of `structured`, and QoS met, on {CHANNELS} test channels"
    )
    print(table(title, ["Network", *PROBLEMS], [[x, *y] for x, y in rows.items()]))


if __name__ == "__main__":
    main()
