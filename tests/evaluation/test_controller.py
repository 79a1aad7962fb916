"""From a data sheet's curve to a controller's tables, and back."""

import csv
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from tests.cases import NO_PICTURES, SMALL, assert_close, random_point, results_in
from tests.cases import problem_of as dma
from tests.hardware.test_multiport import FILES, WIRES, problem_of
from tests.jit.test_solvers import assert_agree
from unfolded_isac.evaluation.controller import read_settings
from unfolded_isac.io.diode_curve import read_curve

CURVE = str(WIRES / "diode.csv")
GROUPS = ((3, 7), (4, 8, 9))
QUICK = (*FILES, "hardware=diode", f"hardware.curve='{CURVE}'", "objective.utility=rate")
QUICK += ("channels.count=2", "backend=torch", NO_PICTURES, "system.power_dbm=-100")


@pytest.mark.parametrize(
    "text",
    [
        "VR (V),CT (pF)\n0,2.2\n1.5,1.2\n10,0.3",
        "SMV0000, typical\n\nKapazität [pF];Spannung [V]\n2,2;0\n1,2;1,5\n0,3;10\nSource: maker",
        "V\tQ\tC\nV\t-\tfF\n10\t90\t300\n0\t20\t2200\n1.5\t40\t1200",
        "# digitised\n0, 2.2e-12\n1.5, 1.2e-12\n10, 3e-13",
        "0 V  2.2 pF\n1500 mV  1.2 pF\n10 V  300 fF",
        "bias_v,0,1.5,10\ncapacitance_pf,2.2,1.2,0.3",
        "| Bias (V) | C (pF) |\n|---|---|\n| 0 | 2.2 |\n| 1.5 | 1.2 |\n| 10 | 0.3 |",
        "U (V);C (pF)\n0;2,200\n1,500;1,200\n10;0,300",
        "U (mV);C (fF)\n0;2200,0\n1.500;1.200,0\n10.000;300,0",
        "VR (V),CT (pF) at f = 1 MHz\n0,2.2\n1.5,1.2\n10,0.3",
        'VR (V),"CT (pF, f = 1 MHz, T = 25 C)"\n0,2.2\n1.5,1.2\n10,0.3',
        "Bias [V] @ 25 °C;C @ 1MHz [fF]\n0;2200\n1.5;1200\n10;300",
        "Part,Lot,Note,Temp (C),VR (V),CT (pF)\n"
        "SMV,A,x,25,0,2.2\nSMV,A,x,25,1.5,1.2\nSMV,A,x,25,10,0.3",
        "No,V,1/C^2 (1/pF^2),C/pF,Q at VR = 4 V,Rs (ohm)\n"
        "1,0,0.2,2.2,9,2\n2,1.5,0.7,1.2,9,2\n3,10,11,0.3,9,2",
        "# V C_pF\n0 2.2\n#1 9\n1.5 1.2\n10 0.3",
        "VR (V),CT (pF),Q\n0,2.2,\n1.5,1.2,\n10,0.3,",
        "#VR,CT (pF)\n0,2.2\n1.5,1.2\n10,0.3",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_curve_is_read_as_people_save_it(text):
    Path("c.csv").write_text(text, "utf-16")
    np.testing.assert_allclose(read_curve(Path("c.csv")), [[0, 1.5, 10], [2.2e-12, 1.2e-12, 3e-13]])


def test_beside_semicolons_a_comma_before_three_digits_is_a_decimal_sign():
    Path("c.csv").write_text("U (V);C (pF)\n0;6,500\n8;1,310")
    np.testing.assert_allclose(read_curve(Path("c.csv"))[1], [6.5e-12, 1.31e-12])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("V,C1 (pF),C2 (pF)\n0,2,3\n1,1,2", "Keep only those two"),
        ("V,C (pF)\n0,2\n1,1\n2,1.5\n3,0.5", "turns back at 2 V"),
        ("V,C (pF)\n0,2\n1,#N/A\n2,1", "line 3"),
        *((f"V,C (pF)\n{x},2\n1,1.5\n2,1", "line 2") for x in ("", "n/a", "#REF!", "about 0")),
        ("V,C (pF)\n0,\n1,1.5\n2,1", "line 2"),
        ("V,C (F)\n0,2\n1,1", "Check their unit"),
        ("V,C\n0,2", "two rows"),
        *(
            (f"V;C (pF)\n{x};3\n1;1.5\n2;1", "line 2")
            for x in ("#¡VALOR!", "#ЗНАЧ!", "#Н/Д", "#值!", "#SAKNAS!", "#YOK", "Err:502", "###")
        ),
        ("V,C (pF)\n#N/A,#N/A\n1,1.5\n2,1", "line 2"),
        ("V,C (pF)\n0,2\n1,1.5\n#WERT!,#WERT!", "line 4"),
        *(
            (f"Bias (V),{x}\n0,0.25\n2,1\n5,2", "capacitance itself")
            for x in ("1/C^2 (1/pF^2)", "1/C²", "C/C0", "ln(C)", "Q", "IR (nA)", "C (pF/mm2)")
        ),
        ("V\tC (pF)\n0\t6,500\n1\t4,410", "comma of 6,500 may be a decimal sign"),
        ("V,C (pF)\n0,6,5\n1,4,41", "decimal commas"),
    ],
)
def test_a_doubtful_curve_is_refused(text, message):
    Path("c.csv").write_text(text, "utf-8")
    with pytest.raises(isac.InputError, match=rf"hardware\.curve c\.csv: .*{message}"):
        problem_of(hardware=isac.Diode(curve="c.csv"))


