"""Users with several antennas and several streams."""

from dataclasses import replace

import pytest
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from benchmarks.streams import matrix_wmmse, rayleigh
from examples.my_networks import Momentum
from tests.cases import SMALL, assert_close, problem_of
from tests.own_networks import Ascent
from tests.problem.test_subbands import FEATURES
from tests.solvers.test_surrogate import LOADED, RATE, Scaled
from unfolded_isac.channels.throughput import throughput_bps
from unfolded_isac.problem import precoders
from unfolded_isac.problem.streams import strongest_directions

SIZES = [(2, 1), (2, 2), (3, 2)]
pytestmark = pytest.mark.filterwarnings("ignore:Crosstalk is not passive")


def faded(antennas, streams, objective=RATE, count=2, **settings):
    parts = {x: settings.pop(x) for x in ("hardware", "feed", "errors", "radar") if x in settings}
    sizes = {"user_antennas": antennas, "streams_per_user": streams}
    system = isac.System(**{**SMALL, "num_microstrips": 5, **sizes, **settings})
    model, radar = isac.Multipath(rician_db=-5.0), parts.get("radar")
    channels = isac.make_channels(system, count=count, model=model, radar=radar)
    return isac.make_problem(channels, objective, precision="double", **parts)


def any_design(problem):
    start = isac.Point.start(problem)
    generator = torch.Generator().manual_seed(0)
    precoder = torch.randn(start.precoder.shape, dtype=torch.cdouble, generator=generator)
    return start.with_precoder(precoder).projected().design


def at_antennas(problem, design):
    """[realisation, subcarrier, user, antenna, column], from what the elements send."""
    heard = problem.gains[:, :, problem.users].conj() @ isac.score(problem, design).beams
    return heard.unflatten(2, (problem.system.num_users, -1))


