from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.cases import (
    CELL,
    NO_PICTURES,
    SMALL,
    SMALL_SYSTEM,
    assert_close,
    random_point,
    results_in,
)
from tests.jit.test_solvers import assert_agree
from unfolded_isac import (
    CoupledFeed,
    Design,
    Errors,
    InputError,
    LoadedFeed,
    Lorentzian,
    NearField,
    Objective,
    Point,
    Structured,
    System,
    Table,
    Unfolded,
    Varactor,
    load_model,
    make_channels,
    make_problem,
    score,
    solve,
)
from unfolded_isac.channels.element_pattern import (
    Cosine,
    Dipole,
    coupling_by_offset,
    far_field_power,
)
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.problem.fisher import derivative_rows
from unfolded_isac.problem.problem import Formulation


def coupled(objective=None, pattern="dipole", count=2, precision="double", **settings):
    parts = {"hardware": Varactor(), "feed": CoupledFeed(), "precision": precision}
    parts |= {x: settings.pop(x) for x in ("hardware", "feed", "errors") if x in settings}
    system = System(**{**SMALL, "spacing": 0.2, **settings})
    return make_problem(
        make_channels(system, count=count, model=NearField(pattern=pattern)), objective, **parts
    )


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        (Cosine(), [0.303964 - 0.096755j, 0.850736 + 2.273960j]),
        (Dipole(), [-0.151982 - 0.429088j, 0.709872 - 0.768118j]),
    ],
)
def test_the_coupling_along_a_microstrip(pattern, expected):
    found = [
        coupling_by_offset(System(spacing=x), np.array([10e9]), pattern)[0, 0, 1]
        for x in (0.5, 0.2)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("pattern", [Cosine(), Cosine(1.0), Dipole()], ids=repr)
def test_the_far_field_over_the_half_space_carries_the_coupled_power(pattern):
    system, band = System(3, 4, spacing=0.2, microstrip_spacing=0.4), np.array([10e9])
    sent = np.random.default_rng(0).normal(size=(12, 2)) @ [1, 1j]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    height, turn = np.meshgrid((nodes + 1) / 2, np.linspace(0, 2 * np.pi, 60, endpoint=False))
    side = np.sqrt(1 - height**2)
    points = 1e5 * np.stack([side * np.cos(turn), side * np.sin(turn), height], -1)
    gain = (
        pattern.unit_gain
        * abs(1e5 * near_field_channel(system, band, points, pattern)[:, 0] @ sent) ** 2
    )
    expected = far_field_power(coupling_by_offset(system, band, pattern), sent.reshape(1, 1, 12, 1))
    assert (gain @ weights).mean() / 4 == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("cosine", [0.29955252, 0.11062772, 0.34658226, 0.24323750]),
        ("dipole", [0.33993468, 0.05511258, 0.36556315, 0.23938959]),
    ],
)
def test_the_input_is_radiated_reflected_passed_on_or_lost(pattern, expected):
    system = System(2, 3, 1, 1, spacing=0.2)
    channels = make_channels(system, count=1, model=NearField(pattern=pattern)).physical()
    line = torch.exp(2j * np.pi * 1.4 * 0.2 * torch.arange(3, dtype=torch.double)).repeat(1, 2)
    problem = make_problem(channels, hardware=Varactor(), feed=CoupledFeed(), precision="double")
    problem = replace(
        problem, waveguide=line, feed=CoupledFeed().fitted(channels, Varactor(), line)
    )
    aperture = Formulation(problem).tuned(
        (0.98 + 0.01 * torch.arange(6, dtype=torch.double)[None],)
    )
    fed = torch.tensor([1, -1j], dtype=torch.cdouble).view(1, 1, 2, 1) / 2**0.5
    waves, h = aperture.sent(fed).view(2, 3) / 2**0.5, line.view(2, 3)
    shares = [
        aperture.radiated(fed).item(),
        (waves * h).sum(1).abs().square().sum().item(),
        (fed.flatten() + (waves / h).sum(1)).abs().square().sum().item(),
        2 * 0.005 / 0.01 * waves.abs().square().sum().item(),
    ]
    np.testing.assert_allclose(shares, expected, atol=1e-7)
    assert sum(shares) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "hardware", [Varactor(), Lorentzian(damping_range=(0.02, 0.2)), Table(CELL)]
)
def test_the_way_back_equals_autograd(hardware):
    objective = Objective(position_weight=3.0)
    problem = coupled(objective, hardware=hardware)
    point = random_point(replace(problem, hardware=problem.hardware.assumed))
    leaves = tuple(x.clone().requires_grad_() for x in point.aperture.parameters)
    Point.at(point.problem, Design(leaves, point.precoder)).objective.sum().backward()
    for block, leaf in enumerate(leaves):
        assert_close(point.element_gradient(block), leaf.grad, 1e-6)


