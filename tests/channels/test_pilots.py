from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from tests.cases import CELL, NO_PICTURES, ROOT, SMALL, SMALL_SYSTEM, problem_of, results_in
from tests.jit.test_solvers import assert_agree

QUICK = (*SMALL_SYSTEM, NO_PICTURES, "backend=torch", "channels.count=30")


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"hardware": isac.Table(CELL), "feed": isac.LoadedFeed()},
        {"hardware": isac.Varactor(bits=1), "feed": isac.CoupledFeed()},
        {"hardware": isac.Digital()},
    ],
)
def test_the_feeds_hear_the_truth_through_passive_probes_beside_a_noise_of_one(parts):
    problem = problem_of(count=40, **SMALL, **parts)
    known = isac.with_pilots(problem, isac.Pilots(3, power_db=23, estimator="least_squares"))
    transfer, users = known.probing.transfer, problem.gains[:, :, problem.users]
    clean = (10**2.3 / 3) ** 0.5 * torch.einsum("rmkn,tmnc->rtmkc", users.conj(), transfer)
    assert (known.pilots_heard - clean).abs().square().mean() == pytest.approx(1, abs=0.08)
    assert transfer.norm(dim=2).max() < 1 + 1e-9
    assert torch.equal(known.gains[:, :, -1], problem.gains[:, :, -1])


def test_probes_take_only_the_states_of_the_hardware():
    problem = problem_of(**SMALL, hardware=isac.PhaseShifter(bits=1))
    transfer = isac.with_pilots(problem, isac.Pilots(4)).probing.transfer
    assert set((2 * transfer).real.round(decimals=6).unique().tolist()) == {-1, 0, 1}


def test_an_aware_design_meets_qos_on_the_truth_and_both_back_ends_agree():
    channels = isac.make_channels(isac.System(power_db=20), count=40, model=isac.Multipath())
    parts, shares = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}, []
    for aware in (False, True):
        problem = isac.make_problem(channels, errors=isac.Errors(aware=aware), **parts)
        known = isac.with_pilots(problem, isac.Pilots(4))
        design = isac.solve(known, isac.load_model("structured", known)).design
        assert torch.equal(isac.score(known, design).sinr, isac.score(problem, design).sinr)
        shares.append(isac.score(known, design).feasible.double().mean())
    assert shares[0] < 0.7 < 0.87 < shares[1]
    small = isac.with_pilots(problem_of(**SMALL), isac.Pilots(2))
    assert_agree(replace(small, true_gains=None), isac.Structured(6, 2))


def test_an_evaluation_reports_on_the_truth(command):
    pilots = ("pilots.slots=2", "pilots.coherence=40", "pilots.estimator=lmmse")
    printed = command("evaluate", *QUICK, *pilots, "solvers=[zf]", "output_dir=out")
    command("evaluate", *QUICK, "solvers=[zf]", "output_dir=known")
    problem, design = np.load("out/problem.npz"), np.load("out/designs/zf.npz")
    truth, figures = problem["user_channels"], results_in("out")["solvers"]["zf"]
    np.testing.assert_array_equal(truth, np.load("known/problem.npz")["user_channels"])
    weights = problem["waveguide"] * design["element_weights"]
    heard = abs(truth.conj() @ (weights[..., None] * design["precoder"].repeat(4, 2))) ** 2
    wanted = heard[..., -2:].diagonal(0, 2, 3)
    rate = np.log2(1 + wanted / (heard.sum(3) - wanted + 1)).sum((1, 2)).mean()
    assert [figures["sum_rate"], figures["net_sum_rate"]] == pytest.approx([rate, 0.9 * rate], 1e-4)
    error, gain = (
        (abs(x) ** 2).sum((1, 2, 3)) for x in (problem["estimated_channels"] - truth, truth)
    )
    assert figures["estimate_nmse_db"] == pytest.approx(10 * np.log10((error / gain).mean()), 1e-4)
    assert "NMSE" in printed
    assert "under_errors" not in figures


def test_an_estimator_trains_on_a_multiports_file_and_is_tested_on_other_rows(command):
    wires = ROOT / "examples/wires"
    files = (
        "feed=multiport",
        f"feed.path='{wires}/array.s10p'",
        "feed.ports=[1,2]",
        "hardware=diode",
    )
    files += ("channels=file", f"channels.path='{wires}/channels.npz'", "backend=torch")
    with pytest.raises(SystemExit, match="pursuit needs the elements' positions"):
        command("evaluate", *files, "pilots.slots=2", "solvers=[structured]")
    command(
        "train", *files, "model=estimator", "pilots.slots=2", "training.updates=2", "output_dir=e"
    )
    for chosen in (("checkpoint=e",), (*files, "pilots.slots=2", "pilots.estimator=e/best.pt")):
        printed = command("evaluate", *chosen, "solvers=[zf]", "backend=torch", NO_PICTURES)
        assert "held-out rows 7 to 7" in printed


def test_a_users_estimator_is_one_class_which_no_checkpoint_imports(command, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    own = ("pilots.slots=4", "pilots.estimator=my_models.Strongest", "system.power_db=20")
    command("evaluate", *QUICK, *own, "solvers=[zf]", "output_dir=out")
    assert results_in("out")["solvers"]["zf"]["estimate_nmse_db"] < -5
    command(
        "train", *SMALL_SYSTEM, *own, "training.updates=1", "model.num_layers=1", "output_dir=t"
    )
    contents = torch.load("t/best.pt", weights_only=True)
    contents["config"]["pilots"]["estimator"] = "antigravity.Estimator"
    torch.save(contents, "t/best.pt")
    with pytest.raises(SystemExit, match="never imports code"):
        command("evaluate", "checkpoint=t")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("pilots.coherence=100", "pilots.coherence needs pilots.slots"),
        ("pilots.slots=4 pilots.coherence=11", "the pilots alone take 12"),
        ("pilots.slots=4 pilots.power_dbm=10", "needs system.power_dbm"),
        ("pilots.slots=4 errors.channel_db=-20", "make their own error"),
        ("pilots.slots=4 pilots.estimator=lmse", "must be one of"),
        ("pilots.slots=-1", "pilots.slots must be between"),
    ],
)
def test_settings_that_do_not_go_together_are_named(command, settings, message):
    with pytest.raises(SystemExit, match=message):
        command("evaluate", *settings.split())
