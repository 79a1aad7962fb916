"""The benchmark's tasks are frozen, and any solver is scored on them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import unfolded_isac as isac
from tests.cases import NO_PICTURES, ROOT, results_in
from unfolded_isac.channels.base import SPLITS
from unfolded_isac.config import packaged, tasks

TASKS = packaged.options("task")
PINNED = Path(__file__).with_name("task_fingerprints.json")
QUICK = ("backend=torch", NO_PICTURES, "output_dir=out")


def fingerprint(name):
    """Sums that rounding hardly moves: of some channels of each split, and of their objective."""
    scenario, found = tasks.task_scenario(name, precision="double"), {}
    for split in SPLITS:
        rows = scenario.rows(split)
        problem = scenario.known(split, [rows[0], rows[1], rows[-1]])
        parts = (problem.gains, problem.true_gains, problem.reflection, problem.clutter)
        values = torch.cat([x.flatten() for x in parts if x is not None])
        total = (values * torch.arange(len(values)).double().sin()).sum()
        objective = isac.Point.start(problem).objective.sum()
        found[split] = [len(rows), total.real.item(), total.imag.item(), objective.item()]
    return found


@pytest.mark.parametrize("name", TASKS)
def test_a_task_keeps_its_channels_and_its_problem(name):
    """If this fails, do not pin the new values. Give the task a new version."""
    pinned = json.loads(PINNED.read_text("utf-8"))
    assert list(pinned) == TASKS == list(tasks.best_known())
    for split, found in fingerprint(name).items():
        assert found == pytest.approx(pinned[name][split], rel=1e-4), split


@pytest.mark.parametrize("name", TASKS)
def test_the_command_line_has_the_task_of_python(command, name):
    settings = ("solvers=[gauss_newton]", "solvers.gauss_newton.iterations=0", "channels.count=1")
    printed = command("evaluate", f"task={name}", *settings, *QUICK)
    assert "no share_of_best, since channels.count changed its problem" in printed
    assert "share_of_best" not in results_in("out")["solvers"]["gauss_newton"]


def test_the_share_of_the_best_needs_the_unchanged_problem(command, monkeypatch):
    task = ("task=textbook_v1", "solvers=[structured]", "overwrite=true", *QUICK)
    command("evaluate", *task, "precision=double", "channels.count=100")
    found = results_in("out")["solvers"]["structured"]
    assert found["share_of_best"] == found["objective"] / tasks.best_known()["textbook_v1"]
    assert found["share_of_best"] == pytest.approx(1, abs=2e-3)
    problem = isac.load_task("textbook_v1", precision="double")
    np.testing.assert_allclose(np.load("out/problem.npz")["user_channels"], problem.gains[:, :, :4])
    for change in ("seed=1", "system.power_db=11", "objective.user_weights=[1,1,1,2]"):
        assert change.partition("=")[0] in command("evaluate", *task, change)
        assert "share_of_best" not in results_in("out")["solvers"]["structured"]
    monkeypatch.setitem(tasks.best_known(), "textbook_v1", 9.0)
    assert "structured beats the best known objective" in command("evaluate", *task)


def test_a_network_trains_on_one_task_and_leaves_a_cell_empty_on_another(command):
    shutil.copy(ROOT / "tests/own_networks.py", ".")
    command("train", "task=textbook_v1", "model.kind=own_networks.Sized", "training.updates=2",
            "output_dir=mine")  # fmt: skip
    own = ("solvers=[mine/best.pt]", "own_code=[own_networks]")
    printed = command("evaluate", "-m", "task=glob([paper_s*,text*])", *own, *QUICK)
    assert "mine cannot take this task" in printed
    with Path("out/sweep.csv").open() as table:
        cells = {x["task"]: (x["solver"], x["share_of_best"]) for x in csv.DictReader(table)}
    assert cells["paper_sinr_v1"] == ("mine", "") and 0.5 < float(cells["textbook_v1"][1]) < 1
    with pytest.raises(SystemExit, match="mine cannot run"):
        command("evaluate", "task=paper_sinr_v1", *own, "output_dir=alone")


def test_a_checkpoint_brings_no_scenario_to_a_task_and_other_solvers_go_on(command):
    command("train", "system.num_users=2", "system.power_db=0", "model.num_layers=1",
            "training.updates=1", "backend=torch", "output_dir=mine")  # fmt: skip
    command("evaluate", "task=paper_sinr_v1", "solvers=[mine/best.pt,wmmse]", *QUICK)
    found = results_in("out")
    assert "share_of_best" in found["solvers"]["mine"] and "rate" in found["left_out"]["wmmse"]


def test_another_program_gets_the_channels_and_its_designs_are_scored(command):
    written = ("task=textbook_v1", "export_channels=true", "export_mat=true", "output_dir=data")
    command("evaluate", *written)
    for split, count in zip(SPLITS, (4096, 256, 100), strict=True):
        g = loadmat(f"data/{split}.mat")["user_channels"]
        assert len(g) == count
    np.testing.assert_array_equal(g, isac.load_task("textbook_v1").gains[:, :, :4])
    precoder = np.linalg.inv(g.conj())
    precoder *= 10**0.5 / np.linalg.norm(precoder, axis=(2, 3), keepdims=True)
    savemat("mine.mat", {"precoder": precoder})
    command(
        "evaluate", "task=textbook_v1", "solvers=[stored]", "solvers.stored.path=mine.mat", *QUICK
    )
    rate = np.log2(1 + abs(np.einsum("rmkn,rmnk->rk", g.conj(), precoder)) ** 2).sum(1).mean()
    share = results_in("out")["solvers"]["stored"]["share_of_best"]
    assert share == pytest.approx(rate / tasks.best_known()["textbook_v1"], rel=1e-4)
    with pytest.raises(SystemExit, match=r"train\.npz already exists"):
        command("evaluate", *written)


def test_an_unknown_task_gets_the_choices(command):
    with pytest.raises(SystemExit, match=r"task must be one of.*paper_rate_v1"):
        command("evaluate", "task=paper")
    with pytest.raises(isac.InputError, match=r"task.*paper_rate_v1"):
        isac.load_task("paper")
