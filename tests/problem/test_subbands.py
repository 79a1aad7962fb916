"""One precoder for each subband, with every solver and every other feature."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from tests.cases import CELL, NO_PICTURES, SMALL, assert_close, problem_of, random_point, results_in
from tests.hardware.test_multiport import problem_of as multiport_problem
from tests.own_networks import Ascent, Box
from tests.solvers.test_surrogate import LOADED, RATE, SCENARIOS, Scaled
from unfolded_isac.problem.sampling import samples_for

GRID = {**SMALL, "num_subcarriers": 7, "subband_size": 3}
"""The last subband has one subcarrier."""
FEATURES = {
    **{x: y for x, y in SCENARIOS.items() if "num_subcarriers" not in y},
    "strict": {"objective": isac.Objective(qos="strict")},
    "fairness": {"objective": isac.Objective(goal="fairness")},
    "least power": {"objective": isac.Objective(goal="least_power")},
    "errors": {"errors": isac.Errors(-20.0, 0.003)},
    "one subband": {"subband_size": 7},
}
pytestmark = pytest.mark.filterwarnings("ignore:Crosstalk is not passive")


def assert_shared(precoder, size):
    expected = precoder[:, ::size].repeat_interleave(size, 1)[:, : precoder.shape[1]]
    assert_close(precoder, expected, 1e-12)


def selective(objective=RATE, count=3, **settings):
    """Delays of several samples, so the subcarriers of a subband differ."""
    system = isac.System(**{**SMALL, **settings})
    channels = isac.make_channels(system, count=count, model=isac.Multipath())
    return isac.make_problem(channels, objective, precision="double")


@pytest.mark.parametrize("feature", FEATURES)
def test_structured_shares_its_precoder_and_is_scored_on_all_subcarriers(feature, short_retries):
    problem = problem_of(**{**GRID, **FEATURES[feature]}, count=2)
    solution = isac.solve(problem, isac.Structured(8), "torch")
    assert_shared(solution.design.precoder, problem.system.subband_size)
    plain = replace(problem, system=replace(problem.system, subband_size=1))
    point = isac.Point.at(isac.Structured().assumed(plain), solution.design)
    assert_close(solution.history[:, -1], point.objective, 1e-8)
    assert (point.spent <= problem.power * (1 + 1e-9)).all()
    assert solution.history[:, -1].mean() >= solution.history[:, 0].mean()


@pytest.mark.parametrize(
    "make",
    [
        *(isac.Unfolded, isac.GaussNewton, isac.UnfoldedWmmse, isac.Wmmse, isac.LineSearch),
        *(Ascent, Scaled, lambda x: isac.MultiStart(isac.GaussNewton(x), 3)),
        *(lambda _: Box(), lambda _: isac.Gnn(), lambda _: isac.Reference(5, 1)),
    ],
)
def test_every_solver_shares_its_precoder(make):
    problem = problem_of(RATE, **GRID)
    solution = isac.solve(problem, make(3).double(), "torch")
    assert_shared(solution.design.precoder, 3)
    assert_close(solution.history[:, -1], isac.score(problem, solution.design).objective, 1e-8)


def test_pilots_and_a_multiport_have_subbands_too():
    surface = multiport_problem()
    for problem in (
        isac.with_pilots(problem_of(RATE, **GRID), isac.Pilots(4, estimator="least_squares")),
        replace(surface, system=replace(surface.system, subband_size=3)),
    ):
        assert_shared(isac.solve(problem, isac.Structured(8), "torch").design.precoder, 3)


@pytest.mark.parametrize("feature", ["rate", "each feed", "coupled", "feeds listen"])
def test_the_gradient_is_that_in_the_shared_precoder(feature):
    problem = problem_of(**{**GRID, **FEATURES[feature]})
    point = random_point(problem)
    by_subband = point.precoder[:, ::3].clone().requires_grad_()
    plain = replace(problem, system=replace(problem.system, subband_size=1))
    design = isac.Design(point.design.parameters, by_subband.repeat_interleave(3, 1)[:, :7])
    shares = problem.budget.imbalance(point.chain_spending)
    assert shares is None or shares.allclose(torch.ones_like(shares))
    (expected,) = torch.autograd.grad(
        isac.Point.at(plain, design).projected().objective.sum(), by_subband
    )
    lengths = torch.tensor([3, 3, 1])[:, None, None]
    assert_close(point.precoder_gradient(at_budget=True)[:, ::3] * lengths, expected, 1e-8)


@pytest.mark.parametrize(
    ("make", "parts"), [(isac.Structured, {}), (isac.Unfolded, {}), (Scaled, LOADED)]
)
def test_subbands_are_compiled(make, parts):
    problem, solver = problem_of(RATE, **GRID, **parts), make(8 if make is isac.Structured else 2)
    found = isac.prepare(solver.double(), problem, "compiled")(problem)
    expected = isac.solve(problem, solver, "torch")
    assert_close(found.history, expected.history, 1e-6)
    assert_shared(found.design.precoder, 3)


@pytest.mark.parametrize("power_db", [10, 30])
def test_the_elements_are_designed_for_the_subbands(power_db):
    """Adam gains little on our design, which beats the mean of one for single subcarriers."""
    problem = selective(num_subcarriers=12, subband_size=6, power_db=power_db)
    plain = replace(problem, system=replace(problem.system, subband_size=1))
    model = isac.load_model("structured", problem)
    ours, theirs = (isac.solve(x, model, "torch").design for x in (problem, plain))
    objective = isac.score(problem, ours).objective.mean()
    assert objective > 0.97 * adam_objective(problem, 150, 1, ours).mean()
    assert objective > 1.03 * isac.Point.at(problem, theirs).scaled().objective.mean()


def test_a_design_that_differs_within_a_subband_is_not_scored_in_silence():
    problem = problem_of(**GRID)
    plain = replace(problem, system=replace(problem.system, subband_size=1))
    with pytest.warns(UserWarning, match="differs within a subband"):
        isac.score(problem, random_point(plain).design)


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()},
        {"hardware": isac.Table(CELL), "feed": isac.LoadedFeed(), "budget": "per_feed"},
        {"radar": isac.Radar("feeds", num_clutter=2)},
        {"objective": isac.Objective(utility="rate", position_weight=1.0, min_rate=500.0)},
    ],
)
def test_samples_of_a_large_grid_stand_for_all_of_it(parts):
    grid = {"num_subcarriers": 1030, "subband_size": 48, "power_db": 35, "objective": RATE}
    problem = problem_of(**{**SMALL, **grid, **parts}, count=1)
    assert len(samples_for(problem).places) < 300
    network = isac.GaussNewton(4).double()
    found, on_all = isac.solve(problem, network, "torch"), network(problem)
    assert_shared(found.design.precoder, 48)
    scores = isac.score(problem, found.design)
    assert_close(found.history[:, -1], scores.objective, 1e-9)
    assert_close(scores.point.spent, torch.tensor([problem.power]).double(), 1e-6)
    assert scores.objective > 0.98 * on_all.history[:, -1]


def test_a_users_network_sees_all_subcarriers_unless_it_asks_for_samples():
    class Counting(Ascent):
        def layer(self, index, point, memory):
            seen.add(point.precoder.shape[1])
            return point, memory

    class Asking(Counting):
        designs_on_samples = True

    problem = problem_of(**{**SMALL, "num_subcarriers": 1024, "subband_size": 64}, count=1)
    for kind, expected in ((Counting, 1024), (Asking, 256)):
        seen = set()
        assert isac.solve(problem, kind(1), "torch").design.precoder.shape[1] == 1024
        assert seen == {expected}


def test_a_level_that_must_hold_is_designed_on_all_subcarriers():
    grid = {**SMALL, "num_subcarriers": 1024, "subband_size": 64}
    assert samples_for(problem_of(isac.Objective(qos="strict"), **grid, count=1)) is None


def test_the_files_have_the_subbands_and_both_rates(command):
    grid = ("system.num_subcarriers=12", "system.subband_size=4", "channels.count=3")
    command("evaluate", *grid, "solvers=[zf,mrt]", "backend=torch", NO_PICTURES, "output_dir=out")
    assert np.load("out/problem.npz")["subband_size"] == 4
    for name, found in results_in("out")["solvers"].items():
        design = np.load(f"out/designs/{name}.npz")
        assert_shared(torch.tensor(design["precoder"]), 4)
        rates = np.log2(1 + design["sinr"]).sum(2)
        assert found["spectral_efficiency"] == pytest.approx(rates.mean(), rel=1e-5)
        assert found["sum_rate"] == pytest.approx(12 * rates.mean(), rel=1e-5)


def test_a_network_trains_with_subbands():
    problem = selective(count=16, num_subcarriers=6, subband_size=3)
    network = Ascent(2, first_step=0.002).double()
    before = isac.solve(problem, network, "torch").history[:, -1].mean()
    isac.train(network, problem, updates=12, learning_rate=0.3, backend="torch")
    assert isac.solve(problem, network, "torch").history[:, -1].mean() > 1.01 * before


def test_bad_subbands_are_named():
    channels = isac.make_channels(isac.System(**GRID), count=1)
    shuffled = replace(channels, frequencies_hz=channels.frequencies_hz[[0, 2, 1, 3, 4, 5, 6]])
    for message, call in {
        "system.subband_size.*counts subcarriers": lambda: isac.System(subband_size=0),
        "only 11 subcarriers": lambda: problem_of(subband_size=12),
        "order of their frequencies": lambda: isac.make_problem(shuffled),
        "max_sidelobe_db.*subband_size=1": lambda: isac.make_problem(
            channels, isac.Objective(max_sidelobe_db=-15)
        ),
        "sca.*subband_size": lambda: isac.solve(isac.make_problem(channels), isac.Sca()),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            call()