@pytest.mark.parametrize("bits", [None, 3])
def test_a_design_stays_on_the_curve_and_on_the_converters_steps(bits):
    problem = problem_of(hardware=isac.Diode(bits=bits, curve=CURVE))
    design = isac.solve(problem, isac.Structured(6, 1), "torch").design
    settings = problem.hardware.export(design.parameters, 10e9)
    volts, farads = settings["bias_v"], settings["capacitance_f"]
    assert_close(farads * 1e12, 0.56 / (1 + volts / 2) ** 1.25 + 0.04, 2e-3)
    assert bits is None or torch.allclose(volts, settings["state"].double() * 15 / 7)
    plain = problem_of(hardware=isac.Diode((5e-14, 7e-13)))
    same = isac.Design(plain.hardware.imported(settings, 10e9), design.precoder)
    assert_close(isac.score(plain, same).sinr, isac.score(problem, design).sinr, 1e-9)


def test_gradients_on_a_curve_and_in_groups_equal_autograd_and_the_back_ends_agree():
    problem = problem_of(hardware=isac.Diode(curve=CURVE, groups=GROUPS))
    point = random_point(problem)
    design = point.design.mapped(lambda x: x.clone().requires_grad_())
    isac.Point.at(problem, design).objective.sum().backward()
    assert_close(
        point.element_gradient(0), design.parameters[0].grad[:, [0, 1, 2, 3, 0, 1, 1, 7]], 1e-8
    )
    assert_agree(problem, isac.Structured(5, 1))


@pytest.mark.parametrize(
    "solver", [isac.Structured(8, 2), isac.LineSearch(2), isac.Reference(3, 1)]
)
@pytest.mark.parametrize("kind", [isac.Varactor, isac.PhaseShifter])
def test_every_solver_keeps_a_group_together(kind, solver, monkeypatch):
    monkeypatch.setattr("unfolded_isac.structured.reference.DEPTHS", (2, 3))
    problem = dma(hardware=kind(bits=4, groups=((1, 5, 9), (12, 2))), **SMALL)
    (values,) = isac.solve(problem, solver, "torch").design.parameters
    assert torch.equal(values[:, [4, 8, 1]], values[:, [0, 0, 11]])


@pytest.mark.parametrize(
    ("groups", "message"), [(((1, 3),), "1 is a feed"), (((3, 4), (4,)), "4 twice")]
)
def test_wrong_groups_are_named(groups, message):
    with pytest.raises(isac.InputError, match=rf"hardware\.groups.*{message}"):
        problem_of(hardware=isac.Diode(groups=groups))


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def write(path, rows):
    """As a spreadsheet in German saves it, with the rows in another order."""
    lines = [rows[0].keys(), *(x.values() for x in reversed(rows))]
    Path(path).write_text("\r\n".join(";".join(x).replace(".", ",") for x in lines), "utf-8-sig")


@pytest.fixture
def exported(command, short_retries):
    def run(*settings, folder="again"):
        printed = command("evaluate", *QUICK, *settings, f"output_dir={folder}", "overwrite=true")
        return next(iter(results_in(folder)["solvers"].values()))["objective"], printed

    return run


