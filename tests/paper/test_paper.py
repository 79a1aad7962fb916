import csv
from pathlib import Path

import pytest

from tests.cases import SMALL_SYSTEM
from unfolded_isac import System
from unfolded_isac.cli.commands import reproduce
from unfolded_isac.paper import claims, complexity, points
from unfolded_isac.paper.figures import NAMES, Size

TINY = (*SMALL_SYSTEM, "quick=true")
SWEEP = (*TINY, "figures=[11]", "system.power_db=30", "backend=torch")


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(reproduce, "QUICK", Size(2, 3, 2, 1, 1, 20, 0.0, 0))


def rows(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_tiny_run_makes_every_figure_and_judges_every_claim(command, monkeypatch):
    make_entry = points.make_entry

    def short_entry(*arguments):
        entry = make_entry(*arguments)
        entry.solver.iterations = min(entry.solver.iterations, 3)
        return entry

    monkeypatch.setattr(points, "make_entry", short_entry)
    monkeypatch.setattr(reproduce, "QUICK", Size(2, 3, 0, 1, 1, 20, 0.0, 0))
    command("reproduce", *TINY, "backend=torch", "jobs=1", "output_dir=out")
    for name in NAMES:
        assert rows(f"out/figure_{name}.csv")
        assert Path(f"out/figure_{name}.pdf").read_bytes().startswith(b"%PDF")
        assert Path(f"out/figure_{name}.png").stat().st_size > 10_000
    page = Path("out/claims.md").read_text(encoding="utf-8")
    assert "| holds |" in page and "not measured" not in page
    (phase,) = (
        x
        for x in rows("out/figure_2.csv")
        if (x["resonance_ghz"], x["offset_mhz"]) == ("10.0", "250")
    )
    assert float(phase["phase_error_deg"]) == pytest.approx(63.15, abs=0.005)


def test_a_parallel_sweep_equals_a_serial_one(command):
    command("reproduce", *SWEEP, "jobs=1", "output_dir=serial")
    command("reproduce", *SWEEP, "jobs=2", "output_dir=parallel")
    assert rows("parallel/figure_11.csv") == rows("serial/figure_11.csv")

    for path in sorted(Path("parallel/points").iterdir())[:1]:
        path.unlink()
    command("reproduce", *SWEEP, "launcher=local", "output_dir=parallel")
    assert len(list(Path("parallel/submitit").glob("*_result.pkl"))) == 1
    assert rows("parallel/figure_11.csv") == rows("serial/figure_11.csv")


def test_a_failed_point_is_reported_and_alone_is_run_again(command, monkeypatch):
    command("reproduce", *SWEEP, "jobs=1", "output_dir=whole")
    measure, calls = points.measure_score, []

    def flaky(settings):
        calls.append(settings)
        if len(calls) == 3:
            raise MemoryError("no room")
        return measure(settings)

    monkeypatch.setattr(points, "measure_score", flaky)
    with pytest.raises(SystemExit, match=r"(?s)1 point failed.*figure 11.*no room"):
        command("reproduce", *SWEEP, "jobs=1", "output_dir=out")
    total = len(rows("whole/figure_11.csv"))
    assert len(rows("out/figure_11.csv")) == total - 1
    command("reproduce", *SWEEP, "jobs=1", "output_dir=out")
    assert len(calls) == total + 1
    assert rows("out/figure_11.csv") == rows("whole/figure_11.csv")


def test_figures_of_other_settings_are_not_overwritten(command):
    command("reproduce", "figures=[2]", "output_dir=out")
    with pytest.raises(SystemExit, match="already exists"):
        command("reproduce", "figures=[2]", "seed=1", "output_dir=out")


def test_convergence_is_the_first_iteration_near_the_best():
    assert claims.converged_at([0, 50, 98, 99.5, 100, 90]) == 3


@pytest.mark.parametrize(
    ("ours", "verdict"), [(0.9, "fails"), (10, "smaller here"), (18, "holds"), (30, "larger here")]
)
def test_verdicts(ours, verdict):
    assert claims.judged(ours, paper=20, neutral=1) == verdict


def test_a_reversed_trend_fails():
    def page(values):
        kinds = ("digital", "lorentzian", "flat", "flat_deployed")
        table = [
            {"solver": "unfolded", "hardware": kind, "x": x, "mean": y}
            for kind in kinds
            for x, y in enumerate(values)
        ]
        return next(
            x for x in claims.claims_page({"10a": table}, 1).splitlines() if "falls with ξ" in x
        )

    assert page([9, 5, 1]).endswith("| holds |")
    assert page([9, 1, 5]).endswith("| fails |")


def test_table_one_at_the_default_size():
    terms = [450, 10_000, 2250, 17_500, 9, 15, 250, 300, 90, 45_000, 900, 4500, 50]
    assert complexity.table_one(System()) == 11 * sum(terms)
