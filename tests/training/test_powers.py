"""Training over a range of powers."""

import math

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, assert_close, problem_of
from tests.own_networks import Ascent
from unfolded_isac.training.data import Given, over_powers


class Reading(Ascent):
    def layer(self, index, point, memory):
        slope = point.precoder_gradient()
        step = self.log_steps[index].exp() * point.problem.power**0.25
        return point.with_precoder(point.precoder + step * slope / isac.rms(slope)), memory


def trained(make, backend, **settings):
    powers = []

    def loss(solution):
        powers.append(solution.problem.system.power_db)
        return -solution.history[:, -1] / solution.problem.ceiling

    problem = problem_of(isac.Objective(utility="rate"), count=10, **SMALL)
    settings |= {"updates": 4, "batch_size": 4, "loss": loss, "backend": backend}
    return isac.train(make().double(), problem, **settings), powers


@pytest.mark.parametrize("make", [lambda: isac.Unfolded(2), lambda: Reading(2)])
def test_it_stays_compiled_and_ends_as_in_pytorch(make):
    (found, _), (expected, powers) = (
        trained(make, x, power_db=(0, 30)) for x in ("compiled", "torch")
    )
    assert_close(found.log_steps, expected.log_steps, 1e-6)
    assert not found.log_steps.equal(make().double().log_steps)
    drawn = set(powers) - {0, 7.5, 15, 22.5, 30}
    assert len(drawn) == 4 and len(set(powers)) == 9 and all(0 < x < 30 for x in drawn)


def test_a_network_that_needs_the_power_as_a_number_trains_in_pytorch():
    class Numeric(Ascent):
        def layer(self, index, point, memory):
            step = self.log_steps[index].exp() * math.sqrt(point.problem.power)
            return point.with_precoder(point.precoder + step), memory

    with pytest.warns(UserWarning, match="Training in PyTorch"):
        found = trained(Numeric, "auto", power_db=(0, 30))[0]
    assert_close(found.log_steps, trained(Numeric, "torch", power_db=(0, 30))[0].log_steps, 1e-6)


def test_under_a_link_budget_each_power_has_the_problem_of_that_budget():
    data = over_powers(Given(problem_of(count=5, power_dbm=0.0, **SMALL), None), None, (-20, 20))
    assert [x.system.power_dbm for x in data.validation] == [-20, -10, 0, 10, 20]
    found = data.problem(np.random.default_rng(0), [0, 1])
    expected = problem_of(count=2, power_dbm=found.system.power_dbm, **SMALL)
    torch.testing.assert_close(
        (found.gains, found.reflection), (expected.gains, expected.reflection)
    )


@pytest.mark.filterwarnings("always:The steps of")
@pytest.mark.parametrize("model", ["unfolded", "structured"])
def test_a_checkpoint_is_at_home_in_its_whole_range(command, short_retries, monkeypatch, model):
    monkeypatch.setattr("unfolded_isac.training.trials.TRIALS", 2)
    settings = (f"model={model}", "model.num_layers=2", "training.updates=1", "backend=torch")
    command("train", *SMALL_SYSTEM, *settings, "training.power_db=[0,30]", "output_dir=run")
    for power, is_far in ((30, False), (40, model == "unfolded")):
        printed = command("evaluate", "solvers=[run/best.pt]", f"system.power_db={power}",
                          "channels.count=2", "backend=torch", NO_PICTURES)  # fmt: skip
        assert ("another scenario" in printed) == is_far


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["training.power_db=[30,0]"], r"training.power_db.*\[low, high\]"),
        (["training.power_db=10"], "training.power_db"),
        (["training.power_dbm=[0,10]"], "needs system.power_dbm"),
        (["training.power_db=[0,10]", "system.power_dbm=0"], "Set training.power_dbm"),
        (["training.power_db=[0,10]", "training.scenarios=varied"], "scenarios=varied"),
        (["training.power_db=[0,10]", "model=estimator"], "does not apply to an estimator"),
    ],
)
def test_a_range_that_does_not_fit_is_named(command, settings, message):
    with pytest.raises(SystemExit, match=message):
        command("train", *SMALL_SYSTEM, *settings, "output_dir=run")