def test_both_tables_give_the_design_back_and_the_feeds_are_in_watts(exported):
    first, _ = exported("solvers=[structured]", "export_csv=true", folder="out")
    feeds, beams = (
        rows_of("out/designs/structured.feeds.csv"),
        np.load("out/designs/structured.npz")["beams"],
    )
    assert sum(float(x["amplitude_sqrt_w"]) ** 2 for x in feeds) == pytest.approx(2e-13, 1e-4, 0)
    row = next(x for x in feeds if (x["subcarrier"], x["beam"], x["port"]) == ("3", "user 1", "2"))
    wave = float(row["amplitude_sqrt_w"]) * np.exp(1j * np.radians(float(row["phase_deg"])))
    assert wave == pytest.approx(beams[0, 3, 1, -1], 1e-4, 0)
    write("bias.csv", rows_of("out/designs/structured.csv"))
    write("feeds.csv", feeds)
    stored = ("solvers=[stored]", "solvers.stored.path=bias.csv")
    assert exported(*stored, "solvers.stored.feeds=feeds.csv")[0] == pytest.approx(first, 1e-4)
    assert exported(*stored)[0] == pytest.approx(first, 0.02)


@pytest.mark.parametrize("column", ["bias_v", "state"])
def test_an_edit_of_any_one_column_counts_and_is_named(exported, column):
    exported("solvers=[zf]", "hardware.bits=2", "export_csv=true", folder="out")
    rows = rows_of("out/designs/zf.csv")
    state = (int(rows[2]["state"]) + 1) % 4
    rows[2][column] = str(state * (5 if column == "bias_v" else 1))
    write("bias.csv", rows)
    stored = ("solvers=[stored]", "solvers.stored.path=bias.csv", "hardware.bits=2")
    assert f"{column} is taken for the one that was edited" in exported(*stored)[1]
    assert np.load("again/designs/stored.npz")["state"][0, 2] == state
    for changed, message in (
        (rows[1:], "no row for port 3"),
        ([*rows, rows[0]], "port 3 is there twice"),
        ([{**x, "bias_v": "16"} for x in rows], "from 0 to 15 V"),
    ):
        write("bias.csv", changed)
        with pytest.raises(SystemExit, match=rf"bias\.csv: .*{message}"):
            exported(*stored)


def edited_state(kept, edited):
    """The state that is read, if some columns of a row go from state 0 to state 2."""
    problem = problem_of(hardware=isac.Diode(bits=2, curve=CURVE))
    hardware = problem.hardware
    settings = hardware.export((hardware.quantiser.sample(4),), 10e9)
    values = {x: y.tolist() for x, y in settings.items()} | {"label": hardware.labels(10e9)}
    rows = [{"port": str(n), **{x: str(values[x][0]) for x in kept}} for n in range(3, 11)]
    rows[0] |= {x: str(values[x][2]) for x in edited}
    write("t.csv", rows)
    return hardware.export(read_settings(Path("t.csv"), problem), 10e9)["state"][0, 0]


COLUMNS = ("state", "label", "bias_v", "capacitance_f")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kept", [COLUMNS, ("state",), ("capacitance_f",), ("bias_v", "label")])
def test_an_edit_of_all_columns_counts_without_a_word(kept):
    assert edited_state(kept, kept) == 2


@pytest.mark.parametrize(
    ("kept", "edited"),
    [
        *((COLUMNS, x) for x in combinations(COLUMNS, 2)),
        (COLUMNS, ("label",)),
        (COLUMNS, ("state", "label", "bias_v")),
        (("bias_v", "capacitance_f"), ("capacitance_f",)),
        (("state", "bias_v", "capacitance_f"), ("bias_v", "capacitance_f")),
    ],
)
def test_an_edit_that_may_be_the_old_value_is_refused_with_its_columns(kept, edited):
    with pytest.raises(isac.InputError, match=r"line 9: .* disagree with") as refusal:
        edited_state(kept, edited)
    sides = str(refusal.value).partition(": ")[2].partition(".")[0].split(" disagree with ")
    assert set(edited) in [set(x.split(" and ")) for x in sides]


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_the_precoder_for_given_settings_is_as_good_as_adams(utility):
    problem = dma(isac.Objective(utility=utility), hardware=isac.Varactor(), power_db=20, **SMALL)
    np.savez("set.npz", resonance_hz=np.linspace(9.6e9, 10.4e9, 12).reshape(3, 4))
    design = isac.load_design("set.npz", problem)
    assert_close(design.parameters[0], torch.linspace(0.96, 1.04, 12).expand(3, -1), 1e-6)
    held = replace(problem, held=design.parameters[0][:, None])
    assert isac.score(problem, design).objective.mean() > 0.99 * adam_objective(held, 300, 1).mean()
