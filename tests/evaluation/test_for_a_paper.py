"""What a study puts into a paper: its own figures, labels, tables, operations and differences."""

import csv
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_isac as isac
from examples.my_antenna import QuietSpot
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, problem_of, results_in
from unfolded_isac.evaluation.latex import COLUMN_PT, tabular
from unfolded_isac.evaluation.plots.cut import ANGLES_DEG, cut_of

QUICK = (*SMALL_SYSTEM, "channels.count=6", "backend=torch", "output_dir=out")
TWO = (*QUICK, "solvers=[zf,mrt]")
LABEL = "Ours & $x_1$ \\\\ 50%"
METRIC = """
import unfolded_isac as isac
def weakest(solution):
    return isac.score(solution.problem, solution.design).sinr.sum(1).amin(1)
def scalar(solution):
    return solution.history.sum()
def objective(solution):
    return solution.history[:, -1]
"""


@pytest.fixture
def own_metrics():
    Path("own_metrics.py").write_text(METRIC)


def test_a_metric_and_a_term_of_ones_own_are_reported():
    def last(solution):
        return solution.history[:, -1].numpy()

    problem = problem_of(isac.Objective(terms=(QuietSpot(),)), **SMALL)
    found = isac.evaluate({"x": isac.Unfolded(2)}, problem, "torch", metrics=[last])["x"]
    assert (found["last"], found["last_ci95"]) == pytest.approx(
        (found["objective"], found["objective_ci95"])
    )
    design = isac.solve(problem, isac.Unfolded(2), "torch").design
    without = isac.score(problem_of(**SMALL), design).objective.mean().item()
    assert found["term_QuietSpot"] == pytest.approx(found["objective"] - without) != 0


def test_a_sweep_shows_ones_own_metric_and_labels_and_redraws_them(command, own_metrics):
    sweep = ("-m", *TWO, NO_PICTURES, "system.power_db=0,10", "metrics=[own_metrics.weakest]")
    printed = command("evaluate", *sweep, "plot.y=[weakest,ahead_of.mrt.objective]")
    with Path("out/sweep.csv").open() as table:
        row = next(csv.DictReader(table))
    sinr = np.load("out/0/designs/zf.npz")["sinr"]
    assert float(row["weakest"]) == pytest.approx(sinr.sum(1).min(1).mean(), rel=1e-5)
    assert all("weakest" in x for x in (printed, Path("out/0/table.tex").read_text()))

    written = Path("out/0/results.json").stat().st_mtime_ns
    others = (f"solvers.zf.label='{LABEL}'", "table.columns=[weakest,iterations]")
    command("evaluate", *sweep, *others)
    table = Path("out/table.tex").read_text()
    assert r"Ours \& \$x\_1\$ \textbackslash{}" in table and "zf" not in table
    assert "Iterations" in table and "Objective" not in table
    assert Path("out/0/results.json").stat().st_mtime_ns == written


@pytest.mark.parametrize("sweep", [(), ("-m", "seed=0,1")])
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("table.columns=[objective,rate]", "table.columns has 'rate'.*spectral_efficiency"),
        ("metrics=[sum_rate]", "module.function.*table.columns.*spectral_efficiency"),
        ("metrics=[own_metrics.absent]", "metrics.*absent"),
        ("metrics=[own_metrics.objective]", "name objective is taken"),
        ("metrics=[own_metrics.scalar]", "scalar returned.*one real number for each"),
        ("solvers.zf.label=mrt", "each solver needs its own"),
        ("pictures.solver=mine", "pictures.solver.*zf, mrt"),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(command, own_metrics, sweep, setting, message):
    with pytest.raises(SystemExit, match=message):
        command("evaluate", *sweep, *TWO, setting)
    assert not list(Path().rglob("results.json"))


def test_the_default_table_has_only_what_the_problem_makes_relevant(command):
    def table(*settings):
        printed = command("evaluate", *TWO, NO_PICTURES, "overwrite=true", *settings)
        return printed.partition("\n\nMeans")[0].splitlines()[-5:]

    plain = table()
    assert max(map(len, plain)) <= 90 and not re.search("Position|Sidelobe|Param", "".join(plain))
    assert {"position_bound_m", "parameters"} <= results_in("out")["solvers"]["zf"].keys()
    assert "Position" in "".join(table("objective.position_weight=1"))


