import csv
from pathlib import Path

import numpy as np
import pytest

from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, problem_of, random_point, results_in
from unfolded_isac import score
from unfolded_isac.problem.metrics import METRICS, Metric


@pytest.fixture(autouse=True)
def one_addition(monkeypatch):
    peak = Metric(
        "peak_sinr",
        "Peak SINR",
        value=lambda x: x.sinr.amax((1, 2)),
        heading="Peak",
        under_errors=True,
    )
    monkeypatch.setitem(METRICS, peak.name, peak)


def test_a_new_metric_is_a_score():
    point = random_point(problem_of(**SMALL))
    scores = score(point.problem, point.design)
    assert scores.peak_sinr.tolist() == [x.max().item() for x in point.sinr]
    assert not hasattr(scores, "peak") and not hasattr(scores, "seconds_per_design")


def test_a_new_metric_is_in_the_table_the_results_and_a_sweep(command):
    settings = (*SMALL_SYSTEM, "solvers=[zf]", "channels.count=3", "backend=torch", NO_PICTURES)
    printed = command("evaluate", *settings, "errors.channel_db=-20", "output_dir=out")
    figures = results_in("out")["solvers"]["zf"]
    expected = np.load("out/designs/zf.npz")["sinr"].max((1, 2)).mean()
    assert figures["peak_sinr"] == pytest.approx(expected)
    assert figures["peak_sinr_ci95"] > 0 and figures["under_errors"]["peak_sinr"] > 0
    assert "Peak" in printed and f"{expected:.2f}" in printed

    command("evaluate", "-m", *settings, "seed=0,1", "plot.y=peak_sinr", "output_dir=sweep")
    first, _ = csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines())
    assert float(first["peak_sinr"]) == pytest.approx(expected)
