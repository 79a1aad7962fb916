import csv
from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.cases import NO_PICTURES, SMALL_SYSTEM, results_in
from unfolded_isac.config.names import checkpoint_names
from unfolded_isac.evaluation.latex import tabular
from unfolded_isac.evaluation.plots.sweep import Chart, draw_chart
from unfolded_isac.io.delimited import write_csv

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


def test_an_unknown_figure_is_refused_before_the_first_job(command):
    with pytest.raises(SystemExit, match="Did you mean sum_rate"):
        command("evaluate", *SWEEP, "seed=1,2", "plot.y=sumrate")
    assert not Path("out").exists()


def test_a_figure_that_the_jobs_lack_is_named_and_the_table_is_kept(command):
    with pytest.raises(SystemExit, match=r"plot\.y is 'bits_per_joule'"):
        command("evaluate", *SWEEP, "seed=1,2", "plot.y=bits_per_joule")
    assert len(rows()) == 4


@pytest.mark.parametrize("name", ["train", "evaluate"])
@pytest.mark.parametrize("setting", ["seed=range(3,3)", "hardware=glob(*.yaml)", "seed=glob(*)"])
def test_a_sweep_with_no_jobs_is_an_error(command, name, setting):
    with pytest.raises(SystemExit, match="no jobs"):
        command(name, "--multirun", setting)


@pytest.mark.parametrize(
    "values",
    [
        [f"runs/a_network_with_a_long_name_{n}/best.pt" for n in range(14)],
        ["1", "1.01", "1.02", "50"],
    ],
)
def test_labels_never_overlap(monkeypatch, values):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda x, path: figures.append(x) or save(x, path))
    points = [{"x": x, "objective": 1.0, "solver": "zf"} for x in values]
    draw_chart(points, Chart("x", ("objective",), "solver"), Path("a.png"))
    figures[0].draw_without_rendering()
    boxes = [x.get_window_extent() for x in figures[0].axes[0].get_xticklabels()]
    assert len(boxes) == (14 if "/" in values[0] else 2)
    assert not any(x.overlaps(y) for x, y in combinations(boxes, 2))


def test_equal_names_of_checkpoints_are_told_apart():
    listed = ["x/0/best.pt", "y/0/best.pt", "structured", "structured.pt", "B.pt", "b/best.pt"]
    names = checkpoint_names(listed)
    assert (names["x/0/best.pt"], names["y/0/best.pt"]) == ("x_0", "y_0")
    assert len({"structured", *map(str.lower, names.values())}) == 6


def test_text_stays_text_in_latex():
    table = tabular([{"name": r"[a]_$\input{x}% -- 1", "value": "-2 ± 1"}])
    assert r"{[}a{]}\_\$\textbackslash{}input\{x\}\% -{}- 1 & $-$2 $\pm$ 1 \\" in table


def test_text_never_becomes_a_spreadsheets_formula():
    write_csv(Path("t.csv"), ["x"], [{"x": x} for x in ("=A1", "-2.5 V", -3, "@cmd")])
    assert [row["x"] for row in rows("t.csv")] == ["'=A1", "-2.5 V", "-3", "'@cmd"]