def test_a_difference_has_the_interval_of_paired_samples(command):
    command("evaluate", *TWO, NO_PICTURES)
    own, other = (np.load(f"out/designs/{x}.npz")["objective"] for x in ("zf", "mrt"))
    low, high = stats.ttest_rel(own, other).confidence_interval()
    found = results_in("out")["solvers"]["zf"]["ahead_of"]["mrt"]
    ends = [found["objective"] + x * found["objective_ci95"] for x in (-1, 1)]
    assert ends == pytest.approx([low, high], rel=1e-4)


def flops(solver, problem, backend="auto"):
    return isac.evaluate({"x": solver}, problem, backend)["x"]["flops"]


def test_operations_are_counted_by_the_convention():
    class Mixing(isac.Unrolled):
        """Each product mixes the 3 chains of 3 columns, on 3 subcarriers."""

        def __init__(self, products):
            super().__init__(2)
            self.products, self.weights = products, torch.nn.Parameter(torch.eye(3) + 0.1j)

        def layer(self, index, point, memory):
            precoder = point.precoder
            for _ in range(self.products):
                precoder = self.weights @ precoder
            return point.with_precoder(precoder), memory

    problem = problem_of(precision="single", **SMALL)
    assert flops(Mixing(3), problem) - flops(Mixing(1), problem) == 2 * 2 * 8 * 3**4
    assert flops(Mixing(1), problem, "torch") is None


def test_operations_follow_the_layers_and_the_starts_that_run():
    problem = problem_of(precision="single", **SMALL)
    two, four, six = (flops(isac.Unfolded(6, iterations=x), problem) for x in (2, 4, 6))
    assert six - four == four - two > 0
    assert 2 * six < flops(isac.MultiStart(isac.Unfolded(6), 4), problem) < 4 * six
    early, whole = (flops(isac.Structured(40, 4, stops_early=x), problem) for x in (True, False))
    assert early < 0.9 * whole


def test_the_cut_of_each_solver_has_the_power_that_reaches_the_target(command):
    angle = np.radians(ANGLES_DEG[220])
    place = 0.8 * np.array([0.6 * np.sin(angle), 0.8 * np.sin(angle), np.cos(angle)])
    command("evaluate", *TWO, f"channels.target_position_m={place.tolist()}", "pictures.solver=mrt")
    problem, design = np.load("out/problem.npz"), np.load("out/designs/mrt.npz")
    lit = design["radar_snr"][0] / (abs(problem["target_channel"][0]) ** 2).mean(-1)
    cut = cut_of(Path("out"), isac.System(**SMALL), "mrt", 0, place)
    assert cut[220] == pytest.approx(lit.sum(), rel=1e-3)
    for name in ("cut", "cdf", "convergence"):
        width = re.search(rb"MediaBox \[ 0 0 ([\d.]+)", Path(f"out/{name}.pdf").read_bytes())[1]
        assert float(width) * 72.27 / 72 == pytest.approx(COLUMN_PT, abs=0.01)


WIDE = [
    {"Solver": name, **{f"Wide heading {n}\n(unit)": "-1234.5 ± 678.9" for n in range(9)}}
    for name in ("[A] WMMSE & MW, with a label that goes on and on_and_on_and_on_and_on", "*b")
]


def test_a_wide_table_goes_on_below_and_loses_no_column():
    table = tabular(WIDE)
    assert table.count("1234.5") == 18 and table.count(r"\toprule") > 1
    assert r"\fontsize{7}" in table and r"\fontsize{8}" in tabular([{"Solver": "a", "b": "1"}])


def has_ieeetran():
    command = ["kpsewhich", "IEEEtran.cls"]
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).stdout


@pytest.mark.skipif(not has_ieeetran(), reason="it needs LaTeX with IEEEtran")
def test_latex_sets_each_table_within_a_column(command):
    command("evaluate", "-m", *TWO, NO_PICTURES, "system.power_db=0,10",
            "errors.channel_db=-20,-10", f"solvers.zf.label='{LABEL}'")  # fmt: skip
    Path("wide.tex").write_text(tabular(WIDE))
    boxes = (
        rf"\sbox0{{\input{{{x}}}}}\typeout{{width \the\wd0}}"
        for x in ("wide", "out/table", "out/0/table")
    )
    start = r"\documentclass{IEEEtran}\usepackage{booktabs}\begin{document}"
    Path("paper.tex").write_text(start + "".join(boxes) + r"x\end{document}")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "paper.tex"], text=True)
    widths = [float(x) for x in re.findall(r"width ([\d.]+)pt", log)]
    assert len(widths) == 3 and min(widths) > 150 and max(widths) <= COLUMN_PT
