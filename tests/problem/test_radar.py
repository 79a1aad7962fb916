from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal.windows import chebwin

import unfolded_isac as isac
from tests.cases import NO_PICTURES, SMALL, assert_close, problem_of, random_point, results_in
from tests.jit.test_solvers import assert_agree
from unfolded_isac.problem.factory import PRECISIONS
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.range_profile import best_taper, sidelobe_db

LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
COUPLED = {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()}
SIZES = {**SMALL, "num_subcarriers": 6}
RADARS = [
    isac.Radar("feeds"),
    isac.Radar("paper", num_clutter=2),
    isac.Radar("feeds", num_clutter=2),
    isac.Radar("feeds", num_clutter=4),  # More than there are feeds.
]


def ears_of(point):
    """[subcarrier, element, receive chain] of the first realisation, from the definition."""
    transfer, problem = point.aperture.transfer[0].numpy(), point.problem
    if problem.radar.receiver == "paper":
        return np.eye(transfer.shape[1])[None] / np.sqrt(transfer.shape[1])
    is_ideal = type(problem.feed) is isac.IdealFeed
    return transfer / np.linalg.norm(transfer, axis=1, keepdims=True) if is_ideal else transfer


def simulated_echoes(point, symbols, stream):
    """What the target and all else give at the receiver: [subcarrier, chain, symbol] each."""
    problem, sent = point.problem, point.aperture.sent(point.precoder)[0].numpy()

    def gaussian(*shape):
        return stream.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def echo(channel, reflection):
        a = channel.numpy().conj()[:, None]
        return (a @ ears_of(point)).mT @ (reflection * (a @ waves))

    waves = sent @ gaussian(len(sent), sent.shape[2], symbols)
    target = echo(problem.gains[0, :, -1], problem.reflection[0].numpy()[:, None, None])
    rest = gaussian(*target.shape)
    for j in range(problem.radar.scatterers):  # Clutter moves, so its phase changes all the time.
        turning = np.exp(2j * np.pi * stream.random((len(sent), 1, symbols)))
        size = problem.clutter_reflection[0, :, j].numpy()[:, None, None]
        rest += echo(problem.clutter[0, :, j], size * turning)
    return target, rest


@pytest.mark.parametrize("parts", [{}, LOADED])
@pytest.mark.parametrize("radar", RADARS)
def test_the_ratio_is_that_of_simulated_echoes_behind_their_best_filter(radar, parts):
    point = random_point(problem_of(count=1, radar=radar, **SMALL, **parts))
    target, rest = simulated_echoes(point, 20_000, np.random.default_rng(0))
    best = np.linalg.eigvals(np.linalg.solve(rest @ rest.conj().mT, target @ target.conj().mT))
    np.testing.assert_allclose(point.target_snr[0, :, 0], best.real.max(1), rtol=0.05)


@pytest.mark.parametrize("radar", RADARS[:3])
def test_a_matched_filter_detects_as_often_as_is_reported(radar):
    radar, symbols, trials = replace(radar, false_alarm=0.01), 40, 1500
    point = random_point(problem_of(count=1, radar=radar, num_symbols=symbols, **SMALL))
    weaker = (4 / symbols / point.target_snr.sum()).sqrt()
    problem = replace(point.problem, reflection=weaker * point.problem.reflection)
    point = isac.Point.at(problem, point.design)
    target, rest = simulated_echoes(point, symbols * trials, np.random.default_rng(0))
    filters = np.linalg.solve(rest @ rest.conj().mT / rest.shape[2], target).conj()
    own, noise = ((filters * x).sum((0, 1)).reshape(trials, -1).sum(1) for x in (target, rest))
    threshold = -np.log(0.01) * own.real
    assert (abs(noise) ** 2 > threshold).mean() == pytest.approx(0.01, abs=0.01)
    reported = isac.score(problem, point.design).detection_probability.item()
    assert (abs(own + noise) ** 2 > threshold).mean() == pytest.approx(reported, abs=0.04)
    assert 0.3 < reported < 0.7


