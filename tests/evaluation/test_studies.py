"""Figures that would go into a paper: on the truth, from today's code, and with fair intervals."""

import csv
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import unfolded_isac as isac
from tests.cases import NO_PICTURES, ROOT, SMALL, SMALL_SYSTEM, problem_of, results_in
from tests.own_networks import Ascent
from unfolded_isac.evaluation.intervals import of_share, with_ends, with_spread
from unfolded_isac.evaluation.plots.sweep import draw_chart

QUICK = (NO_PICTURES, "channels.count=3", "backend=torch")
TINY = (*SMALL_SYSTEM, "training.updates=1", "model.num_layers=1", "backend=torch")


def rows():
    return list(csv.DictReader(Path("out/sweep.csv").read_text("utf-8").splitlines()))


@pytest.fixture
def charts(monkeypatch):
    drawn = []

    def watched(*given):
        drawn.append(given[:2])
        draw_chart(*given)

    monkeypatch.setattr("unfolded_isac.evaluation.sweeps.report.draw_chart", watched)
    return drawn


@pytest.mark.parametrize("errors", ["channel_db=null,-3", "resonance=0,0.1"])
def test_a_sweep_over_errors_shows_the_truth(command, charts, errors):
    figures = "plot.y=[sum_rate_bps,bits_per_joule,far_field_share]"
    settings = (*SMALL_SYSTEM, *QUICK, "solvers=[zf]", "system.power_dbm=-30", figures)
    printed = command("evaluate", "-m", *settings, f"errors.{errors}", "output_dir=out")
    exact, noisy = (results_in(f"out/{x}")["solvers"]["zf"] for x in (0, 1))
    truth, ((points, chart),) = noisy["under_errors"], charts
    assert truth["sum_rate_bps"] < 0.8 * noisy["sum_rate_bps"]
    for y, name in zip(chart.ys, ("sum_rate_bps", "bits_per_joule"), strict=False):
        assert [x[y] for x in points] == pytest.approx([exact[name], truth[name]], 1e-5)
    assert chart.ys[2] == "before_errors.far_field_share"
    cell = with_spread(truth["spectral_efficiency"], truth["spectral_efficiency_ci95"])
    assert cell in printed and cell.replace("±", r"$\pm$") in Path("out/table.tex").read_text()
    assert f"& {truth['sum_rate_bps'] / 1e6:.0f} &" in Path("out/1/table.tex").read_text()


