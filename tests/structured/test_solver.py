from dataclasses import replace

import pytest
import torch

from benchmarks.scenarios import CASES
from benchmarks.tracking import moving_scene
from tests.cases import assert_close, problem_of, random_point
from unfolded_isac import (
    Design,
    Digital,
    Flat,
    InputError,
    Objective,
    Point,
    Reference,
    Structured,
    Varactor,
    load_model,
    make_channels,
    make_problem,
    score,
    solve,
)
from unfolded_isac.problem.dense import dense_figures
from unfolded_isac.problem.deployment import deployed
from unfolded_isac.solvers.quadratic import Quadratic
from unfolded_isac.solvers.surrogate import Surrogate


def numerical_optimum(problem, parameters, starts=2):
    """The best that L-BFGS finds over the precoder, on the dense formulas."""
    generator, best = torch.Generator().manual_seed(0), -torch.inf
    shape = (1, problem.system.num_subcarriers, problem.num_chains, problem.num_users + 1, 2)
    for _ in range(starts):
        free = torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)
        optimiser = torch.optim.LBFGS([free], max_iter=300, line_search_fn="strong_wolfe")

        def loss(free=free, optimiser=optimiser):
            optimiser.zero_grad()
            precoder = torch.view_as_complex(free)
            _, power = dense_figures(problem, Design(parameters, precoder))
            scaled = Design(parameters, precoder * (problem.power / power).sqrt())
            value = -dense_figures(problem, scaled)[0].sum()
            value.backward()
            return value

        optimiser.step(loss)
        best = max(best, -loss().item())
    return best


@pytest.mark.parametrize(
    ("users", "subcarriers", "weight"),
    [(1, 1, 0.4), (1, 2, 0.0), (1, 2, 1.0), (2, 2, 0.4), (2, 3, 0.8)],
)
@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_the_precoder_steps_reach_a_numerical_optimum(users, subcarriers, weight, utility):
    sizes = {"num_microstrips": 3, "elements_per_microstrip": 3, "power_db": 15}
    objective = Objective(weight, utility=utility)
    problem = problem_of(objective, count=1, num_users=users, num_subcarriers=subcarriers, **sizes)
    model = Surrogate(point := Point.start(problem))
    held = [0 * x for x in point.design.parameters]
    fitted, _ = model.refit(held, refits=100)
    expected = numerical_optimum(problem, point.aperture.parameters)
    assert fitted.objective.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_the_model_has_the_gradient_of_the_projected_objective(utility):
    problem = problem_of(Objective(utility=utility), count=2)
    point = random_point(problem)
    state = Quadratic(point, (problem.terms.constraints[0].multipliers(point.signal),), None)
    gradient = state.element_model[0].conj() * point.aperture.derivative(0)
    resonance, damping = point.aperture.parameters
    resonance = resonance.clone().requires_grad_()
    Point.at(
        problem, Design((resonance, damping), point.precoder)
    ).projected().objective.sum().backward()
    assert_close(2 * state.power_multiplier[:, None] * gradient.real.sum(1), resonance.grad, 1e-8)


def test_users_who_share_a_subcarrier_all_meet_qos():
    problem = problem_of(num_users=4, num_subcarriers=2, power_db=30)
    assert score(problem, solve(problem, Structured(), "torch").design).feasible.all()


def test_without_a_barrier_qos_plays_no_part(monkeypatch):
    monkeypatch.setattr("unfolded_isac.structured.reference.DEPTHS", (3, 4, 5))
    low, high = (problem_of(Objective(min_sinr_db=x, barrier_weight=0)) for x in (-20, 20))
    for solver in (Structured(), Reference(iterations=3, num_starts=1)):
        designs = [solve(problem, solver, "torch").design for problem in (low, high)]
        assert torch.equal(designs[0].precoder, designs[1].precoder)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_more_starts_do_better_on_any_hardware_without_being_told_of_it(utility):
    problem = problem_of(Objective(utility=utility), count=12, hardware=Flat(), power_db=0)
    one, many = (solve(problem, Structured(num_starts=n), "torch").history for n in (1, 8))
    assert many[:, -1].mean() > one[:, -1].mean()


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_users_too_alike_to_separate_do_not_waste_the_power(backend):
    problem = problem_of(num_subcarriers=1)
    gains = problem.gains.clone()
    gains[:, :, 1:3] = gains[:, :, :1] + 1e-3 * gains[:, :, 1:3]
    problem = replace(problem, gains=gains)
    scores = score(problem, solve(problem, Structured(), backend).design)
    assert (scores.qos_met.sum(1) == 1).all()
    assert (scores.utility > 0.6 * scores.ceiling).all()


def test_a_hopeless_user_leaves_power_for_the_others():
    """Below its floor the barrier pays 50 for each unit of the hopeless user's SINR.

    So in a few channels the objective itself prefers to drop one of the others.
    """
    problem = problem_of(Objective(min_sinr_db=(0, 70, 0)), count=12)
    scores = score(problem, solve(problem, Structured(), "torch").design)
    assert not scores.qos_met[:, 1].any() and scores.qos_met[:, [0, 2]].sum() >= 21


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_target_orthogonal_to_the_users_gets_its_power(backend):
    problem = problem_of(Objective(weight=0.1), count=1, num_users=2, precision="single")
    gains = problem.gains.clone()
    gains[:, :, :-1, 25:], gains[:, :, -1, :30] = 0, 0
    gains[:, :, -1] *= 10
    problem = replace(problem, gains=gains)
    scores = score(problem, solve(problem, Structured(), backend).design)
    assert scores.feasible.all()
    assert scores.utility > 0.6 * scores.ceiling


