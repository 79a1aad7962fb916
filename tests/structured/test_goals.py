import csv
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.adam import adam_objective
from benchmarks.goals import worst_user
from tests.cases import (
    NO_PICTURES,
    SMALL,
    SMALL_SYSTEM,
    assert_close,
    problem_of,
    random_point,
    results_in,
)
from unfolded_isac import (
    Consumption,
    CoupledFeed,
    Design,
    Digital,
    Errors,
    InputError,
    Objective,
    PhaseShifter,
    Point,
    Structured,
    Unfolded,
    Varactor,
    load_model,
    score,
    score_under_errors,
    solve,
)


def designed(problem):
    return score(problem, solve(problem, load_model("structured", problem), "torch").design)


def exact_least_power(channels, level):
    """By the fixed point of the dual uplink."""
    powers = np.ones(len(channels))
    for _ in range(3000):
        covariance = np.eye(channels.shape[1]) + (channels.T * powers) @ channels.conj()
        gains = np.einsum("kn,nk->k", channels.conj(), np.linalg.solve(covariance, channels.T)).real
        powers = 1 / ((1 + 1 / level) * gains)
    return powers.sum()


@pytest.mark.parametrize("level", [{"min_sinr_db": 10.0}, {"min_rate": float(np.log2(11))}])
def test_least_power_of_a_digital_array_is_the_exact_one(level):
    sizes = SMALL | {"num_subcarriers": 1, "num_users": 4, "power_db": 40}
    problem = problem_of(
        Objective(goal="least_power", **level), count=6, hardware=Digital(), **sizes
    )
    scores, exact = (
        designed(problem),
        [exact_least_power(x.numpy(), 10) for x in problem.gains[:, 0, :4]],
    )
    np.testing.assert_allclose(scores.power.sum(1), exact, rtol=0.01)
    assert scores.feasible.all() and (scores.worst_user < 1.001).all()


def test_fairness_is_as_good_as_adam_and_equalises_the_users():
    problem = problem_of(Objective(goal="fairness", min_sinr_db=(0, 6)), count=6, **SMALL)
    scores = designed(problem)
    assert scores.worst_user.mean() > 0.97 * adam_objective(problem, 300, 1, goal=worst_user).mean()
    assert_close(scores.sinr.sum(1) / problem.min_sinr, scores.worst_user[:, None], 0.02)


@pytest.mark.parametrize(
    ("level", "sizes", "can_all_be_served"),
    [(13.0, SMALL | {"num_users": 5, "power_db": 20}, True), (15.0, SMALL, False)],
)
def test_strict_qos_keeps_the_soft_utility_and_serves_whom_the_fairest_design_serves(
    short_retries, level, sizes, can_all_be_served
):
    soft, strict, fair = (
        designed(problem_of(Objective(min_sinr_db=level, **x), count=24, **sizes))
        for x in ({}, {"qos": "strict"}, {"goal": "fairness"})
    )
    assert not soft.feasible.all() and strict.feasible.all() == can_all_be_served
    assert strict.feasible[fair.worst_user > 1.01].all()
    assert (strict.utility >= soft.utility - 1e-9)[soft.feasible].all()
    assert (strict.worst_user > 0.99 * fair.worst_user)[~strict.feasible].all()


@pytest.mark.parametrize("goal", [{"goal": "fairness"}, {"goal": "least_power"}, {"qos": "strict"}])
def test_floors_stay_constraints_and_the_back_ends_agree(goal):
    objective = Objective(min_radar_snr_db=12.0, min_rate=(1.0, 2.0), **goal)
    parts = {"hardware": Varactor(), "feed": CoupledFeed(), "num_targets": 2, "power_db": 25}
    problem = problem_of(objective, **parts, **SMALL)
    compiled, eager = (solve(problem, Structured(4, 2), x) for x in ("compiled", "torch"))
    # For least power, PyTorch's own history moves by 1e-5 if the channel moves by 1e-13.
    assert_close(compiled.history, eager.history, 1e-4 if "least_power" in goal.values() else 1e-6)
    scores = score(problem, solve(problem, Structured(30, 2)).design)
    assert scores.feasible.all()
    if objective.goal == "least_power":
        tightest = torch.minimum(scores.worst_user, scores.target_snr.sum(1).amin(1) / 10**1.2)
        assert (scores.power_share < 1).all() and (tightest < 1.001).all()