@pytest.mark.parametrize("kind", ["module", "layers", "solver"])
@pytest.mark.parametrize("source", ["pilots", "file"])
def test_no_solver_is_given_the_truth(kind, source):
    problem, seen = problem_of(**SMALL), []
    if source == "pilots":
        problem = isac.with_pilots(problem, isac.Pilots(1, estimator="least_squares"))
    else:
        problem = isac.Problem(**vars(problem) | {"true_gains": 2 * problem.gains})

    def look(problem):
        point = isac.Point.start(problem)
        scored = isac.score(problem, point.design).objective
        seen.append(problem.true_gains is None and torch.equal(scored, point.objective))

    class Layers(Ascent):
        def start(self, problem):
            look(problem)
            return super().start(problem)

    class Module(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = Ascent()

        def forward(self, problem):
            look(problem)
            return self.inner(problem)

    class Solver(Ascent):
        def forward(self, problem):
            look(problem)
            return super().forward(problem)

    network = {"module": Module, "layers": Layers, "solver": Solver}[kind]()
    isac.evaluate({"mine": network}, problem, "torch")
    isac.train(network, problem, updates=1, backend="torch")
    assert len(seen) > 2 and all(seen)
    assert isac.solve(problem, network).problem is problem


@pytest.mark.parametrize("edited", ["mine.py", "constants.py", "late.py"])
def test_a_study_never_returns_the_figures_of_edited_code(command, edited):
    extra = "from constants import SIZE\ndef later():\n    import late\n"
    Path("mine.py").write_text((ROOT / "tests/own_networks.py").read_text() + extra)
    Path("constants.py").write_text("SIZE = 1\n"), Path("late.py").write_text("")
    study = ("checkpoint=study", "own_code=[mine]", *QUICK, "output_dir=out")
    try:
        command("train", "-m", "model.kind=mine.Ascent", *TINY, "output_dir=study")
        command("evaluate", *study), command("evaluate", *study)
        Path(edited).write_text(Path(edited).read_text() + "SIGN = -1\n")
        with pytest.raises(SystemExit, match=f"module {edited[:-3]}, which mine uses"):
            command("evaluate", *study)
    finally:
        sys.modules.pop("mine"), sys.modules.pop("constants")


@pytest.mark.parametrize(
    ("second", "columns"),
    [
        (("model=zf", "system.power_db=20"), {"model", "system.power_db"}),
        (("hardware=varactor", "hardware.bits=2"), {"hardware", "hardware.bits"}),
        (("system.power_db=20", "objective.weight=1"), {"system.power_db", "objective.weight"}),
        ((), {"run"}),
    ],
)
def test_every_setting_in_which_runs_differ_has_a_column(command, charts, second, columns):
    command("train", *TINY, "output_dir=study/a")
    command("train", *TINY, *second, "output_dir=study/b")
    command("evaluate", "checkpoint=study", *QUICK, "output_dir=out")
    names, ((_, chart),) = list(rows()[0]), charts
    assert set(names[: names.index("solver")]) == columns
    assert {chart.x, *chart.panels} == columns - {"model"}


def test_a_run_that_diverges_says_so_and_keeps_its_last_design(recwarn):
    problem = problem_of(isac.Objective(utility="rate"), count=8, precision="single")
    solver = isac.load_model("classical", problem)
    solver.iterations = 20
    isac.solve(problem, solver)
    assert not [x for x in recwarn if "diverges" in str(x.message)]
    solver.iterations = 1000
    with pytest.warns(UserWarning, match="Classical diverges"):
        solution = isac.solve(problem, solver)
    last = isac.score(problem, solution.design).objective.mean()
    assert last < 0.8 * solution.history.mean(0).max()


@pytest.mark.parametrize("method", ["channels", "value"])
def test_a_term_that_draws_random_numbers_is_refused(method):
    @dataclass(frozen=True)
    class Drawn(isac.Term):
        def channels(self, problem):
            return problem.gains[:, :, :1] * (np.random.rand() if method == "channels" else 1)

        def value(self, signal):
            return signal.heard_by(self).abs().sum((1, 2, 3)) + torch.rand(1) * (method == "value")

    with pytest.raises(isac.InputError, match=rf"Drawn\.{method} gives other values"):
        problem_of(isac.Objective(terms=(Drawn(),)), **SMALL)


@given(st.integers(1, 200), st.floats(0, 1))
def test_the_interval_of_a_count_is_wilsons(count, share):
    met = round(share * count)
    found = of_share("x", [1.0] * met + [0.0] * (count - met), count)
    expected = stats.binomtest(met, count).proportion_ci(method="wilson")
    assert (found["x_ci95_low"], found["x_ci95_high"]) == pytest.approx(expected, abs=1e-9)


def test_the_interval_of_mean_shares_follows_their_spread_and_stays_below_one():
    shares = np.random.default_rng(0).uniform(0.4, 0.6, 200)
    usual = stats.t.ppf(0.975, 199) * stats.sem(shares)
    assert of_share("x", shares, 200)["x_ci95"] == pytest.approx(usual, 1e-3)
    assert of_share("x", [1, 1, 0.7], 3)["x_ci95_high"] < 1


def test_an_evaluation_in_which_all_meet_qos_is_not_sure_of_it():
    problem = problem_of(isac.Objective(min_sinr_db=-60), count=10, **SMALL)
    found = isac.evaluate({"a": isac.Unfolded(1)}, problem, "torch")["a"]
    assert found["feasible_share"] == found["feasible_share_ci95_high"] == 1
    assert found["feasible_share_ci95_low"] == pytest.approx(10 / (10 + 1.96**2), 1e-4)


def test_an_interval_has_three_digits_and_its_figure_as_many_decimals():
    assert with_spread(464.02341, 0.03512) == "464.0234 ± 0.0351"
    assert with_spread(464.02, 27.31) == "464.0 ± 27.3"
    assert with_spread(0.004, 0.0012) == "0.00400 ± 0.00120"
    assert with_spread(1.2345e9, 1.2e7) == "(1.2345 ± 0.0120)e9"
    assert with_ends(98, 93.0, 99.449) == "98.00 (93.00 to 99.45)"


def test_hydras_own_folders_are_used(command):
    small = (*SMALL_SYSTEM, *QUICK, "solvers=[zf]")
    command("evaluate", *small, "hydra.run.dir=mine")
    command("train", *TINY, "hydra.run.dir=trained")
    named = ("hydra.sweep.dir=out", "hydra.sweep.subdir=seed/${seed}")
    command("evaluate", "-m", *small, "seed=3,4", *named)
    assert results_in("mine") and Path("trained/best.pt").exists() and not Path("runs").exists()
    assert results_in("out/seed/4")["config"]["seed"] == 4 and len(rows()) == 2
    for settings, message in (
        (("hydra.run.dir=a", "output_dir=b"), "different folders"),
        (("-m", "hydra.run.dir=a"), "does not apply to a sweep"),
        (("hydra.sweep.dir=a",), "needs --multirun"),
        (("-m", "seed=1,2", "hydra.sweep.subdir=a", "overwrite=true"), "several jobs"),
    ):
        with pytest.raises(SystemExit, match=message):
            command("evaluate", *small, *settings)


def test_cfg_shows_the_scenario_that_a_checkpoint_brings(command):
    command("train", *TINY, "hardware=varactor", "system.power_db=17", "output_dir=run")
    shown = yaml.safe_load(
        command("evaluate", "checkpoint=run", "system.num_users=1", "--cfg", "job")
    )
    assert (shown["system"]["power_db"], shown["system"]["num_users"]) == (17, 1)
    assert shown["hardware"]["kind"] == "varactor"


def test_an_infinite_setting_is_written_and_reads_back(command):
    pilots = ("pilots.slots=2", "pilots.estimator=least_squares", "pilots.coherence=inf")
    command("evaluate", *SMALL_SYSTEM, *QUICK, "solvers=[zf]", *pilots, "output_dir=out")
    found = results_in("out")
    assert found["config"]["pilots"]["coherence"] == "inf"
    assert found["solvers"]["zf"]["net_sum_rate"] == found["solvers"]["zf"]["sum_rate"]
    assert not re.search("Infinity|NaN", Path("out/results.json").read_text())


def test_an_export_takes_no_other_formats_name_and_replaces_no_checkpoint():
    problem, network = problem_of(**SMALL), isac.Unfolded(1)
    for write in (
        lambda x: isac.export(network, problem, x),
        lambda x: isac.save_model(network, x),
    ):
        with pytest.raises(isac.InputError, match=r"no \.onnx file\. Name it net\.pt"):
            write("net.onnx")
    isac.save_model(network, "best.pt")
    with pytest.raises(isac.InputError, match="replaces only an exported program"):
        isac.export(network, problem, "best.pt")
    assert [x.name for x in Path().iterdir()] == ["best.pt"]
