"""A user's network with our commands."""

import csv
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_isac as isac
from tests.cases import NO_PICTURES, ROOT, SMALL, SMALL_SYSTEM, results_in
from tests.training.test_loop import interrupt_at_update_five

SHORT = (*SMALL_SYSTEM, "training.updates=8", "training.validate_every=3", "training.batch_size=4")
QUICK = (NO_PICTURES, "channels.count=4", "backend=torch")
ASCENT, BOX = ((f"model.kind=mine.{name}", *SHORT) for name in ("Ascent", "Box"))


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    shutil.copy(ROOT / "tests/own_networks.py", "mine.py")
    monkeypatch.setattr("unfolded_isac.training.data.Drawn.__init__.__defaults__", (False, 16))
    yield
    sys.modules.pop("mine", None)


def state(path):
    return torch.load(path, weights_only=True)["state"]


def is_same(first, second):
    return all(torch.equal(x, state(second)[name]) for name, x in state(first).items())


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def test_arguments_are_settings_and_a_checkpoint_imports_only_what_is_named(command):
    settings = ("model.num_layers=2", "+model.first_step=0.1", "model.budget=Yours")
    command("train", *settings, "model.kind=mine.HandsOn", *SHORT, "output_dir=run")
    del sys.modules["mine"]
    with pytest.raises(SystemExit, match=r"add own_code=\[mine\]"):
        command("evaluate", "checkpoint=run/best.pt")
    with pytest.raises(isac.InputError, match="own_code"):
        isac.load_model("run/best.pt")
    assert "mine" not in sys.modules
    chosen = ("checkpoint=run", "own_code=[mine]", "solvers=[zf]")
    command("evaluate", *chosen, *QUICK, "output_dir=out")
    assert results_in("out")["solvers"]["handson"]["parameters"] == 2
    assert isac.load_model("run").budget == "Yours"