def test_the_dipoles_derivative_in_the_position_equals_finite_differences():
    problem = coupled(count=1)
    place, band = problem.target_positions_m[0].numpy(), problem.system.frequencies_hz()
    moved = [
        near_field_channel(problem.system, band, place + x * np.eye(3), Dipole())
        for x in (1e-6, -1e-6)
    ]
    target = problem.gains[0, :, -1:].numpy()
    expected, found = (
        (moved[0] - moved[1]) / 2e-6 / target,
        derivative_rows(problem)[0][0].numpy() / target,
    )
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"hardware": Table(CELL), "budget": "per_feed", "num_subcarriers": 1},
        {"errors": Errors(-15.0, 0.004), "num_targets": 2, "num_subcarriers": 9},
    ],
    ids=["table", "errors"],
)
def test_the_back_ends_agree(settings):
    assert_agree(coupled(Objective(utility="rate"), **settings), Structured(4))


def test_the_papers_network_runs_compiled():
    assert_agree(coupled(pattern="cosine"), Unfolded(3, hardware=Varactor()))


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_a_design_for_the_coupling_beats_one_without_and_stays_below_the_ceiling(utility):
    scores = []
    for feed in (CoupledFeed(), CoupledFeed(aware=False), LoadedFeed()):
        problem = coupled(
            Objective(utility=utility), count=8, feed=feed, elements_per_microstrip=10, power_db=20
        )
        scores.append(
            score(problem, solve(problem, load_model("structured", problem), "torch").design)
        )
    aware, unaware, _ = scores
    assert aware.objective.mean() > 1.02 * unaware.objective.mean()
    assert (aware.utility < aware.ceiling).all() and (aware.ceiling < 10 * aware.utility).all()
    assert_close(aware.far_field_share, aware.power.sum(1) / 100, 1e-9)
    assert aware.far_field_share.max() < 1


def test_a_model_that_radiates_more_than_its_budget_says_so(command):
    printed = command(
        "evaluate", *SMALL_SYSTEM, "solvers=[zf]", "system.spacing=0.2", NO_PICTURES, "output_dir=a"
    )
    assert results_in("a")["solvers"]["zf"]["far_field_share"] > 1.05 and "feed=coupled" in printed
    small = (*SMALL_SYSTEM, "channels.count=2", "solvers=[structured,unfolded]", "backend=torch")
    assert "really radiates" not in command(
        "evaluate", "experiment=real_dma", *small, "output_dir=b"
    )
    again = ("channels=file", "channels.path=b/problem.npz", NO_PICTURES, "output_dir=c")
    command("evaluate", *again, "solvers=[stored]", "solvers.stored.path=b/designs/unfolded.npz")
    first, second = results_in("b")["solvers"]["unfolded"], results_in("c")["solvers"]["stored"]
    assert second["objective"] == pytest.approx(first["objective"], rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"spacing": 0.01}, "overlap"),
        ({"microstrip_spacing": 0.06}, "overlap"),
        ({"hardware": Varactor(damping=0.015)}, "passive"),
        ({"budget": "radiated"}, "system.budget=radiated"),
        ({"elements_per_microstrip": 400}, "at most 1,024"),
    ],
)
def test_what_cannot_be_built_or_solved_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        coupled(**settings)
