import numpy as np
import pytest
import torch

from tests.cases import (
    NO_PICTURES,
    SMALL_SYSTEM,
    assert_close,
    problem_of,
    random_point,
    results_in,
)
from unfolded_isac import Errors, Objective, Point, load_model, score, score_under_errors, solve
from unfolded_isac.problem.deployment import realised
from unfolded_isac.structured.search import as_known


def designed(errors, objective=None, **system):
    problem = problem_of(objective, count=32, errors=errors, precision="single", **system)
    return problem, solve(problem, load_model("structured", problem), "torch").design


def under_errors(*arguments, **system):
    figures = score_under_errors(*designed(*arguments, **system), draws=40)
    return figures["feasible_share"].mean(), figures["utility"].mean()


def test_draws_have_the_stated_errors():
    point = random_point(problem_of(count=1, errors=Errors(-3.0, 0.01)))
    draws = list(realised(point.problem, point.design, np.random.default_rng(0), 300))
    estimate, epsilon = point.problem.gains, 10**-0.3
    noise = torch.cat([x.problem.gains for x in draws]) - (1 - epsilon) ** 0.5 * estimate
    gain = estimate.abs().square().mean((0, 1, 3))
    torch.testing.assert_close(
        noise.abs().square().mean((0, 1, 3)), epsilon * gain, rtol=0.02, atol=0
    )
    ratios = torch.cat([x.aperture.parameters[0] for x in draws]) / point.aperture.parameters[0]
    assert ratios.std().item() == pytest.approx(0.01, rel=0.03)
    assert draws[0].subcarrier_power.sum().item() == pytest.approx(10)


@pytest.mark.parametrize("errors", [Errors(-20.0), Errors(resonance=0.002)])
def test_the_moments_equal_those_of_the_draws(errors):
    point = random_point(problem_of(count=1, errors=errors))
    draws = realised(point.problem, point.design, np.random.default_rng(0), 1000)
    channels = torch.cat([x.aperture.channel for x in draws])
    aware = Point.at(as_known(point.problem), point.design).aperture
    assert_close(aware.channel, channels.mean(0), 0.02)
    assert_close(aware.variance, channels.var(0), 0.15)


def test_an_aware_design_keeps_qos_at_a_small_price():
    exact = score(*designed(Errors())).utility.mean()
    aware, unaware = (under_errors(Errors(-20.0, 0.003, aware=x)) for x in (True, False))
    assert unaware[0] < 0.7 and aware[0] > 0.94 and aware[1] > 0.95 * exact


def test_a_larger_outage_is_spent_on_utility():
    strict, loose = (under_errors(Errors(-15.0, outage=x)) for x in (0.01, 0.2))
    assert strict[0] > 0.96 and 0.75 < loose[0] < 0.92 and loose[1] > strict[1]


def test_an_aware_design_has_the_higher_rate():
    rate = Objective(utility="rate")
    aware, unaware = (
        under_errors(Errors(None, 0.01, aware=x), rate, power_db=30) for x in (True, False)
    )
    assert aware[1] > 1.05 * unaware[1]


def test_errors_of_zero_change_nothing():
    assert torch.equal(designed(Errors(-np.inf, 0.0))[1].precoder, designed(Errors())[1].precoder)


def test_the_table_leads_with_the_seeded_figures_under_errors(command):
    settings = (
        *SMALL_SYSTEM,
        "errors.channel_db=-10",
        "errors.draws=5",
        "solvers=[zf]",
        NO_PICTURES,
    )
    printed = [command("evaluate", *settings, f"output_dir={x}") for x in "ab"]
    first, second = (results_in(x)["solvers"]["zf"] for x in "ab")
    assert first["under_errors"] == second["under_errors"]
    assert first["under_errors"]["utility"] < first["utility"]
    assert printed[0].index("Under errors") < printed[0].index("On the estimate")
