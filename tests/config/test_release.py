"""The files in tests/release were written by version 0.1.0, in format 1. Never rewrite them."""

import shutil

import numpy as np
import pytest
import torch

from tests.cases import NO_PICTURES, ROOT, SMALL_SYSTEM, results_in
from unfolded_isac import load_model

RELEASE = ROOT / "tests/release"
PROBLEM = ("channels=file", "channels.path=evaluation/problem.npz", NO_PICTURES, "output_dir=out")
RATE_THEN = 19.28
"""What structured_rate.pt reached on these four channels."""


@pytest.fixture(autouse=True)
def copied():
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


def test_its_problem_and_its_design_score_as_they_did(command):
    stored = ("solvers=[stored]", "solvers.stored.path=evaluation/designs/structured.npz")
    command("evaluate", *PROBLEM, *stored)
    for then, now in (("problem", "problem"), ("designs/structured", "designs/stored")):
        before, after = np.load(f"evaluation/{then}.npz"), np.load(f"out/{now}.npz")
        for name in set(before) - {"scenario", "utility"}:
            np.testing.assert_allclose(after[name], before[name], 1e-3, 1e-4, err_msg=name)
    then, now = results_in("evaluation"), results_in("out")
    assert now.keys() >= then.keys()
    assert now["solvers"]["stored"].keys() >= then["solvers"]["structured"].keys()


def test_its_network_takes_the_same_steps(command):
    command("evaluate", *PROBLEM, "checkpoint=unfolded/best.pt", "solvers=[unfolded]")
    then, now = (results_in(x)["solvers"]["unfolded"]["history"] for x in ("evaluation", "out"))
    assert now == pytest.approx(then, rel=1e-3)


def test_its_training_run_is_known_as_the_same_run(command):
    settings = ("model.num_layers=3", "training.updates=4", "training.validate_every=2")
    assert "finished" in command("train", *SMALL_SYSTEM, *settings, "output_dir=unfolded")


def test_its_structured_models_do_at_least_as_well(command):
    chosen = ("solvers=[structured]", "backend=torch")
    assert "earlier structured" in command(
        "evaluate", *PROBLEM, *chosen, "checkpoint=structured.pt"
    )
    then, now = (results_in(x)["solvers"]["structured"]["objective"] for x in ("evaluation", "out"))
    assert now >= then
    rate = ("checkpoint=structured_rate.pt", "channels.count=4", NO_PICTURES, "output_dir=rate")
    command("evaluate", *chosen, *rate)
    assert results_in("rate")["solvers"]["structured"]["objective"] >= RATE_THEN


def test_its_names_of_shipped_models_still_load():
    for name in ("structured_flat", "structured_flat_rate"):
        assert torch.equal(
            load_model(name).log_steps, load_model(name.replace("_flat", "")).log_steps
        )