def test_under_errors_a_design_of_least_power_keeps_its_power_and_its_outage():
    problem = problem_of(Objective(goal="least_power"), count=8, errors=Errors(-20.0), **SMALL)
    design = solve(problem, Structured(20), "torch").design
    figures = score_under_errors(problem, design, draws=50)
    assert figures["feasible_share"].mean() > 0.85 and figures["user_sinr"].mean() < 5


@pytest.mark.parametrize("settings", [{"goal": "fairness"}, {"user_weights": (3.0, 0.5)}])
def test_gradients_equal_autograd(settings):
    point = random_point(
        problem_of(Objective(min_rate=4.0, min_radar_snr_db=30.0, **settings), **SMALL)
    )
    leaf = point.precoder.clone().requires_grad_()
    Point.at(point.problem, Design(point.aperture.parameters, leaf)).objective.sum().backward()
    assert_close(point.precoder_gradient(), leaf.grad, 1e-8)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_a_weight_favours_its_user_and_the_ceiling_holds(utility):
    even, tilted = (
        designed(problem_of(Objective(utility=utility, user_weights=x), **SMALL))
        for x in ((1, 1), (20, 1))
    )
    assert tilted.sinr[..., 0].sum() > 1.1 * even.sinr[..., 0].sum()
    assert (tilted.utility <= tilted.ceiling).all()


@pytest.mark.parametrize(("bits", "share"), [(None, 0.999), (3, 0.93)])
def test_phase_shifters_reach_equal_gain_transmission(bits, share):
    sizes = SMALL | {"num_users": 1, "num_subcarriers": 1}
    problem = problem_of(Objective(weight=1), hardware=PhaseShifter(bits, 3.0), **sizes)
    best = 10 * 10**-0.3 / 4 * problem.gains[:, 0, 0].abs().view(-1, 3, 4).sum(-1).square().sum(-1)
    found = designed(problem).utility
    assert (found > share * best).all() and (found < 1.00001 * best).all()


def test_consumption_follows_its_formula():
    point = random_point(problem_of(hardware=PhaseShifter(), power_dbm=20.0, **SMALL))
    scores = score(point.problem, point.design)
    assert Consumption(0.25, 1, 0.01, 2).consumed_w(scores).tolist() == pytest.approx([5.52] * 3)


@pytest.mark.parametrize(
    "settings",
    [
        {"goal": "fairness", "qos": "strict"},
        {"min_rate": 1.0, "min_sinr_db": 3.0},
        {"qos": "strict", "barrier_weight": 0.0},
        {"goal": "least_power", "position_weight": 1.0},
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings):
    with pytest.raises(InputError, match=f"objective.{list(settings)[1]}"):
        Objective(**settings)


def test_the_papers_network_takes_fairness_and_refuses_what_has_no_gradient():
    history = solve(problem_of(Objective(goal="fairness"), **SMALL), Unfolded(), "torch").history
    assert history[:, -1].mean() > history[:, 0].mean()
    with pytest.raises(
        InputError, match=r"objective\.goal=least_power needs the solver structured"
    ):
        solve(problem_of(Objective(goal="least_power"), **SMALL), Unfolded())


def test_solvers_are_compared_channel_by_channel(command):
    command("evaluate", *SMALL_SYSTEM, "solvers=[mrt,zf]", NO_PICTURES, "output_dir=out")
    solvers = results_in("out")["solvers"]
    best, other = sorted(solvers, key=lambda x: -solvers[x]["objective"])
    gaps = np.subtract(*(np.load(f"out/designs/{x}.npz")["objective"] for x in (best, other)))
    assert solvers[best]["behind_best"] == 0
    assert solvers[other]["behind_best"] == pytest.approx(gaps.mean(), rel=1e-4)
    assert solvers[other]["behind_best_ci95"] == pytest.approx(
        1.984 * gaps.std(ddof=1) / 10, rel=1e-3
    )


def test_one_command_compares_the_architectures(command, short_retries):
    small = (*SMALL_SYSTEM, "channels.count=2", "backend=torch", "system.power_dbm=0,20")
    command("evaluate", "experiment=architectures", *small, "output_dir=out")
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    consumed = {
        x["architecture"]: float(x["consumed_w"]) for x in rows if x["system.power_dbm"] == "20"
    }
    assert consumed == pytest.approx({"dma": 0.76, "phase_shifters": 0.94, "digital": 1.6})
    for row in rows:
        assert float(row["bits_per_joule"]) == pytest.approx(
            float(row["sum_rate_bps"]) / float(row["consumed_w"])
        )
