from dataclasses import fields, replace

import pytest
import torch

import unfolded_isac as isac
from tests.cases import SMALL, assert_close, problem_of
from unfolded_isac.channels.estimators.linear import Lmmse
from unfolded_isac.problem.probing import probes_of

LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}


def errors_of(known):
    """Each user's squared error, and what the estimator expected, over the true gain."""
    found, truth = (x[:, :, known.users] for x in (known.gains, known.true_gains))
    gain, error, own = (x.abs().square().mean((1, 3)) for x in (truth, found - truth, found))
    return error / gain, known.estimate_error.mean(1) * own / gain


def rayleigh(count, split="test", **system):
    sizes = isac.System(**{**SMALL, **system})
    channels = isac.make_channels(sizes, count=count, split=split, model=isac.Rayleigh())
    return isac.make_problem(channels, precision="double")


def test_least_squares_is_exact_with_enough_strong_pilots():
    pilots = isac.Pilots(slots=12, power_db=80, estimator="least_squares")
    assert errors_of(isac.with_pilots(rayleigh(4), pilots))[0].max() < 1e-5


def test_lmmse_meets_the_closed_form_on_white_channels():
    known = isac.with_pilots(
        rayleigh(200), isac.Pilots(2, estimator="lmmse"), rayleigh(2000, "train")
    )
    probes = probes_of(known.probing)
    least = (
        torch.linalg.inv(torch.eye(12) + probes @ probes.mH).diagonal(0, 1, 2).real.mean().item()
    )
    error, expected = errors_of(known)
    assert error.mean() == pytest.approx(least, rel=0.05)
    assert expected.mean() == pytest.approx(least, rel=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        LOADED,
        {"num_subcarriers": 1},
        {"bandwidth_hz": 2e7},
        {"num_microstrips": 1, "elements_per_microstrip": 40},
        {"hardware": isac.PhaseShifter(bits=1)},
    ],
)
def test_the_pursuit_recovers_a_line_of_sight_from_fewer_measurements_than_elements(settings):
    error, expected = errors_of(
        isac.with_pilots(problem_of(power_db=40, **settings), isac.Pilots(6))
    )
    assert error.max() < 1e-2
    assert error.mean() < 3 * expected.mean() < 0.03


def test_the_pursuit_follows_the_sign_of_a_files_phasors():
    channels = isac.make_channels(isac.System(power_db=40), count=3)
    turned = replace(channels, gains=channels.gains.conj(), time_sign=1)
    assert errors_of(isac.with_pilots(isac.make_problem(turned), isac.Pilots(4)))[0].max() < 1e-3


def test_the_pursuit_is_far_ahead_with_multipath_and_no_worse_without_paths():
    def error(problem, name):
        return errors_of(isac.with_pilots(problem, isac.Pilots(4, estimator=name)))[0].mean()

    channels = isac.make_channels(isac.System(power_db=20), count=8, model=isac.Multipath())
    paths, white = isac.make_problem(channels, **LOADED), rayleigh(20)
    assert error(paths, "pursuit") < 0.2 * error(paths, "least_squares")
    assert error(white, "pursuit") < 1.05 * error(white, "least_squares")


def test_an_estimator_sees_no_channel_and_an_estimate_does_not_depend_on_its_batch():
    assert {x.name for x in fields(isac.Sounding)}.isdisjoint({"gains", "problem"})
    problem = problem_of(count=5, **SMALL)
    whole, part = (isac.with_pilots(x, isac.Pilots(3)) for x in (problem, problem[:2]))
    assert_close(part.gains, whole.gains[:2], 1e-9)


def test_the_unfolded_estimator_learns_its_layers_and_its_probes_and_is_saved():
    problem, pilots = problem_of(count=64, power_db=20, **SMALL, **LOADED), isac.Pilots(2)
    torch.manual_seed(0)
    network = isac.UnfoldedEstimator(problem, slots=2, num_layers=2)
    before = isac.with_pilots(problem, replace(pilots, estimator=network))
    isac.train(network, problem, pilots=pilots, updates=30, learning_rate=0.03, backend="torch")
    isac.save_model(network, "estimator.pt")
    after = isac.with_pilots(problem, replace(pilots, estimator="estimator.pt"))
    assert errors_of(after)[0].mean() < 0.8 * errors_of(before)[0].mean()
    assert not torch.allclose(after.probing.transfer, before.probing.transfer, atol=0.01)
    with pytest.raises(isac.InputError, match=r"trained for pilots\.slots=2"):
        isac.with_pilots(problem, isac.Pilots(3, estimator="estimator.pt"))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: x.heard, "Own returned a complex tensor .* with the shape"),
        (lambda x: x.heard @ x.probes.mH * torch.nan, "Own returned NaN"),
        (lambda x: (x.heard @ x.probes.mH, 0.1), "Own returned a float as its error"),
    ],
)
def test_a_faulty_estimator_is_named(result, message):
    own = type("Own", (isac.Estimator,), {"forward": lambda _, x: result(x)})
    with pytest.raises(isac.InputError, match=message):
        isac.with_pilots(problem_of(**SMALL), isac.Pilots(1, estimator=own()))


def test_with_more_measurements_than_elements_lmmse_is_the_dense_formula():
    generator = torch.Generator().manual_seed(0)
    probes, channels = (
        torch.randn(x, dtype=torch.cdouble, generator=generator) for x in ((1, 4, 9), (50, 1, 1, 4))
    )
    (estimator := Lmmse()).fit(probes, [channels])
    rows, white = channels.flatten(0, 2), 9 / 59
    covariance = (1 - white) * rows.mH @ rows / 50 + white * rows.abs().square().mean() * torch.eye(
        4
    ).double()
    cross = covariance @ probes[0]
    expected = torch.linalg.solve(probes[0].mH @ cross + torch.eye(9), cross.mH)
    torch.testing.assert_close(estimator.weights[0], expected)
