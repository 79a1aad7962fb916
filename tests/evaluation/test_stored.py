import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.cases import CELL, NO_PICTURES, SMALL_SYSTEM, results_in

FEW = (*SMALL_SYSTEM, "channels.count=3", NO_PICTURES, "backend=torch")
MINE = {
    "precoder": np.ones((3, 3, 2), complex),
    "resonance_hz": np.full((3, 4), 10e9),
    "damping_hz": np.full((3, 4), 1e9),
}


def scored(command, path, *settings):
    stored = ("solvers=[stored]", f"solvers.stored.path={path}", "output_dir=again")
    command("evaluate", *FEW, *stored, *settings)
    return results_in("again")["solvers"]["stored"]


@pytest.mark.parametrize(
    "hardware",
    [
        "hardware=flat",
        "hardware=digital",
        "hardware=varactor hardware.bits=2 feed=loaded",
        "system.num_targets=2",
    ],
)
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_earlier_design_scores_as_it_did(command, hardware, suffix):
    first = ("solvers=[mrt]", "export_mat=true", "output_dir=out")
    command("evaluate", *FEW, *hardware.split(), *first)
    again = scored(command, f"out/designs/mrt.{suffix}", *hardware.split())
    assert again["objective"] == pytest.approx(
        results_in("out")["solvers"]["mrt"]["objective"], 1e-4
    )


def test_one_design_from_matlab_serves_every_channel_at_the_budget(command):
    savemat("mine.mat", MINE)
    scored(command, "mine.mat")
    np.testing.assert_allclose(
        np.load("again/designs/stored.npz")["subcarrier_power"].sum(1), [10] * 3, 1e-5
    )


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"resonance_hz": np.full((3, 4), 13e9)}, "", "resonance_hz reaches 1.3e.10, outside"),
        ({"precoder": np.ones((4, 3, 2), complex)}, "", r"precoder \[4, 3, 2\] does not fit"),
        ({"precoder": np.full((3, 3, 2), np.nan)}, "", "precoder holds NaN"),
        ({}, "hardware=flat", "needs 'phase_rad'"),
        ({}, "hardware=varactor", "damping_hz reaches"),
        ({}, "hardware=varactor hardware.damping=0.1 hardware.bits=1", "not on the 2 states"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_by_name(command, changes, settings, message):
    np.savez("mine.npz", **MINE | changes)
    with pytest.raises(SystemExit, match=f"mine.npz: .*{message}"):
        scored(command, "mine.npz", *settings.split())


def test_the_controllers_table_has_each_elements_state_and_bias(command, short_retries):
    table = ("hardware=table", f"hardware.path='{CELL}'", "export_csv=true", "output_dir=out")
    command(
        "evaluate",
        *SMALL_SYSTEM,
        "channels.count=2",
        "solvers=[structured]",
        "backend=torch",
        *table,
    )
    states = np.load("out/designs/structured.npz")["state"]
    rows = list(csv.DictReader(Path("out/designs/structured.csv").read_text().splitlines()))
    assert len(rows) == states.size
    for row in rows:
        state = states[int(row["realisation"]), int(row["microstrip"]), int(row["position"])]
        assert (row["state"], row["label"]) == (str(state), ["0V", "1V", "2.5V", "10V"][state])
    assert Path("out/table.png").exists() and Path("out/elements.png").exists()