def test_a_run_with_dropout_resumes_exactly(command, monkeypatch):
    settings = (*BOX, "errors.channel_db=-20", "precision=double")
    command("train", *settings, "output_dir=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        interrupt_at_update_five(patch)
        command("train", *settings, "output_dir=broken")
    assert "Resuming" in command("train", *settings, "output_dir=broken")
    assert is_same("broken/last.pt", "whole/last.pt") and is_same("broken/best.pt", "whole/best.pt")
    assert state("whole/last.pt")["layers.1.num_batches_tracked"] == 8


def test_the_training_seed_changes_the_run_and_not_the_channels(command):
    for seed in ("null", 0, 1):
        command("train", *ASCENT, f"training.seed={seed}", f"output_dir={seed}_")
    assert is_same("null_/last.pt", "0_/last.pt") and not is_same("0_/last.pt", "1_/last.pt")
    logs = (EventAccumulator(x).Reload() for x in ("0_", "1_"))
    assert len({x.Scalars("objective/validation")[0].value for x in logs}) == 1


@pytest.mark.pictures
def test_tensorboard_has_the_lines_to_beat(command):
    printed = command("train", *BOX, "training.learning_rate=0", "backend=torch", "output_dir=run")
    log = EventAccumulator("run").Reload()
    assert "parameters/layers.0.weight" in log.Tags()["histograms"]
    assert {"loss/train", "optimiser/learning_rate", "sum_rate/train"} <= set(log.Tags()["scalars"])
    first, untrained, rival = (
        [x.value for x in log.Scalars(f"objective/{name}")]
        for name in ("validation", "untrained", "structured")
    )
    channels = isac.make_channels(isac.System(**SMALL), count=16, split="validation")
    problem = isac.make_problem(channels)
    expected = isac.solve(problem, isac.load_model("structured"), "torch").history[:, -1].mean()
    assert untrained == [first[0]] * 4 and rival == pytest.approx([expected.item()] * 4, rel=1e-4)
    assert ("No update beat the start" in printed) == (max(first) == first[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("Faulty model.fault=type", "Faulty returned a complex tensor .* must return a Design"),
        ("Faulty model.fault=shape", r"Faulty returned .* as the precoder.*\[\d+, 3, 3, 3\]"),
        ("Faulty model.fault=real", "Faulty returned a real tensor"),
        ("Faulty model.fault=parameters", "Faulty returned .* as the parameters"),
        ("Faulty model.fault=nan", "Faulty returned NaN"),
        ("Faulty model.fault=unused", "Faulty has no parameter to learn"),
        ("Faulty model.fault=frozen", "Faulty has no parameter to learn"),
        ("Faulty", "model.fault needs a value"),
        ("FaultyLayer model.fault=alone", r"FaultyLayer.layer 0 returned a Point, and not \("),
        ("FaultyLayer model.fault=design", "FaultyLayer.layer 0 returned a Design"),
        ("FaultyLayer model.fault=nan", "FaultyLayer.layer 1 returned NaN"),
        ("Ascent model.layers=2", "Did you mean model.num_layers"),
        ("weak_radar", "not a subclass of Module"),
        ("Box training.loss=all_layers", "all_layers needs a network with layers"),
        ("Ascent training.loss=mine.not_a_tensor", "not_a_tensor returned a float"),
        ("Ascent training.loss=worst", "must be last, all_layers or module.function"),
    ],
)
def test_a_fault_gets_one_line_that_names_it(command, settings, message):
    with pytest.raises(SystemExit, match=message) as error:
        command("train", *f"model.kind=mine.{settings}".split(), *SHORT)
    assert "\n" not in str(error.value)


def test_an_error_in_the_users_code_shows_their_line(command):
    line = next(n for n, x in enumerate(Path("mine.py").read_text().splitlines(), 1) if "(77)" in x)
    with pytest.raises(SystemExit, match=rf"(?s)RuntimeError.*mine.py, line {line}") as error:
        command("train", "model.kind=mine.Faulty", "model.fault=bug", *SHORT)
    assert "unfolded_isac" not in str(error.value)
    Path("broken.py").write_text("import torch\nwidth = undefined\n")
    with pytest.raises(SystemExit, match=r"(?s)undefined.*broken.py, line 2"):
        command("train", "model.kind=broken.Net")


def test_a_study_is_two_commands(command):
    sweep = ("model.num_layers=1,2", "training.seed=0,1,2", "training.updates=2")
    command("train", "--multirun", *ASCENT, *sweep, "output_dir=the_study")
    with pytest.raises(SystemExit, match=r"Did you mean model.num_layers"):
        command("evaluate", "checkpoint=the_study", "plot.x=model.layers", "output_dir=out")
    assert not Path("out").exists()
    printed = command("evaluate", "checkpoint=the_study", "own_code=mine", *QUICK, "output_dir=out")
    found = rows("out/sweep.csv")
    assert [(x["model.num_layers"], x["training.seed"], x["solver"]) for x in found] == [
        (depth, seed, "ascent") for depth in "12" for seed in "012"
    ]
    assert len({x["ceiling"] for x in found}) == 1
    values = [float(x["objective"]) for x in found[3:]]
    mean, spread = re.search(r"^2 +ascent +(\S+) ± (\S+)", printed, re.MULTILINE).groups()
    assert float(mean) == pytest.approx(np.mean(values), rel=0.01)
    assert float(spread) == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(values), rel=0.01)
    assert Path("out/sweep.pdf").exists() and "Layers" in Path("out/table.tex").read_text()


def test_checkpoints_stand_side_by_side_with_their_scenario(command):
    command("train", *ASCENT, "output_dir=a")
    command("train", *BOX, "output_dir=x/a")
    isac.save_model(isac.Unfolded(2), "b_1&2.pt")
    listed = "solvers=[x/a/best.pt,'b_1&2.pt',a/last.pt,zf]"
    command("evaluate", listed, "solvers.a_last.iterations=1", *QUICK[1:], "output_dir=out")
    results = results_in("out")
    assert list(results["solvers"]) == ["a", "b_1_2", "a_last", "zf"]
    assert [len(x["history"]) for x in results["solvers"].values()] == [1, 3, 2, 21]
    assert results["config"]["system"]["num_users"] == 2 and Path("out/cdf.png").exists()

    problem = isac.make_problem(isac.make_channels(isac.System(**SMALL), count=4))
    found = isac.evaluate({"a": isac.load_model("x/a")}, problem)["a"]
    assert found.keys() == results["solvers"]["a"].keys() - {"steps", "label"}
    assert found["objective"] == results["solvers"]["a"]["objective"]

    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\usepackage{booktabs}"
        page += r"\begin{document}\input{out/table}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", page], check=True, capture_output=True)
    assert r"b\_1\_2 &" in Path("out/table.tex").read_text()
