import csv
from pathlib import Path

import pytest

from tests.cases import NO_PICTURES, SMALL_SYSTEM, results_in
from unfolded_isac.files.spreadsheet import write_csv

SWEEP = (
    "--multirun",
    *SMALL_SYSTEM,
    "channels.count=3",
    NO_PICTURES,
    "solvers=[mrt,zf]",
    "backend=torch",
    "output_dir=out",
)


def rows(path="out/sweep.csv"):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_sweep_gathers_every_job_in_one_table_and_one_plot(command, launcher):
    printed = command("evaluate", *SWEEP, "system.power_db=0,20", f"hydra/launcher={launcher}")
    assert [(x["system.power_db"], x["solver"]) for x in rows()] == [
        (power, solver) for power in ("0", "20") for solver in ("mrt", "zf")
    ]
    assert float(rows()[3]["objective"]) == results_in("out/1")["solvers"]["zf"]["objective"]
    assert Path("out/sweep.pdf").read_bytes().startswith(b"%PDF") and "system.power_db" in printed


def test_a_failed_point_loses_no_other_and_finished_ones_are_kept(command):
    with pytest.raises(SystemExit, match=r"1 point failed.*\n.*power_db=99: system\.power_db must"):
        command("evaluate", *SWEEP, "system.power_db=0,99,10")
    assert {x["system.power_db"] for x in rows()} == {"0", "10"}
    stamp = Path("out/2/results.json").stat().st_mtime_ns
    command("evaluate", *SWEEP, "system.power_db=0,5,10", "plot.x=radar_snr", "plot.y=sum_rate")
    assert len(rows()) == 6 and Path("out/2/results.json").stat().st_mtime_ns == stamp


def test_a_sweep_of_other_settings_overwrites_nothing(command):
    command("evaluate", *SWEEP, "objective.utility=sinr,rate", "hardware=lorentzian,flat")
    before = Path("out/sweep.csv").read_bytes()
    with pytest.raises(SystemExit, match="already exists"):
        command("evaluate", *SWEEP, "seed=1,2")
    assert Path("out/sweep.csv").read_bytes() == before and len(rows()) == 8


def test_an_unknown_figure_is_named_and_the_table_is_kept(command):
    with pytest.raises(SystemExit, match="Did you mean sum_rate"):
        command("evaluate", *SWEEP, "seed=1,2", "plot.y=sumrate")
    assert len(rows()) == 4


def test_text_never_becomes_a_spreadsheets_formula():
    write_csv(Path("t.csv"), ["x"], [{"x": x} for x in ("=A1", "-2.5 V", -3, "@cmd")])
    assert [row["x"] for row in rows("t.csv")] == ["'=A1", "-2.5 V", "-3", "'@cmd"]
