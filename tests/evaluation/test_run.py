import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.io import loadmat

from tests.cases import NO_PICTURES, SMALL_SYSTEM, problem_of, results_in
from unfolded_isac.config import scenario
from unfolded_isac.evaluation import run
from unfolded_isac.evaluation.tally import half_width
from unfolded_isac.evaluation.timing import timed_solve

FEW = (*SMALL_SYSTEM, "channels.count=5", NO_PICTURES)
TWO = (*FEW, "solvers=[structured,unfolded]")


@pytest.fixture(autouse=True)
def time_once(monkeypatch):
    monkeypatch.setattr("unfolded_isac.evaluation.comparison.TIMING_SECONDS", 0)


def rescored(problem, design):
    """SINRs, radar SNRs and power from the files alone."""
    users = problem["user_channels"].shape[2]
    fed = design["precoder"].repeat(12 // design["precoder"].shape[2], 2)
    sent = (problem["waveguide"] * design["element_weights"])[..., None] * fed
    heard = abs(problem["user_channels"].conj() @ sent) ** 2
    wanted = np.einsum("rmkk->rmk", heard[..., -users:])
    target = problem["target_channel"]
    echo = problem["reflection"][..., None, None] * np.einsum(
        "rmi,rmj->rmij", target, target.conj()
    )
    snr = (abs(echo @ sent) ** 2).sum((2, 3)) / 12
    return wanted / (heard.sum(-1) - wanted + 1), snr, (abs(sent) ** 2).sum((1, 2, 3))


@pytest.mark.parametrize("hardware", ["lorentzian", "flat", "flat_deployed", "digital"])
@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_reported_figures_follow_from_the_files(command, short_retries, hardware, utility):
    backend = "auto" if (hardware, utility) == ("lorentzian", "sinr") else "torch"
    choices = (f"hardware={hardware}", f"objective.utility={utility}", "objective.min_sinr_db=6")
    command(
        "evaluate",
        *FEW,
        *choices,
        f"backend={backend}",
        "solvers.line_search.iterations=2",
        "solvers.classical.iterations=5",
        "output_dir=out",
    )
    problem, value = (
        np.load("out/problem.npz"),
        (lambda x: np.log2(1 + x)) if utility == "rate" else np.array,
    )
    for name, reported in results_in("out")["solvers"].items():
        design = np.load(f"out/designs/{name}.npz")
        sinr, snr, power = rescored(problem, design)
        chains = 12 if hardware == "digital" else 3
        assert design["precoder"].shape == (5, 3, chains, chains + 2)
        np.testing.assert_allclose(power, 10, rtol=1e-4)
        expected = (0.4 * value(sinr).sum() + 0.6 * value(snr).sum()) / 5
        assert reported["utility"] == pytest.approx(expected, rel=1e-3)
        assert reported["history"][-1] == pytest.approx(reported["objective"], rel=1e-3, abs=1e-2)
        missed = np.argwhere(sinr.sum(1) < problem["min_sinr"]).tolist()
        assert [[x["realisation"], k] for x in reported["unmet_qos"] for k in x["users"]] == missed
        if hardware in ("lorentzian", "flat_deployed"):
            f = problem["frequencies_hz"][:, None]
            resonance, damping = (
                design[x].reshape(5, 1, -1) for x in ("resonance_hz", "damping_hz")
            )
            weights = f**2 / (resonance**2 - f**2 - 1j * damping * f)
            np.testing.assert_allclose(design["element_weights"], weights, rtol=1e-3)


def test_chunks_change_nothing(command, monkeypatch):
    command("evaluate", *TWO, "output_dir=whole")
    monkeypatch.setattr(scenario, "MAX_CHUNK", 2)
    command("evaluate", *TWO, "output_dir=parts")
    whole, parts = (np.load(f"{x}/designs/unfolded.npz")["precoder"] for x in ("whole", "parts"))
    np.testing.assert_array_equal(whole, parts)
    whole, parts = (results_in(x)["solvers"]["unfolded"] for x in ("whole", "parts"))
    assert parts["history_ci95"] == pytest.approx(whole["history_ci95"])
    assert parts["unmet_qos"] == whole["unmet_qos"]


def test_the_confidence_interval_is_students():
    assert half_width(np.var([1, 2, 3, 4, 5]), 5) == pytest.approx(2.776 * 0.5**0.5, rel=1e-3)


def test_our_own_problem_reads_back_with_its_scenario(command):
    command("evaluate", *TWO, "system.power_db=3", "objective.weight=0.7", "output_dir=first")
    again = ("channels=file", "channels.path=first/problem.npz", "solvers=[structured,unfolded]")
    command("evaluate", *again, NO_PICTURES, "output_dir=second")
    first, second = (results_in(x)["solvers"]["unfolded"]["history"] for x in ("first", "second"))
    assert second == first


def test_matlab_files_hold_the_same_numbers(command):
    command("evaluate", *TWO, "export_mat=true", "output_dir=out")
    precoder = np.load("out/designs/structured.npz")["precoder"]
    np.testing.assert_array_equal(loadmat("out/designs/structured.mat")["precoder"], precoder)
    stored = loadmat("out/results.mat", simplify_cells=True)["solvers"]["unfolded"]
    assert stored["history"].tolist() == results_in("out")["solvers"]["unfolded"]["history"]


def test_pictures_are_drawn(command):
    command(
        "evaluate",
        "experiment=layout",
        "solvers=[structured,zf]",
        "backend=torch",
        "output_dir=out",
    )
    pictures = {path.stem for path in Path("out").glob("*.png") if path.stat().st_size > 10_000}
    usual = {"convergence", "cdf", "beams", "cut", "subcarriers", "elements", "range_profile"}
    assert pictures == usual


def test_results_are_overwritten_only_when_asked_and_only_by_whole_ones(command, monkeypatch):
    command("evaluate", *TWO, "output_dir=out")
    Path("out/designs/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    with pytest.raises(SystemExit, match="already exists"):
        command("evaluate", *TWO, "output_dir=out")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(run, "write_json", interrupt)
        command("evaluate", *TWO, "seed=1", "output_dir=out", "overwrite=true")
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before

    command("evaluate", *FEW, "solvers=[mrt]", "output_dir=out", "overwrite=true")
    assert {path.name for path in Path("out/designs").iterdir()} == {"mrt.npz", "notes.txt"}


def test_a_compiled_solve_that_is_slow_only_once_is_timed_again():
    clock, durations = [0.0], [10.0, 0.5]

    def run(problem):
        clock[0] += durations.pop(0)
        return SimpleNamespace(backend="compiled")

    with patch("unfolded_isac.evaluation.timing.time.perf_counter", lambda: clock[0]):
        assert timed_solve(problem_of(count=1), run, 0.02)[1] == [0.5]


def test_the_pictures_are_drawn_after_pytorch_has_used_several_threads():
    """A forked process that uses those threads would wait for ever."""
    program = """
import torch
from unfolded_isac.evaluation.plots.overview import in_background

torch.set_num_threads(2)
work = lambda: print(int(torch.ones(10**6).mul(2).max()), flush=True)
work()
with in_background(work):
    pass
"""
    done = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, timeout=120)
    assert done.stdout.split() == [b"2", b"2"]
