"""nec2c solved `examples/wires`, and again with the diodes of one design in place."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cases import NO_PICTURES, ROOT, assert_close, random_point, results_in
from tests.jit.test_solvers import assert_agree
from unfolded_isac import (
    Design,
    Diode,
    InputError,
    MultiportFeed,
    Objective,
    PhaseShifter,
    Point,
    Structured,
    Table,
    Varactor,
    load_channels,
    load_design,
    make_problem,
    score,
    solve,
)
from unfolded_isac.io.touchstone import read_touchstone

WIRES = ROOT / "examples/wires"
NETWORK, CHANNELS = read_touchstone(WIRES / "array.s10p"), np.load(WIRES / "channels.npz")
S, BAND = NETWORK.scattering, NETWORK.frequencies_hz
FILES = ("feed=multiport", f"feed.path='{WIRES}/array.s10p'", "feed.ports=[1,2]", "channels=file")
FILES += (f"channels.path='{WIRES}/channels.npz'",)


def problem_of(
    path=WIRES / "array.s10p", ports=(1, 2), channels=WIRES / "channels.npz", hardware=None
):
    feed = MultiportFeed(str(path), ports)
    loaded = load_channels(channels, feed.system(), count=2)
    parts = {"hardware": hardware or Diode(), "feed": feed, "precision": "double"}
    return make_problem(loaded, Objective(utility="rate"), **parts)


def written(matrices, header="# Hz S RI R 50", name="a.s10p", band=BAND):
    rows = np.ascontiguousarray(matrices).reshape(len(band), -1).view(float)
    np.savetxt(name, np.c_[band, rows], header=header, comments="")
    return name


def test_the_prediction_meets_the_fields_of_a_full_wave_solver():
    problem = problem_of()[:1]
    beams = score(problem, load_design(WIRES / "check.npz", problem)).beams[0].numpy()
    expected = np.load(WIRES / "check.npz")["fields"]
    assert np.linalg.norm(CHANNELS["H"][0] @ beams - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("form", ["Z", "Y", "references", "order"])
def test_one_antenna_in_any_form_gives_the_same_fields(form):
    unit, channels, ports, order = np.eye(10), CHANNELS["H"], (1, 2), np.arange(10)
    z = 50 * np.linalg.solve(unit - S, unit + S)
    version_2 = "[Version] 2.0\n# Hz {} RI R 50\n[Number of Ports] 10\n{}[Network Data]"
    if form == "references":
        ohms = np.array([50, 50, 30, 40, 50, 60, 75, 90, 100, 120])
        path = written(z, version_2.format("Z", f"[Reference] {' '.join(map(str, ohms))}\n"))
        # The fields follow from the currents, which are 2 (Z + R)⁻¹ √R a for any references R.
        per_current = channels @ (z + 50 * unit) / np.sqrt(50)
        channels = per_current @ np.linalg.inv(z + np.diag(ohms)) * np.sqrt(ohms)
    elif form == "order":
        order, ports = np.array([2, 3, 1, 4, 5, 6, 0, 7, 8, 9]), (7, 3)
        path = written(S[:, order][..., order])
    else:
        path = (
            written(z / 50, "# Hz Z RI")
            if form == "Z"
            else written(np.linalg.inv(z), version_2.format("Y", ""))
        )
    np.savez("h.npz", H=channels[..., order], frequencies_hz=BAND)
    usual, other = problem_of(), problem_of(path, ports, "h.npz")
    design = random_point(usual).design
    fields = [
        h[:2] @ score(x, design).beams.numpy()
        for x, h in ((usual, CHANNELS["H"]), (other, channels[..., order]))
    ]
    np.testing.assert_allclose(*fields, atol=1e-4 * abs(fields[0]).max())


def test_the_gradient_equals_autograd_and_the_back_ends_agree():
    point = random_point(problem := problem_of())
    leaf = point.aperture.parameters[0].clone().requires_grad_()
    Point.at(problem, Design((leaf,), point.precoder)).objective.sum().backward()
    assert_close(point.element_gradient(0), leaf.grad, 1e-7)
    assert_agree(problem, Structured(4, 2))
    scores = score(problem, solve(problem, Structured(4, 2)).design)
    assert (scores.utility < scores.ceiling).all() and (scores.power.sum(1) < 10).all()


def test_a_table_of_reflections_is_the_diode_that_it_describes():
    Path("pin").mkdir()
    for name, farads in (("1pF.s1p", 0.08e-12), ("2pF.s1p", 0.6e-12)):
        load = 2 + 2j * np.pi * BAND * 1.5e-9 + 1 / (2j * np.pi * BAND * farads)
        written((load - 75) / (load + 75), "# Hz S RI R 75", f"pin/{name}")
    diode, table = (problem_of(hardware=x) for x in (Diode(bits=1), Table("pin")))
    design = Design((torch.arange(16.0).double().view(2, 8) % 2,), random_point(diode).precoder)
    assert_close(score(table, design).sinr, score(diode, design).sinr, 1e-9)


def test_the_commands_train_evaluate_draw_and_write_a_bias_table(command):
    command(
        "train", *FILES, "hardware=diode", "hardware.bits=2", "training.updates=2", "output_dir=run"
    )
    chosen = ("solvers=[structured,unfolded]", "backend=torch", "export_csv=true", "output_dir=out")
    command("evaluate", "checkpoint=run/best.pt", *chosen)
    rows = list(csv.DictReader(Path("out/designs/structured.csv").read_text().splitlines()))
    assert [int(row["port"]) for row in rows] == list(range(3, 11))
    design = np.load("out/designs/structured.npz")
    assert [float(row["capacitance_f"]) for row in rows] == design["capacitance_f"][0].tolist()
    assert design["transfer"].shape == (1, 11, 10, 2) and Path("out/elements.png").exists()


def test_receivers_may_be_ports_of_the_same_file(command):
    files = (f"feed.path='{WIRES}/ris.s21p'", "feed.ports=[1,2]", "feed.receiver_ports=[3,4,5]")
    chosen = ("solvers=[structured]", "backend=torch", NO_PICTURES, "output_dir=out")
    command(
        "evaluate", "feed=multiport", *files, "hardware=diode", "system.bandwidth_hz=1.1e9", *chosen
    )
    design, matrix = (
        np.load("out/designs/structured.npz"),
        read_touchstone(WIRES / "ris.s21p").scattering,
    )
    heard = abs(np.delete(matrix[:, 2:4], [2, 3, 4], -1) @ design["beams"]) ** 2
    wanted = np.einsum("rmkk->rmk", heard[..., -2:])
    sinr = wanted / (heard.sum(-1) - wanted + design["noise_power"])
    assert sinr.sum() == pytest.approx(
        results_in("out")["solvers"]["structured"]["user_sinr"], rel=1e-2
    )


def test_coarse_samples_are_named():
    with pytest.warns(UserWarning, match="too coarse"):
        problem_of(written(S[::10], band=BAND[::10]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem_of(written(1.1 * S)), "not passive"),
        (lambda: problem_of(written(0.5 * S + 0.1 * np.eye(10, k=1))), "not reciprocal"),
        (lambda: problem_of(written(S, band=BAND + 1e8)), "covers 9.6 to 10.6"),
        (lambda: problem_of(ports=(1, 11)), "has 10 ports"),
        (lambda: problem_of(ports=(1, 1)), "named twice"),
        (
            lambda: problem_of(WIRES / "ris.s21p"),
            "has 10 elements or ports, but the antenna has 21",
        ),
        (lambda: problem_of(written(S, name="a.s2000p")), "at most 1,024"),
        (lambda: problem_of(written(S, name="a.s9p")), "need 163 for each frequency|antenna has 9"),
        (lambda: problem_of(hardware=Varactor()), "needs hardware=diode"),
    ],
)
def test_faults_are_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("bits", [None, 2])
def test_an_ideal_surface_reflects_with_its_phase_at_every_frequency(bits):
    problem = problem_of(hardware=PhaseShifter(bits, loss_db=1.0))
    design = solve(problem, Structured(6, 1), "torch").design
    phase = problem.hardware.export(design.parameters, 10e9)["phase_rad"][0].numpy()
    loads = np.diag(10 ** (1 / 20) * np.exp(-1j * phase))
    waves = np.linalg.solve(loads - S[:, 2:, 2:], S[:, 2:, :2])
    beams = score(problem, design).beams[0].numpy()
    np.testing.assert_allclose(beams[:, 2:], waves @ beams[:, :2], atol=1e-5)
    assert bits is None or np.allclose(np.sin(2 * phase), 0, atol=1e-6)
