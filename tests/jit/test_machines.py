"""Extreme numbers, and machines that differ from ours."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import unfolded_isac as isac
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, problem_of, results_in
from unfolded_isac.cli import app
from unfolded_isac.io.atomic import scratch_folder
from unfolded_isac.jit.codegen import machine

FEW = (*SMALL_SYSTEM, "channels.count=2", "solvers=[zf]", "backend=torch", NO_PICTURES)


def test_fairness_at_a_high_sinr_is_as_good_in_single_precision():
    def worst_user_db(precision, backend):
        objective = isac.Objective(goal="fairness", min_sinr_db=70)
        problem = problem_of(objective, count=12, precision=precision, power_dbm=30, **SMALL)
        return isac.solve(problem, isac.Structured(12, 2), backend).history[:, -1].mean()

    assert worst_user_db("single", "compiled") > worst_user_db("double", "torch") - 0.5


def test_gains_that_overflow_are_refused_and_solved_in_double_precision():
    channels = isac.make_channels(isac.System(**SMALL), count=1)
    channels = replace(channels, gains=1e6 * channels.gains)
    with pytest.raises(isac.InputError, match="precision=double"):
        isac.make_problem(channels)
    problem = isac.make_problem(channels, precision="double")
    assert isac.solve(problem, isac.Structured(2), "torch").design.precoder.isfinite().all()


def test_the_first_solve_may_be_in_inference_mode():
    with torch.inference_mode():
        problem = problem_of(**{**SMALL, "num_subcarriers": 4})
        assert isac.solve(problem[[0, 1]], isac.Unfolded(1)).backend == "compiled"


def test_without_executable_memory_pytorch_solves(monkeypatch):
    def forbidden():
        raise PermissionError

    monkeypatch.setattr(machine.binding, "check_jit_execution", forbidden)
    with pytest.warns(UserWarning, match="executable memory"):
        problem = problem_of(**{**SMALL, "num_subcarriers": 6})
        assert isac.solve(problem, isac.Unfolded(1)).backend == "torch"


def test_a_device_without_double_precision_is_refused_at_once(monkeypatch):
    def like_mps(*_, dtype, device):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype. Please use float32.")

    monkeypatch.setattr(torch, "ones", like_mps)
    with pytest.raises(isac.InputError, match="device=mps with precision=double cannot be used"):
        isac.make_problem(isac.make_channels(count=1), precision="double", device="mps")


def test_a_sweeper_gets_each_jobs_figure(command, monkeypatch):
    returned, job = [], app._job
    monkeypatch.setattr(app, "_job", lambda *x: returned.append(job(*x)))
    command("evaluate", "-m", *FEW, "seed=1,2", "output_dir=out")
    assert returned == [results_in(f"out/{n}")["solvers"]["zf"]["objective"] for n in (0, 1)]
    short = ("training.updates=1", "model.num_layers=1", "backend=torch", "output_dir=run")
    command("train", "-m", *SMALL_SYSTEM, *short)
    best = torch.load("run/0/best.pt", weights_only=True)["progress"]["best_objective"]
    assert returned[2] == best


@pytest.mark.parametrize("folder", ["out", "runs/evaluate-1"])
def test_a_killed_runs_files_are_removed_and_a_living_runs_are_not(command, folder):
    code = f"""import os, pathlib, unfolded_isac.io.atomic as a
with a.scratch_folder(pathlib.Path("{folder}"), ".unfinished-"): os._exit(9)"""
    subprocess.run([sys.executable, "-c", code], check=False)
    assert list(Path(folder).glob(".unfinished-*"))
    with scratch_folder(Path("runs/evaluate-2"), ".unfinished-") as living:
        command("evaluate", *FEW, *["output_dir=out"] * (folder == "out"))
        assert list(Path().rglob(".unfinished-*")) == [living.absolute().relative_to(Path.cwd())]