def dense_sinr(problem, design):
    heard, found = at_antennas(problem, design), []
    for stream in range(problem.system.num_streams):
        y = heard[:, :, stream // problem.system.streams_per_user]
        own = y[..., [stream - problem.system.num_streams]]
        others = torch.eye(y.shape[2]) + y @ y.mH - own @ own.mH
        found.append((own.mH @ torch.linalg.solve(others, own)).real[..., 0, 0])
    return torch.stack(found, -1)


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("power_db", [-10, 40])
def test_the_sinr_is_that_of_the_dense_formula(sizes, power_db):
    problem = faded(*sizes, power_db=power_db)
    for design in (any_design(problem), isac.Point.start(problem, "auto").design):
        assert_close(isac.score(problem, design).sinr, dense_sinr(problem, design), 1e-8)


def test_single_precision_keeps_the_sinr_of_a_strong_link():
    exact = faded(2, 2, power_db=55, count=4)
    lower = {x: getattr(exact, x).to(torch.cfloat) for x in ("gains", "reflection", "waveguide")}
    single = replace(
        exact, **lower, frequencies=exact.frequencies.float(), spread=exact.spread.float()
    )
    design = isac.solve(single, isac.GaussNewton(), "torch").design
    rates = [x.log1p().sum() for x in (isac.score(single, design).sinr, dense_sinr(exact, design))]
    assert rates[0].item() == pytest.approx(rates[1].item(), rel=1e-4)


def test_weights_and_levels_belong_to_users_and_count_all_their_streams():
    objective = isac.Objective(utility="rate", weight=1.0, user_weights=(1.0, 3.0), min_rate=(2, 5))
    problem = faded(2, 2, objective)
    design = any_design(problem)
    rates = dense_sinr(problem, design).add(1).log2().sum(1).view(-1, 2, 2).sum(2)
    point = isac.Point.at(problem, design)
    assert_close(point.utility, rates @ rates.new_tensor([1, 3]), 1e-9)
    assert_close(point.margin, rates - rates.new_tensor([2, 5]), 1e-9)


@pytest.mark.parametrize("sizes", SIZES[::2])
@pytest.mark.parametrize("feature", ["default", "each feed", "coupled", "feeds listen", "position"])
def test_the_gradients_with_the_filters_held_are_those_of_autograd(sizes, feature):
    problem = faded(*sizes, **{"objective": isac.Objective(), **FEATURES[feature]})
    design = any_design(problem)
    point, free = (isac.Point.at(problem, x) for x in (design, design.mapped(torch.clone)))
    inputs = [x.requires_grad_() for x in (*free.design.parameters, free.precoder)]
    *by_elements, by_precoder = torch.autograd.grad(free.projected().objective.sum(), inputs)
    assert_close(point.precoder_gradient(at_budget=True), by_precoder, 1e-7)
    for block, expected in enumerate(by_elements):
        assert_close(point.element_gradient(block, at_budget=True), expected, 1e-7)


@pytest.mark.parametrize("solver", ["structured", "wmmse"])
@pytest.mark.parametrize("power_db", [-3, 20])
def test_one_user_gets_water_filling_over_its_singular_values(solver, power_db):
    problem = rayleigh(4, 1, 3, 3, power_db, count=6, precision="double")
    gains = torch.linalg.svdvals(problem.gains[:, 0, :3]) ** 2
    levels = (problem.power + (1 / gains).cumsum(1)) / torch.arange(1, 4)
    level = levels.amin(1, keepdim=True)
    capacity = (level * gains).clamp_min(1).log2().sum(1)
    model = isac.Wmmse() if solver == "wmmse" else isac.load_model(solver, problem)
    found = isac.solve(problem, model, "torch").history[:, -1]
    assert (found <= capacity + 1e-9).all() and (found > 0.995 * capacity).all()


@pytest.mark.parametrize("case", [(4, 2, 2, 2, 10), (8, 4, 2, 1, 20)])
def test_structured_meets_a_converged_wmmse(case):
    problem = rayleigh(*case, count=40)
    found = isac.solve(problem, isac.load_model("structured", problem), "torch").history[:, -1]
    assert found.mean() > 0.995 * matrix_wmmse(problem, 800).mean()


def test_the_streams_that_wmmse_separates_have_the_rate_of_joint_decoding():
    problem = rayleigh(4, 2, 2, 2, 10, count=4, precision="double")
    point = isac.Point.at(problem, any_design(problem))
    turned = point._separated()
    heard, joint = at_antennas(problem, point.design)[:, 0], 0
    for user, own in enumerate((slice(1, 3), slice(3, 5))):
        total = torch.eye(2) + heard[:, user] @ heard[:, user].mH
        rest = total - heard[:, user, :, own] @ heard[:, user, :, own].mH
        joint = joint + (total.det() / rest.det()).real.log2()
    assert point.utility.mean() < joint.mean() - 0.1
    assert_close(turned.utility, joint, 1e-4)


def test_on_the_dma_adam_gains_little_and_more_antennas_and_streams_gain():
    means = []
    for sizes in ((1, 1), (2, 1), (2, 2)):
        problem = faded(*sizes, count=4, power_db=25)
        design = isac.solve(problem, isac.load_model("structured", problem), "torch").design
        means.append(isac.score(problem, design).objective.mean())
    assert means[0] < means[1] < means[2]
    assert means[2] > 0.97 * adam_objective(problem, 120, 1, design).mean()


@pytest.mark.parametrize("sizes", SIZES)
def test_zero_forcing_is_block_diagonalisation(sizes):
    problem = faded(*sizes)
    start, streams = isac.Point.start(problem), sizes[1]
    beams = precoders.zero_forcing(problem, start.aperture, torch.tensor(0.1))
    heard = at_antennas(problem, start.with_beams(beams).design)[..., 1:].unflatten(-1, (2, -1))
    power = heard.abs().square().sum((3, 5))
    assert (power[..., [0, 1], [1, 0]] < 1e-6 * power.max()).all()
    # Of the beams that the other user does not hear, these are the strongest.
    own, other = start.aperture.whitened[:, :, problem.users].split(sizes[0], 2)
    free = own @ torch.linalg.svd(other)[2][:, :, sizes[0] :].mH
    gains = (own @ beams[..., 1 : 1 + streams]).abs().square().sum(2)
    gains = gains / beams[..., 1 : 1 + streams].abs().square().sum(2)
    assert_close(gains, torch.linalg.svdvals(free)[..., :streams] ** 2, 1e-2)


def test_the_strongest_directions_are_orthonormal_also_where_the_matrix_has_none():
    line = torch.tensor([[1, -1, 0]], dtype=torch.cdouble)
    for gram in (line.mH @ line, 0 * line.mH @ line, torch.eye(3, dtype=torch.cdouble)):
        found = strongest_directions(gram, 3)
        assert_close(found @ found.mH, torch.eye(3), 1e-6)
    assert (strongest_directions(line.mH @ line, 1) @ line.mH).abs().item() == pytest.approx(2**0.5)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
@pytest.mark.parametrize("sizes", SIZES)
def test_the_ceiling_bounds_a_digital_array(utility, sizes):
    problem = faded(*sizes, isac.Objective(utility=utility), hardware=isac.Digital(), num_users=1)
    design = isac.solve(problem, isac.load_model("structured", problem), "torch").design
    share = isac.score(problem, design).utility / problem.ceiling
    assert (share <= 1 + 1e-9).all() and (share > (0.97 if utility == "sinr" else 0.6)).all()


@pytest.mark.parametrize("feature", [x for x in FEATURES if x != "one subband"] + ["subbands"])
def test_every_feature_works_with_streams(feature, short_retries):
    settings = {"subband_size": 2} if feature == "subbands" else FEATURES[feature]
    problem = faded(3, 2, **settings)
    solution = isac.solve(problem, isac.Structured(8), "torch")
    scores = isac.score(problem, solution.design)
    assert_close(scores.sinr, dense_sinr(problem, solution.design), 1e-7)
    assert scores.qos_met.shape == (2, problem.system.num_users)
    assert solution.history[:, -1].mean() >= solution.history[:, 0].mean()


def test_strict_qos_and_least_power_meet_each_users_level():
    levels = {"utility": "rate", "min_rate": (4.0, 9.0)}
    for goal in ({"qos": "strict"}, {"goal": "least_power"}):
        problem = faded(2, 2, isac.Objective(**levels, **goal), power_db=20)
        design = isac.solve(problem, isac.load_model("structured", problem), "torch").design
        rates = dense_sinr(problem, design).add(1).log2().sum(1).view(-1, 2, 2).sum(2)
        assert (rates > rates.new_tensor([4, 9]) - 1e-6).all()
    assert (rates < 1.03 * rates.new_tensor([4, 9])).all()


@pytest.mark.parametrize(
    "make",
    [
        *(isac.Unfolded, isac.GaussNewton, isac.UnfoldedWmmse, isac.Wmmse, isac.LineSearch),
        *(Ascent, Momentum, lambda x: isac.MultiStart(isac.GaussNewton(x), 3)),
        *(lambda _: isac.Gnn(), lambda _: isac.Mlp(faded(3, 2))),
    ],
)
def test_every_solver_runs_unchanged(make):
    problem = faded(3, 2, isac.Objective(utility="rate", min_sinr_db=(0.0, 3.0)))
    solution = isac.solve(problem, make(3).double(), "torch")
    assert solution.design.precoder.shape[-1] == 1 + 4
    assert_close(solution.history[:, -1], isac.score(problem, solution.design).objective, 1e-8)


@pytest.mark.parametrize(
    ("name", "sizes", "parts"),
    [
        ("structured", (2, 1), {"errors": isac.Errors(-20.0), "subband_size": 2}),
        ("structured", (2, 2), {"hardware": isac.Digital()}),
        ("zf", (2, 2), {}),
        ("own", (2, 2), LOADED),
    ],
)
def test_streams_are_compiled(name, sizes, parts):
    problem = faded(*sizes, **parts, elements_per_microstrip=2)
    own = {"structured": isac.Structured(8), "own": Scaled(2)}
    solver = (own.get(name) or isac.load_model(name, problem)).double()
    solver.iterations = min(solver.iterations, 8)
    found = isac.prepare(solver, problem, "compiled")(problem)
    assert_close(found.history, isac.solve(problem, solver, "torch").history, 1e-5)


def test_a_network_trains_on_streams_with_compiled_gradients():
    problem, network = faded(2, 1, count=16, elements_per_microstrip=2), Ascent(2, 0.002).double()
    before = network(problem).history[:, -1].mean()
    isac.train(network, problem, updates=12, learning_rate=0.3, backend="compiled")
    assert network(problem).history[:, -1].mean() > 1.01 * before


def test_a_design_that_allows_for_errors_does_better_under_them():
    found = []
    for aware in (False, True):
        problem = faded(2, 2, count=6, power_db=35, errors=isac.Errors(-15.0, aware=aware))
        design = isac.solve(problem, isac.load_model("structured", problem), "torch").design
        found.append(isac.score_under_errors(problem, design, draws=20)["sum_rate"].mean())
    assert found[1] > 1.03 * found[0]


def test_each_antenna_sends_a_pilot_with_its_share_of_the_power():
    problem = faded(2, 2, count=8, power_db=30)
    known = isac.with_pilots(problem, isac.Pilots(8, coherence=100, estimator="least_squares"))
    clean = torch.einsum("rmkn,tmnc->rtmkc", problem.gains[:, :, :4].conj(), known.probing.transfer)
    noise = known.pilots_heard - (problem.power / 2 / 3) ** 0.5 * clean
    assert noise.abs().square().mean().item() == pytest.approx(1, abs=0.06)
    model = isac.load_model("structured", problem)
    scores, exact = (isac.score(x, isac.solve(x, model, "torch").design) for x in (known, problem))
    assert 0.6 * exact.sum_rate.mean() < scores.sum_rate.mean() < exact.sum_rate.mean()
    assert_close(scores.net_sum_rate, (1 - 4 * 8 / 100) * scores.sum_rate, 1e-9)


def test_a_users_streams_share_one_scheme_and_a_dead_one_is_left_out():
    band = {"num_subcarriers": 24, "bandwidth_hz": 24 * 120e3, "subband_size": 12}
    two = isac.System(**band, user_antennas=2, streams_per_user=2)
    sinr = torch.tensor([100, 100, 100, 1e-3]).double().expand(1, 24, 4)
    (one,) = throughput_bps(sinr[..., :1], isac.System(**band))[0].tolist()
    assert throughput_bps(sinr, two)[0].tolist() == pytest.approx([2 * one, one], rel=0.05)


def test_what_cannot_take_several_antennas_is_named():
    problem = faded(3, 2, isac.Objective(), num_users=3)
    for message, call in {
        "streams_per_user is 3.*user_antennas is 2": lambda: faded(2, 3),
        "streams_per_user is 2.*user_antennas is 1": lambda: problem_of(streams_per_user=2),
        "system.user_antennas": lambda: isac.System(user_antennas=0),
        "sca.*user_antennas": lambda: isac.solve(problem, isac.Sca()),
        "bound.*user_antennas": lambda: isac.objective_bound(problem),
        "zero forcing.*that is 8": lambda: isac.solve(problem, isac.load_model("zf")),
        "min_sinr_db has 4 entries": lambda: faded(2, 2, isac.Objective(min_sinr_db=(0, 0, 0, 0))),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            call()