def test_it_reaches_water_filling_and_the_rate_ceiling_is_tight_there():
    objective = Objective(weight=1, utility="rate", barrier_weight=0)
    problem = problem_of(objective, hardware=Digital(), num_users=1, num_subcarriers=4)
    point = Point.at(problem, solve(problem, Structured(), "torch").design)
    gain = (problem.gains[:, :, 0].abs() ** 2).sum(-1)
    level = (problem.power + (1 / gain).sum(1, keepdim=True)) / 4
    capacity = (level * gain).log2().sum(1)
    assert_close(point.utility, capacity, 1e-5)
    assert_close(score(problem, point.design).ceiling, capacity, 1e-3)


LARGER = {"num_microstrips": 8, "elements_per_microstrip": 16}


@pytest.mark.parametrize(
    ("objective", "system", "share"),
    [
        ({"weight": 0}, {}, 0.81),
        ({"weight": 1}, {}, 0.8),
        ({"utility": "rate"}, {}, 0.81),
        ({}, {"num_users": 1}, 0.86),
        ({}, {"num_users": 7}, 0.73),
        ({}, {"num_subcarriers": 2}, 0.8),
        ({}, {"num_microstrips": 1}, 0.75),
        ({}, {"power_db": 30}, 0.86),
        ({}, {"carrier_hz": 28e9, "bandwidth_hz": 4e8, **LARGER}, 0.755),
    ],
    ids=str,
)
def test_the_layers_reach_a_share_of_the_ceiling_that_start_and_paper_miss(
    objective, system, share
):
    problem = problem_of(Objective(**objective), count=16, precision="single", **system)
    ours, theirs = (
        solve(problem, load_model(name, problem), "torch") for name in ("structured", "unfolded")
    )
    scores = score(problem, ours.design)
    rivals = max(ours.history[:, 0].mean(), theirs.history[:, -1].mean())
    assert scores.objective.mean() > share * scores.ceiling.mean() > rivals
    assert_close(scores.power.sum(1), torch.full((16,), problem.power), 1e-4)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
@pytest.mark.parametrize(
    "case", ["Power 0 dB", "Power 50 dB", "12 users", "One subcarrier", *list(CASES)[-3:]]
)
def test_it_beats_the_papers_network_in_the_hard_scenarios(case, utility):
    problem = CASES[case].problem(utility, 8)
    backend = "torch" if CASES[case].system.keys() - {"power_db"} else "auto"  # One program.
    ours, theirs = (
        solve(problem, load_model(name, problem), backend).history[:, -1].mean()
        for name in ("structured", "unfolded")
    )
    assert ours > theirs


def test_the_reference_improves_on_the_structured_solver(monkeypatch):
    monkeypatch.setattr("unfolded_isac.structured.reference.DEPTHS", (50, 60, 70))
    problem = problem_of(num_microstrips=3, elements_per_microstrip=5, num_subcarriers=4)
    reference = solve(problem, Reference(iterations=300, num_starts=4)).history
    assert reference[:, -1].mean() > reference[:, 0].mean()
    assert (reference[:, -1] > solve(problem, Structured(), "torch").history[:, -1]).all()


@pytest.mark.parametrize(
    ("utility", "shares"), [("sinr", (0.6, 0.76, 0.93)), ("rate", (0.74, 0.87, 0.96))]
)
def test_a_few_bits_keep_most_of_the_objective_and_beat_rounding(utility, shares):
    def problem(bits):
        hardware = Varactor(bits=bits)
        return problem_of(
            Objective(utility=utility), count=24, hardware=hardware, precision="single"
        )

    model = load_model("structured", problem(None))
    smooth = solve(problem(None), model, "torch")
    for bits, share in zip((1, 2, 4), shares, strict=True):
        coarse = problem(bits)
        searched = solve(coarse, model, "torch").history[:, -1].mean()
        rounded = deployed(Point.at(smooth.problem, smooth.design), coarse).objective.mean()
        assert searched > share * smooth.history[:, -1].mean()
        # Rounding to 16 states costs almost nothing, so there the search can only draw level.
        assert searched > rounded * (0.995 if bits == 4 else 1)


@pytest.mark.parametrize(("utility", "backend"), [("sinr", "compiled"), ("rate", "torch")])
def test_two_layers_follow_receivers_that_have_moved(utility, backend):
    channels = make_channels(count=24)
    before = make_problem(channels, Objective(utility=utility))
    (after,) = moving_scene(before, channels, 1)
    model = load_model("structured", before)
    last, afresh = (solve(x, model, backend) for x in (before, after))
    model.iterations = 2
    followed = solve(after, model, backend, start=last.design).history.mean(0)
    assert len(followed) == 3 and followed[-1] > 0.985 * afresh.history[:, -1].mean()


def test_a_start_of_another_size_is_refused():
    design = solve(problem_of(num_users=2), Structured(1), "torch").design
    with pytest.raises(InputError, match="start has the shapes"):
        solve(problem_of(num_microstrips=4), Structured(1), "torch", start=design)
