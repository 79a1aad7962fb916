from pathlib import Path

import pytest

from tests.cases import NO_PICTURES, results_in

FEW = ("channels.count=2", "backend=torch", NO_PICTURES, "output_dir=out")
EXPERIMENT = """\
# @package _global_
# Größere Leistung
defaults:
  - override /hardware: flat
  - override /solvers: [unfolded]
system:
  power_db: 13
  bandwidth_hz: .5e9
"""


def save(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))


def assert_applied():
    results = results_in("out")
    system = results["config"]["system"]
    assert (system["power_db"], system["bandwidth_hz"]) == (13, 5e8)
    assert results["config"]["hardware"] == {"kind": "flat"}
    assert list(results["solvers"]) == ["unfolded"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_an_experiment_applies_however_windows_saved_it(command, encoding):
    save("Mein Versuch.yaml", EXPERIMENT, encoding)
    command("evaluate", "experiment=Mein Versuch.yaml", *FEW)
    assert_applied()


@pytest.mark.parametrize(
    ("path", "arguments"),
    [
        ("mine.yaml", "+experiment=mine"),
        ("conf/experiment/mine.yaml", "--config-dir conf experiment=mine"),
        ("conf/mine.yaml", "--config-dir conf --config-name mine"),
    ],
)
def test_hydras_ways_to_name_it_work(command, path, arguments):
    save(path, EXPERIMENT, "utf-8-sig")
    command("evaluate", *arguments.split(), *FEW)
    assert_applied()


def test_an_experiment_needs_none_of_hydras_syntax(command):
    save(
        "mine.yml",
        "hardware: flat\nsolvers: [unfolded]\nsystem.power_db: 13\nsystem.bandwidth_hz: 5e8\n",
    )
    command("evaluate", "experiment=mine.yml", *FEW)
    assert_applied()


def test_an_experiment_can_build_on_another(command):
    save("base.yaml", EXPERIMENT.replace("13", "5"))
    save("mine.yaml", "defaults: [base]\nsystem:\n  power_db: 13\n")
    command("evaluate", "experiment=mine.yaml", *FEW)
    assert_applied()


def test_a_substrate_and_a_solver_complete_the_packaged_ones(command):
    save("fr4.yaml", "permittivity: 4.4\nloss_tangent: 0.02\n", "utf-16")
    save("hasty.yaml", "kind: classical\niterations: 3\n", "utf-8-sig")
    arguments = ("substrate=fr4.yaml", "substrate.width_m=1.5e-3", "solvers=[hasty.yaml,unfolded]")
    command("evaluate", *arguments, "solvers.hasty.tolerance=0", *FEW)
    results = results_in("out")
    substrate = results["config"]["substrate"]
    assert (substrate["permittivity"], substrate["width_m"]) == (4.4, 1.5e-3)
    assert {name: x["iterations"] for name, x in results["solvers"].items()} == {
        "hasty": 3,
        "unfolded": 20,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "mine.yaml holds no settings"),
        ("- 1\n", "mine.yaml holds no settings"),
        ("system:\n\tpower_db: 3\n", "mine.yaml, line 2"),
        ("seed: 1\nseed: 2\n", "mine.yaml, line 2: found duplicate key"),
        ("system:\n  powr_db: 3\n", "Did you mean system.power_db"),
        ("sytem:\n  power_db: 3\n", "Did you mean system"),
        ("system: 3\n", "system"),
        ("system:\n  power_db:\xa03\n", "line 2: it has a no-break space"),
        ("hardware: flot\n", "Did you mean flat"),
    ],
)
def test_a_faulty_file_is_refused(command, text, message):
    save("mine.yaml", text)
    with pytest.raises(SystemExit, match=message):
        command("evaluate", "experiment=mine.yaml", *FEW)


def test_a_file_that_a_packaged_one_would_hide_is_refused(command):
    save("conf/system/paper.yaml", "power_db: 3\n")
    with pytest.raises(SystemExit, match="has the name of a packaged config"):
        command("evaluate", "--config-dir", "conf", *FEW)


def test_an_options_name_may_be_in_capitals(command):
    save("mine.yaml", "hardware: LORENTZIAN\nsolvers: [Unfolded]\nobjective:\n  utility: RATE\n")
    command("evaluate", "experiment=mine.yaml", *FEW)
    config = results_in("out")["config"]
    assert (config["hardware"]["kind"], config["objective"]["utility"]) == ("lorentzian", "rate")
