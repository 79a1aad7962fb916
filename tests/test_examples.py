import runpy
import shutil
import sys
from pathlib import Path

import pytest

from tests.cases import CELL, NO_PICTURES, ROOT, SMALL_SYSTEM, results_in


def test_the_quickstart_meets_qos():
    assert runpy.run_path(str(ROOT / "examples/quickstart.py"))["scores"].feasible.all()


def test_own_training_raises_its_own_figure(capsys):
    runpy.run_path(str(ROOT / "examples/own_training.py"))
    rates = [float(line.split()[0]) for line in capsys.readouterr().out.splitlines()]
    assert rates[-1] > rates[0]


def test_the_example_element_is_what_its_script_writes():
    runpy.run_path(str(ROOT / "examples/make_cell.py"))["main"](Path("cell"))
    made, shipped = (
        {x.name: x.read_text() for x in y.iterdir()} for y in (Path("cell"), Path(CELL))
    )
    assert made == shipped


def test_own_classes_train_and_evaluate(command, short_retries, monkeypatch):
    monkeypatch.setattr("unfolded_isac.training.trials.TRIALS", 2)
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    study = ("experiment=my_study.yaml", *SMALL_SYSTEM)
    command(
        "train",
        *study,
        "model=structured",
        "training.updates=2",
        "training.scenarios=fixed",
        "model.num_layers=8",
        "backend=torch",
        "output_dir=run",
    )
    trained = ("checkpoint=run/best.pt", "channels.count=4", "backend=torch", NO_PICTURES)
    command(
        "evaluate", *study, *trained, "solvers=[structured,unfolded,matched.yaml]", "output_dir=out"
    )
    results = results_in("out")
    assert results["config"]["hardware"] == {"kind": "my_models.Varactor", "quality": 30}
    objective = {name: x["objective"] for name, x in results["solvers"].items()}
    assert objective["structured"] > objective["matched"]
    assert all(x["share_of_ceiling"] < 1 for x in results["solvers"].values())

    del sys.modules["my_models"]
    with pytest.raises(SystemExit, match="never imports code"):
        command("evaluate", *trained)


def test_an_own_antenna_and_an_own_term_serve_every_kind_of_solver(command, short_retries):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    study = ("experiment=my_antenna.yaml", *SMALL_SYSTEM)
    command("train", *study, "training.updates=2", "model.num_layers=3", "output_dir=run")
    chosen = ("checkpoint=run/best.pt", "solvers=[structured,unfolded,zf]", "channels.count=4")
    printed = command("evaluate", *study, *chosen, "output_dir=out")
    results = results_in("out")
    assert results["config"]["objective"]["terms"][0]["position_m"] == [0, 0.2, 0.8]
    objective = {name: x["objective"] for name, x in results["solvers"].items()}
    assert objective["structured"] > max(objective["unfolded"], objective["zf"])
    assert "Crosstalk is a user's own antenna" in printed
