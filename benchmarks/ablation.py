"""python -m benchmarks.ablation: what each part of the structured solver adds."""

from torch import Tensor

from benchmarks.report import problem_of, table
from unfolded_isac import (
    Point,
    Problem,
    Structured,
    load_model,
    make_channels,
    make_problem,
    score,
    solve,
)
from unfolded_isac.solvers.closed_form import Priced
from unfolded_isac.solvers.pga import element_direction, spread_start
from unfolded_isac.solvers.precoders import regularised_zero_forcing
from unfolded_isac.solvers.wmmse import priced, wmmse_step


class RandomStart(Structured):
    def start(self, problem: Problem) -> Priced:
        return self.fit_precoder(spread_start(problem))


class WmmsePrecoder(Structured):
    """WMMSE steps from regularised zero forcing, on the same aimed elements."""

    def start(self, problem: Problem) -> Priced:
        aperture = super().start(problem).point.aperture
        return self.fit_precoder(aperture.fed(regularised_zero_forcing(aperture)))

    def fit_precoder(self, point: Point) -> Priced:
        return priced(wmmse_step(priced(point.projected())))


class PlainGradient(Structured):
    """The network's normalised gradient, at `scale` times its first steps."""

    scale = 1.0

    def directions(self, state: Priced, coherence: Tensor) -> list[Tensor]:
        steps = enumerate(state.point.problem.hardware.first_steps)
        return [self.scale * x * element_direction(state.point, block, True) for block, x in steps]


def _best_plain_gradient() -> PlainGradient:
    validation, solver = make_problem(make_channels(count=256, split="validation")), PlainGradient()

    def objective(scale: float) -> float:
        solver.scale = scale
        return solve(validation, solver).history[:, -1].mean().item()

    solver.scale = max((2.0**power for power in range(-6, 3)), key=objective)
    return solver


def main() -> None:
    problem, rows = problem_of(100), []
    for name, solver in {
        "The whole solver": load_model("structured"),
        "Untrained": Structured(),
        "Untrained, one start": Structured(num_starts=1),
        "Untrained, the paper's random start": RandomStart(),
        "Untrained, WMMSE precoder": WmmsePrecoder(),
        "Untrained, plain gradient of tuned length": _best_plain_gradient(),
        "The start and its precoder alone": Structured(iterations=0),
    }.items():
        scores = score(problem, solve(problem, solver, "torch").design)
        objective, met = scores.objective.mean(), scores.feasible.float().mean()
        rows.append(
            [name, f"{objective:.1f}", f"{objective / scores.ceiling.mean():.3f}", f"{met:.0%}"]
        )
    print(table("Ablation", ["Variant", "Objective", "Objective / ceiling", "QoS met"], rows))


if __name__ == "__main__":
    main()
