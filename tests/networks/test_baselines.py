import ast
import re
from dataclasses import replace

import pytest
import torch

import unfolded_isac as isac
from tests.cases import NO_PICTURES, ROOT, SMALL, problem_of

RATE = isac.Objective(utility="rate")


def miso(antennas=4, users=4, power_db=10, count=40):
    system = isac.System(antennas, 1, num_users=users, num_subcarriers=1, power_db=power_db)
    model = isac.Rayleigh(reflection=0.0)
    channels = isac.make_channels(system, count=count, model=model, split="validation")
    objective = replace(RATE, weight=1.0, barrier_weight=0.0)
    return isac.make_problem(channels, objective, hardware=isac.Digital(), precision="double")


def objective(problem, solver, backend="torch"):
    return isac.solve(problem, solver, backend).history[:, -1]


def test_wmmse_fills_water_on_orthogonal_channels():
    problem, gains = miso(count=1), torch.tensor([4.0, 1.0, 0.5, 0.01], dtype=torch.double)
    rows = torch.cat([gains.sqrt().diag(), torch.zeros(1, 4)]).to(problem.gains)
    level = (10 + (1 / gains[:3]).sum()) / 3  # The weakest user gets nothing.
    found = objective(replace(problem, gains=rows[None, None]), isac.Wmmse(tolerance=1e-9))
    assert found.item() == pytest.approx((level * gains[:3]).log2().sum().item(), rel=1e-4)


def test_wmmse_only_climbs_and_ends_at_a_stationary_point():
    problem = miso(count=8)
    solution = isac.solve(problem, isac.Wmmse(tolerance=1e-9))
    assert (solution.history.diff() >= -1e-12).all()
    precoder = solution.design.precoder.clone().requires_grad_()
    isac.Point.at(problem, isac.Design((), precoder)).scaled().objective.sum().backward()
    assert precoder.grad.abs().max() < 1e-3


def test_wmmse_tunes_the_elements_of_a_dma_and_refuses_other_utilities():
    problem = problem_of(RATE, **SMALL)
    found = objective(problem, isac.Wmmse(150)).mean()
    assert found > 0.9 * objective(problem, isac.Structured()).mean()
    assert found > 1.1 * isac.Point.start(problem).objective.mean()
    with pytest.raises(isac.InputError, match=r"objective\.utility=rate"):
        isac.solve(problem_of(**SMALL), isac.Wmmse())


def test_structured_leaves_users_out_where_that_pays():
    problem = miso(power_db=20)
    ours = objective(problem, model := isac.load_model("structured", problem), "compiled")
    torch.testing.assert_close(objective(problem[:4], model), ours[:4], rtol=1e-4, atol=0)
    masks = 1 - torch.eye(5)[:, :, None]  # The last leaves out only the absent target.
    tried = [objective(replace(problem, gains=problem.gains * x), isac.Wmmse(200)) for x in masks]
    assert ours.mean() > 0.995 * torch.stack(tried).amax(0).mean() > tried[-1].mean()


@pytest.mark.parametrize("name", ["gnn", "unfolded_wmmse"])
def test_the_shipped_networks_are_strong_at_other_sizes_too(name):
    textbook = miso(6, 3, count=10)
    found = objective(textbook, isac.load_model(name, textbook)).mean()
    assert found > 0.97 * objective(textbook, isac.Wmmse(100)).mean()
    dma = problem_of(RATE, num_users=2, num_microstrips=4, elements_per_microstrip=12, count=8)
    found = objective(dma, isac.load_model(name, dma)).mean()
    assert found > 1.2 * isac.Point.start(dma).objective.mean()


def test_the_graph_network_does_not_care_which_user_is_first():
    problem = problem_of(RATE)
    network, order = isac.load_model("gnn", problem), [2, 0, 1, 3]
    swapped = replace(problem, gains=problem.gains[:, :, order])
    torch.testing.assert_close(objective(swapped, network), objective(problem, network))


def test_the_perceptron_learns_and_keeps_to_its_sizes():
    problem = problem_of(RATE, **SMALL, count=32)
    torch.manual_seed(0)
    network = isac.Mlp(problem, width=16).double()
    before = objective(problem, network).mean()
    isac.train(network, problem, updates=25, learning_rate=0.01)
    assert objective(problem, network).mean() > before + 1
    with pytest.raises(isac.InputError, match="sizes"):
        isac.solve(problem_of(RATE), network)


@pytest.mark.parametrize("name", ["gnn", "mlp", "black_box_parts", "unfolded_wmmse"])
def test_the_networks_use_only_names_of_the_manual(name):
    source = (ROOT / f"unfolded_isac/networks/{name}.py").read_text("utf-8")
    imports = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.ImportFrom)]
    names = {y.name for x in imports if x.module.startswith("unfolded_isac") for y in x.names}
    assert names <= {*isac.__all__, "black_box_parts"}
    members = "".join(x.read_text("utf-8") for x in ROOT.glob("docs/api/*.md"))
    manual = members + " ".join(re.findall(r"(?m)^ +([\w, ]+): ", isac.Problem.__doc__))
    used = re.findall(r"\b(?:point|problem|hardware)\.(\w+)", source.partition("\n\n\n")[2])
    assert set(used) <= set(re.findall(r"\w+", manual))


def test_the_textbook_table_has_no_radar_and_no_qos(command):
    printed = command(
        "evaluate", "experiment=miso", "channels.count=3", NO_PICTURES, "backend=torch"
    )
    assert all(x in printed for x in ("structured", "unfolded_wmmse", "gnn"))
    assert not re.search("(?i)radar|qos|position|warning", printed.partition("Written")[0])
