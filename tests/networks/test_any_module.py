"""A user's module from Python: solving, training, saving and exporting it."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import unfolded_isac as isac
from examples.my_networks import Momentum, PowerSplit
from tests import own_networks as own
from tests.cases import SMALL, assert_close, problem_of

pytestmark = pytest.mark.filterwarnings("ignore:No update beat")


def small(**more):
    return problem_of(**{"count": 8, "precision": "single", **SMALL, **more})


def objective(problem, network):
    return isac.score(problem, isac.solve(problem, network, "torch").design).objective


@pytest.mark.parametrize(
    "network", [own.Box, lambda: own.FaultyLayer("strong"), lambda: own.FaultyLayer("far")]
)
@pytest.mark.parametrize(
    "parts", [{}, {"hardware": isac.Varactor(bits=2), "feed": isac.LoadedFeed()}]
)
def test_a_design_is_legal_before_it_is_scored(network, parts):
    problem = small(**parts)
    solution = isac.solve(problem, network())
    scores = isac.score(problem, solution.design)
    assert_close(scores.power_share, torch.ones(8), 1e-5)
    assert_close(solution.history[:, -1], scores.objective, 1e-4)
    deployed = problem.hardware.deploy(solution.design.parameters)
    for block, values in enumerate(solution.design.parameters):
        assert torch.equal(values, problem.hardware.clamp(block, deployed[block]))


def test_batch_norm_and_dropout_rest_while_solving_and_work_while_training():
    problem, network = small(), own.Box()
    assert_close(objective(problem, network)[:1], objective(problem[0], network), 1e-5)
    assert network.training and not network.layers[1].num_batches_tracked
    modes = []
    network.register_forward_hook(lambda x, *_: modes.append((x.training, torch.is_grad_enabled())))
    isac.train(network, problem, updates=3)
    assert modes.count((True, True)) == 3 and set(modes) == {(True, True), (False, False)}


def test_rounding_to_states_lets_the_gradient_through():
    problem = small(hardware=isac.Varactor(bits=2))
    network = isac.Unfolded(1, hardware=problem.hardware)
    parameters = network(problem).design.parameters[0]
    assert len(parameters.unique()) <= 4
    assert torch.autograd.grad(parameters.sum(), network.log_steps)[0][0, 0] != 0


@pytest.mark.parametrize("make", [own.Ascent, own.Around, PowerSplit, lambda: isac.Unfolded(2)])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_training_returns_the_network_with_its_best_weights(make, precision):
    torch.manual_seed(0)
    problem, network = small(count=16, precision=precision), make()
    before = objective(problem, network.to(problem.frequencies.dtype)).mean()
    assert isac.train(network.float(), problem, updates=8, batch_size=8, backend="torch") is network
    assert (after := objective(problem, network).mean()) > before
    with pytest.warns(UserWarning, match="No update beat the start"):
        isac.train(network, problem, updates=2, learning_rate=0, backend="torch")
    assert objective(problem, network).mean() == after


def test_an_own_loss_is_minimised_even_at_the_objectives_cost():
    problem = small(count=16)
    networks = own.Ascent(), isac.train(own.Ascent(), problem, updates=8, loss=own.weak_radar)
    before, after = (own.weak_radar(isac.solve(problem, x)).mean() for x in networks)
    assert (
        after < before
        and objective(problem, networks[1]).mean() < objective(problem, networks[0]).mean()
    )


def test_a_loss_on_all_layers_makes_the_first_one_better():
    problem = small(count=16)
    trained = (
        isac.train(own.Ascent(4, 0.8), problem, updates=12, loss=x) for x in ("last", "all_layers")
    )
    last, every = (isac.solve(problem, x).history[:, 1:].mean() for x in trained)
    assert every > last


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda: own.Ascent(2, 0.1), {}),
        (lambda: own.HandsOn("Yours", num_layers=2), {}),
        (lambda: own.Box(5), {"width": 5}),
        (lambda: own.Sized(small()), {}),
        (lambda: isac.Structured(3, 1), {}),
        (lambda: isac.load_model("zf"), {}),
    ],
)
def test_a_saved_network_gives_the_same_designs(make, arguments):
    problem, network = small(), make()
    expected = objective(problem, network)
    isac.save_model(network, "a.pt", **arguments)
    isac.save_model(isac.load_model("a.pt", problem), "a.pt")
    loaded = isac.load_model("a.pt", problem)
    assert type(loaded) is type(network) and torch.equal(objective(problem, loaded), expected)


def test_a_network_remembers_its_hardware():
    isac.save_model(Momentum(2, isac.Varactor()), "a.pt")
    assert isac.load_model("a.pt").momenta.shape == (2, 2)


@pytest.mark.parametrize(
    ("network", "arguments", "message"),
    [
        (PowerSplit(5), {}, "arguments of PowerSplit.*layers.0.weight"),
        (PowerSplit(dropout=0.5), {}, "arguments of PowerSplit.*layers.2.p"),
        (own.Faulty("nan"), {}, "fault needs a value"),
        (own.Faulty("nan"), {"fault": Path("x")}, "cannot hold the argument fault"),
    ],
)
def test_a_checkpoint_that_would_give_another_network_is_not_written(network, arguments, message):
    with pytest.raises(isac.InputError, match=message):
        isac.save_model(network, "a.pt", **arguments)
    assert not Path("a.pt").exists()


def test_saving_replaces_no_other_kind_of_file():
    Path("a.pt").write_text("results")
    with pytest.raises(isac.InputError, match="replaces only a checkpoint"):
        isac.save_model(own.Ascent(), "a.pt")
    assert Path("a.pt").read_text() == "results"


def test_a_large_checkpoint_loads():
    network = PowerSplit(2**22 + 2**18)
    isac.save_model(network, "a.pt", width=2**22 + 2**18)
    assert Path("a.pt").stat().st_size > 2**26
    assert torch.equal(isac.load_model("a.pt").layers[0].bias, network.layers[0].bias)


def test_weights_for_other_sizes_are_refused_by_name():
    isac.save_model(own.Sized(small()), "a.pt")
    with pytest.raises(isac.InputError, match=r"do not fit.*powers"):
        isac.load_model("a.pt", small(num_users=3))


def test_a_folder_from_python_loads_and_is_not_overwritten():
    problem = small()
    network = isac.train(own.Ascent(2), problem, updates=3, output_dir="run")
    assert torch.equal(isac.load_model("run").log_steps, network.log_steps)
    with pytest.raises(isac.InputError, match="already exists"):
        isac.train(own.Ascent(2), problem, updates=3, output_dir="run")
    with pytest.warns(UserWarning, match=r"cannot build PowerSplit from best.pt"):
        isac.train(PowerSplit(5), problem, updates=1, output_dir="run", overwrite=True)


def test_a_data_loader_gives_every_realisation_once():
    problem = small(count=7)
    batches = list(DataLoader(problem, 3, shuffle=True, collate_fn=isac.collate))
    assert list(map(len, batches)) == [3, 3, 1] and len(list(problem)) == 7
    found = torch.cat([isac.Point.start(x).objective for x in batches])
    assert_close(found.sort()[0], isac.Point.start(problem).objective.sort()[0], 1e-5)
    with pytest.raises(isac.InputError, match="differ in their system"):
        isac.collate([problem, small(power_db=0)])


@pytest.mark.parametrize("make", [own.Box, lambda: own.Ascent(2)])
def test_an_exported_network_runs_without_the_package(make):
    parts = {"hardware": isac.Varactor(bits=2)}
    network, other = make(), small(count=5, seed=0, **parts)[2:]
    isac.export(network, small(**parts), "network.pt2")
    torch.save((other.gains, other.reflection), "inputs.pt")
    script = (
        "import sys, torch; sys.modules['unfolded_isac'] = None; "
        "design = torch.export.load('network.pt2').module()(*torch.load('inputs.pt')); "
        "torch.save(dict(design), 'design.pt')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    found, design = torch.load("design.pt"), isac.solve(other, network).design
    assert_close(found["precoder"], design.precoder, 1e-4)
    assert_close(found["resonance_hz"], 10e9 * design.parameters[0], 1e-5)


def test_a_solver_that_stops_by_itself_is_not_exported():
    with pytest.raises(isac.InputError, match="Structured cannot be exported"):
        isac.export(isac.Structured(), small())