@pytest.mark.parametrize("parts", [{}, LOADED, COUPLED])
@pytest.mark.parametrize("radar", [isac.Radar(), *RADARS])
def test_the_gradients_equal_autograd_and_the_ceiling_holds(radar, parts):
    settings = {"max_sidelobe_db": -20.0, "position_weight": 1.0, "min_radar_snr_db": 10.0}
    objective = isac.Objective(utility="rate", **settings)
    point = random_point(problem_of(objective, radar=radar, num_targets=2, **SIZES, **parts), 2)
    design = point.design.mapped(lambda x: x.clone().requires_grad_())
    isac.Point.at(point.problem, design).objective.sum().backward()
    assert_close(point.precoder_gradient(), design.precoder.grad, 1e-6)
    assert_close(point.element_gradient(0), design.parameters[0].grad, 1e-6)
    found = isac.solve(point.problem, isac.Structured(6, 1), "torch")
    assert (isac.score(point.problem, found.design).utility < found.ceiling).all()


@pytest.mark.parametrize("parts", [{}, LOADED])
def test_the_position_bound_of_the_feeds_is_that_of_finite_differences(parts):
    point = random_point(problem_of(count=1, radar=isac.Radar("feeds"), **SMALL, **parts))
    problem, sent = point.problem, point.aperture.sent(point.precoder)[0].numpy()

    def echo(change):
        place = problem.target_positions_m[0].numpy() + change[:3]
        a = isac.NearField().sight(problem.system, place).conj()
        return (1 + change[3] + 1j * change[4]) * (a @ ears_of(point)).mT @ (a @ sent)

    slopes = np.stack([(echo(x) - echo(-x)).ravel() / 2e-6 for x in 1e-6 * np.eye(5)])
    covariance = np.linalg.inv(2 * problem.system.num_symbols * (slopes.conj() @ slopes.T).real)
    bound = isac.score(problem, point.design).position_bound_m.item()
    assert bound == pytest.approx(np.trace(covariance[:3, :3]) ** 0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore:This window")
@pytest.mark.parametrize("count", [4, 11, 64])
def test_sidelobes_are_those_of_known_windows(count):
    def measured(window):
        return sidelobe_db(torch.tensor(window).view(1, -1, 1), torch.arange(count) + 9.0).item()

    taper, level = best_taper(count)
    np.testing.assert_allclose(taper / np.max(taper), chebwin(count, -20 * np.log10(level)))
    assert measured(taper) == pytest.approx(20 * np.log10(level), abs=1e-4)
    assert measured(np.eye(count)[1]) == pytest.approx(0)
    assert measured(np.ones(count)) == pytest.approx(
        -20 * np.log10(count * np.sin(1.5 * np.pi / count)), abs=0.01
    )


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_structured_meets_the_limit_which_counts_as_qos(utility):
    limited = problem_of(isac.Objective(utility=utility, max_sidelobe_db=-20.0), count=6)
    free = replace(limited, objective=isac.Objective(utility=utility))
    model = isac.load_model("structured", limited)
    within, beyond = (
        isac.score(limited, isac.solve(x, model, "torch").design) for x in (limited, free)
    )
    assert (within.range_sidelobe_db <= -20).all() and within.feasible.all()
    assert torch.equal(beyond.qos_met[:, -1], beyond.range_sidelobe_db <= -20)
    assert not beyond.feasible.all()
    assert 0.5 < within.utility.mean() / beyond.utility.mean() < 1.02


@pytest.mark.parametrize("solver", [isac.Structured(6, 2), isac.Unfolded(3)])
@pytest.mark.parametrize("radar", RADARS[1::2])
def test_both_back_ends_agree(radar, solver):
    assert_agree(problem_of(isac.Objective(max_sidelobe_db=-15.0), radar=radar, **SIZES), solver)


def test_a_files_receivers_are_clutter_and_the_problem_file_keeps_it(command):
    gains = isac.make_channels(isac.System(**{**SIZES, "num_users": 4}), count=2).gains
    np.savez("h.npz", H=gains)
    sizes = [f"system.{name}={value}" for name, value in SIZES.items()]
    given = ["channels=file", "channels.path=h.npz", "channels.target=0", "channels.users=[1,2]"]
    given += [*sizes, "solvers=[mrt]", "solvers.mrt.iterations=0", NO_PICTURES]
    given += ["backend=torch"]
    command("evaluate", *given, "radar.clutter_receivers=[3,4]", "output_dir=among")
    command("evaluate", *given, "output_dir=clear")
    stored = isac.load_channels("among/problem.npz", isac.System(**SIZES), radar=RADARS[1])
    scale = abs(stored.gains).sum() / abs(gains[:, :, :3]).sum()  # They are read as the users are.
    assert np.allclose(stored.clutter, scale * gains[:, :, 3:].conj(), atol=1e-5)
    among, clear = (results_in(x)["solvers"]["mrt"] for x in ("among", "clear"))
    assert among["radar_snr"] < clear["radar_snr"]
    assert among["sum_rate"] == pytest.approx(clear["sum_rate"], 1e-4)
    with pytest.raises(SystemExit, match="clutter_receivers"):
        command("evaluate", *given, "radar.num_clutter=2", "output_dir=refused")


def test_an_ambiguous_range_is_named_until_the_limit_is_set(command, short_retries):
    given = ["solvers=[structured]", "channels.count=2", "backend=torch", NO_PICTURES]
    assert "objective.max_sidelobe_db" in command("evaluate", *given, "output_dir=free")
    assert "ambiguous" not in command(
        "evaluate", *given, "experiment=real_radar", "output_dir=held"
    )


def test_an_exported_network_reads_the_clutter():
    problem, network = problem_of(radar=RADARS[2], **SIZES), isac.Unfolded(2).double()
    isac.export(network, problem, "network.pt2")
    other = problem_of(radar=RADARS[2], seed=0, count=5, **SIZES)
    tensors = (other.gains, other.reflection, other.clutter, other.clutter_reflection)
    found = torch.export.load("network.pt2").module()(*tensors)
    assert_close(found["precoder"], network(other).design.precoder, 1e-8)


@pytest.mark.parametrize("receiver", ["feeds", "paper"])
@pytest.mark.parametrize("count", [2, 3, 14])
def test_strong_clutter_keeps_the_ratio_right_in_single_precision(receiver, count):
    """The clutter lies at two places, so the target is heard beside it."""
    places = tuple((0.3 * (n % 2), 0.1, 0.5 + 1e-4 * n) for n in range(count))
    radar = isac.Radar(receiver, clutter_db=60, clutter_positions_m=places)
    single, double = (
        problem_of(radar=radar, precision=x, power_db=25, **SMALL) for x in PRECISIONS
    )
    point = random_point(single)
    exact = Point.at(double, point.design)
    echoes, channels = exact.signal.echoes, exact.formulation.layout.scatterers.channels
    ears = (
        echoes.receive_channel
        if receiver == "feeds"
        else channels.conj() / channels.shape[3] ** 0.5
    )
    target, clutter = ears[:, :, 0], ears[:, :, 1:] * echoes.strength.sqrt()[..., None]
    matrix = torch.eye(ears.shape[3]) + clutter.mT @ clutter.conj()
    gain = (target.conj() * torch.linalg.solve(matrix, target)).real.sum(-1)
    expected = gain * double.reflection.abs() ** 2 * exact.signal.illumination[..., 0]
    assert matrix.abs().max() > 1e6
    torch.testing.assert_close(point.radar_snr.double(), expected, rtol=0.01, atol=0)
