from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cases import problem_of
from unfolded_isac import InputError, LoadedFeed, Objective, Table, Varactor, load_model, solve

GIGAHERTZ = np.linspace(9, 11, 201)
BIASES = {"2.5": 9.6, "10": 10.4, "0": 9.3, "5": 10.0}
"""The resonance in GHz at each bias, in no order."""


def weight(resonance, f=GIGAHERTZ):
    return -0.1j * f / (resonance**2 - f**2 + 0.25j * f)


def lines(heading, row, resonances=BIASES):
    rows = [
        row(bias, f, s)
        for bias, resonance in resonances.items()
        for f, s in zip(GIGAHERTZ, weight(resonance), strict=True)
    ]
    return "\n".join([heading, *np.random.default_rng(0).permutation(rows)])


def polar(s):
    return 20 * np.log10(abs(s)), np.angle(s, deg=True)


def plain(resonances=BIASES):
    heading = "state,frequency_hz,real,imag"
    return lines(heading, lambda v, f, s: f"{v},{1e9 * f},{s.real},{s.imag}", resonances)


def german():
    heading = "Messung der Zelle\nSTATE;Frequency (GHz);Magnitude (dB);Phase (deg)"
    text = lines(heading, lambda v, f, s: "{} V;{};{};{}".format(v, f, *polar(s)))
    return "\ufeff" + text.replace(".", ",").replace("\n", "\r\n")


def hfss():
    heading = '"bias [V]","Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"'
    return lines(heading, lambda v, f, s: "{},{},{},{}".format(v, f, *polar(1 + s)))


def assert_read(path):
    table = Table(path).fitted(10e9, np.array([9.5e9, 10.5e9]))
    between = np.array([9.504, 10.007])
    expected = weight(np.array(sorted(BIASES.values())), between[:, None])
    np.testing.assert_allclose(
        table.weights_at(torch.tensor(between / 10)), expected.conj(), atol=1e-3
    )
    assert [x.strip(" V").replace(",", ".") for x in table.labels(10e9)] == ["0", "2.5", "5", "10"]


@pytest.mark.parametrize("text", [plain, german, hfss])
def test_text_tables_are_read_as_people_save_them(text):
    Path("cell.csv").write_bytes(text().encode())
    assert_read("cell.csv")


@pytest.mark.parametrize("in_name", [True, False])
def test_touchstone_files_carry_the_bias_in_their_name_or_in_a_comment(in_name):
    Path("cell").mkdir()
    for number, (bias, resonance) in enumerate(BIASES.items()):
        s = weight(resonance)
        columns = [1e3 * GIGAHERTZ, *(part for x in (s, 1 + s, 1 + s, s) for part in polar(x))]
        comment = "" if in_name else f"! Parameters = {{w=2; V={bias}}}\n"
        name = f"cell/cell_{bias}V.s2p" if in_name else f"cell/run{number}.S2P"
        np.savetxt(name, np.transpose(columns), header=f"{comment}# MHz S DB R 50", comments="")
    assert_read("cell")


@pytest.mark.parametrize(
    ("text", "system", "message"),
    [
        (plain(), {"carrier_hz": 28e9}, "covers 9 to 11 GHz, but the band is 27"),
        (plain({"0": 9.5, "1": 9.8, "3": 10.4, "4": 10.6}), {}, "state 2 is missing"),
        (plain({"0": 9.5}), {}, "two states or more"),
        (plain() + "\n0,1e10,x,0", {}, "line 806: real is 'x'"),
        ("V,Freq [GHz],re(S21),im(S21)\n0,10,1.5,0", {}, "tells the states apart"),
        ("V,Freq [GHz],re(S21),im(S21)\n0,10,1.5,0\n1,10,1,0", {}, "gives out 2.25 times"),
        ("1,2,3", {}, "no line of headings"),
    ],
    ids=range(7),
)
def test_a_faulty_table_is_refused_by_name(text, system, message):
    Path("cell.csv").write_text(text)
    with pytest.raises(InputError, match=f"hardware.path cell.csv: .*{message}"):
        problem_of(hardware=Table("cell.csv"), **system)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_a_table_of_the_varactor_gives_the_varactors_result(utility):
    Path("cell.csv").write_text(plain(dict(enumerate(np.linspace(9, 11, 8)))))
    objectives = []
    for hardware in (Varactor(bits=3), Table("cell.csv")):
        problem = problem_of(Objective(utility=utility), count=24, hardware=hardware)
        solution = solve(problem, load_model("structured", problem), "torch")
        objectives.append(solution.history[:, -1].mean().item())
    assert objectives[1] == pytest.approx(objectives[0], rel=0.03)


def test_on_a_loaded_line_too_and_in_either_order_of_the_states():
    Path("up.csv").write_text(plain(dict(enumerate(np.linspace(9, 11, 8)))))
    Path("down.csv").write_text(plain(dict(enumerate(np.linspace(11, 9, 8)))))
    objectives = []
    for hardware in (Varactor(bits=3), Table("up.csv"), Table("down.csv")):
        parts = {"hardware": hardware, "feed": LoadedFeed(), "precision": "single"}
        problem = problem_of(Objective(utility="rate"), count=100, **parts)
        solution = solve(problem, load_model("structured", problem), "torch")
        objectives.append(solution.history[:, -1].mean().item())
    assert objectives[1:] == pytest.approx([objectives[0]] * 2, rel=0.01)
