"""One cell with four states, as different programs write it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat

from unfolded_isac import InputError, Table
from unfolded_isac.io.touchstone import read_touchstone

F = np.linspace(9, 11, 201)
BAND = np.linspace(9.55e9, 10.45e9, 7)
STATES = (0.2, 0.4, 0.6, 0.8)
pytestmark = pytest.mark.filterwarnings("error")


def cell(f=F):
    return -0.1j * f / (np.array([10.6, 10.2, 9.8, 9.4])[:, None] ** 2 - f**2 + 0.25j * f)


def db(x):
    return 20 * np.log10(abs(x))


def deg(x):
    return np.angle(x, True)


def assert_read(path, expected=None, **settings):
    table = Table(str(path), **settings).fitted(10e9, BAND)
    found = table.weights_at(torch.tensor(BAND / 10e9)).T.conj().resolve_conj()
    np.testing.assert_allclose(found, cell(BAND / 1e9) if expected is None else expected, atol=4e-3)
    return table


def long_table(heading, row, weights=None, f=F):
    weights = cell(f) if weights is None else weights
    pairs = zip(STATES, weights, strict=True)
    rows = [row(c, x, 1 + s) for c, each in pairs for x, s in zip(f, each, strict=True)]
    Path("t.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    return "t.csv"


def cells(*columns):
    return lambda c, f, s: ",".join(map(str, (c, f, *(column(s) for column in columns))))


def touchstones(names, matrices, options="# GHz S RI R 50", comments=("",) * 4):
    Path("cell").mkdir(exist_ok=True)
    for name, matrix, comment in zip(names, matrices, comments, strict=False):
        values = np.ascontiguousarray(matrix.T.reshape(len(F), -1)).view(float)
        np.savetxt(f"cell/{name}", np.c_[F, values], header=comment + options, comments="")
    return "cell"


def two_ports(passed=None):
    return [
        np.array([[s, 1 + s], [1 + s, s]] if passed is None else [[s, passed]] * 2) for s in cell()
    ]


NAMES = [f"{volts}V.s2p" for volts in (0, 2.5, 5, 10)]
LONG = {
    "named ports": (
        "C [pF],Freq [GHz],dB(S(Port2,Port1)) [],ang_deg(S(Port2,Port1))",
        cells(db, deg),
    ),
    "modes": ('C,Freq [GHz],"dB(S(2:1,1:1)) []","ang_rad(S(2:1,1:1))"', cells(db, np.angle)),
    "a port's impedance": (
        "C,Frequency / GHz,S2(1),1(1) [Real],S2(1),1(1) [Imaginary],Ref.Imp. [Re],Ref.Imp. [Im]",
        lambda c, f, s: f"{c},{f},{s.real},{s.imag},{376 + f},0",
    ),
    "dB under magnitude": ("C,Frequency / GHz,S2,1 [Magnitude],S2,1 [Phase]", cells(db, deg)),
    "radians under phase": (
        "bias,freq_ghz,magnitude,phase",
        cells(lambda s: abs(s - 1), lambda s: np.angle(s - 1)),
    ),
    "an angle as the state": (
        "angle [deg],Freq [GHz],magnitude,phase [deg]",
        cells(lambda s: abs(s - 1), lambda s: deg(s - 1)),
    ),
    "a row of units": (
        "C,Frequency,S21 magnitude,S21 phase\npF,MHz,dB,rad",
        lambda c, f, s: f"{c},{1e3 * f},{db(s)},{np.angle(s)}",
    ),
    "units in cells": (
        "C;Frequency;S21 magnitude;S21 phase",
        lambda c, f, s: f"{c}pF;{1e3 * f:.0f} MHz;{db(s)} dB;{deg(s)}°",
    ),
    "thousands": (
        "n,C,Frequency,re(S21),im(S21)",
        lambda c, f, s: f'{c + 100 * f:.2f},{c},"{1e9 * f:,.0f}",{s.real},{s.imag}',
    ),
    "German thousands": (
        "C;Freq [MHz];re(S21);im(S21)",
        lambda c, f, s: f"{c};{1e3 * f:,.0f};{s.real};{s.imag}".translate({44: 46, 46: 44}),
    ),
}


@pytest.mark.parametrize("kind", LONG)
def test_long_tables(kind):
    assert_read(long_table(*LONG[kind]))


def test_the_account_names_the_entry_and_the_columns():
    account = assert_read(long_table(*LONG["dB under magnitude"])).account
    assert "S21 − 1, from the columns S2,1 [Magnitude] (in dB) and S2,1 [Phase] (in deg" in account


def test_a_phase_that_could_be_in_either_unit_needs_the_setting():
    weights = 0.4 * np.exp(1j * (np.arange(4)[:, None] + 0.1 * F - 2))
    path = long_table(*LONG["radians under phase"], weights)
    with pytest.raises(InputError, match=r"radians\. Set hardware\.phase_unit"):
        assert_read(path)
    expected = 0.4 * np.exp(1j * (np.arange(4)[:, None] + 1e-10 * BAND - 2))
    assert_read(path, expected, phase_unit="rad")


def test_too_few_frequencies_are_named():
    with pytest.warns(UserWarning, match="too coarse"):
        Table(long_table(*LONG["named ports"], f=F[::25])).fitted(10e9, BAND)


def test_a_gain_outside_the_band_plays_no_part():
    assert_read(long_table(*LONG["named ports"], np.where(F < 9.2, 0.1, cell())))


def test_hfss_writes_a_pair_of_columns_for_each_state():
    parts = {"dB(S(2,1)) []": db, "ang_deg(S(2,1)) [deg]": deg}
    headings = ["Freq [GHz]", *(f"{x} - C='{c}pF' w='1mm'" for x in parts for c in STATES)]
    columns = np.concatenate([F[None], *(part(1 + cell()) for part in parts.values())])
    np.savetxt(
        "t.csv", columns.T, delimiter=",", header='"' + '","'.join(headings) + '"', comments=""
    )
    assert assert_read("t.csv").labels(10e9) == ["0.2pF", "0.4pF", "0.6pF", "0.8pF"]


def test_cst_writes_a_block_for_each_state_and_part():
    with Path("t.txt").open("w") as file:
        for name, part in (("Magnitude in dB", db), ("Phase in Degrees", deg)):
            for c, s in zip(STATES, cell(), strict=True):
                header = f'Parameters = {{w=1; C={c}}}\n"Frequency / GHz"\t"S2,1 (1) [{name}]"\n---'
                np.savetxt(file, np.c_[F, part(1 + s)], delimiter="\t", header=header, comments="#")
    assert_read("t.txt")


def test_a_network_analyser_writes_a_csv_for_each_state():
    Path("cell").mkdir()
    for name, s in zip(NAMES, 1 + cell(), strict=True):
        header = "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)"
        rows = np.c_[1e9 * F, db(s), deg(s)]
        path = Path("cell", name).with_suffix(".csv")
        np.savetxt(path, rows, delimiter=",", header=header, footer="END", comments="")
    assert_read("cell")


def test_other_kinds_of_file_are_called_what_they_are():
    savemat("t.mat", {"S21": cell()})
    Path("t.xlsx").write_bytes(b"PK\x03\x04")
    for path, kind in (("t.mat", "MATLAB"), ("t.xlsx", "workbook")):
        with pytest.raises(InputError, match=kind):
            assert_read(path)


def test_a_calibration_file_is_no_state():
    touchstones(["thru.s2p"], two_ports())
    with pytest.warns(UserWarning, match=r"thru\.s2p"):
        assert_read(touchstones(NAMES, two_ports()))


def test_a_reflecting_cell_in_a_two_port_file_needs_its_entry():
    path = touchstones(NAMES, [np.array([[s, 0 * s], [0 * s, s]]) for s in cell()])
    with pytest.raises(InputError, match=r"hardware\.entry=S11"):
        assert_read(path)
    assert_read(path, entry="S11")


def test_states_come_from_hfss_variables_or_from_names_with_exponents():
    comments = [f"! Variables:\n!    $C = {c}pF\n!    w = 1mm\n!\n" for c in STATES]
    assert_read(touchstones([f"DV{n}.s2p" for n in (3, 1, 4, 2)], two_ports(), comments=comments))
    Path("cell").rename("other")
    assert_read(touchstones([f"c_1e-{n}.s2p" for n in (13, 12, 11, 10)], two_ports()))


@pytest.mark.parametrize(
    ("options", "factor", "power"),
    [
        ("# R 50 RI Y GHz", 1, 1),
        ("# Z RI", 1, -1),
        ("[Version] 2.0\n# GHz Y RI R 75\n[Number of Ports] 1\n[Network Data]", 1 / 75, 1),
        ("[Version] 2.0\n# Z RI\n[Number of Ports] 1\n[Reference]\n25\n[Network Data]", 25, -1),
    ],
)
def test_admittances_and_impedances(options, factor, power):
    matrices = [factor * ((1 - s) / (1 + s))[None, None] ** power for s in cell()]
    assert_read(touchstones([x.replace("s2p", "s1p") for x in NAMES], matrices, options))


def test_touchstones_orders_of_entries():
    Path("a.s2p").write_text("# S RI\n1 .1 0 .2 0 .3 0 .4 0\n! Noise\n0.5 1 1 1 1")
    Path("b.s3p").write_text("# S RI\n1 1 0 2 0 3 0\n4 0 5 0 6 0\n7 0 8 0 9 0")
    Path("c.ts").write_text(
        "[Version] 2.0\n# S RI\n[Number of Ports] 2\n[Matrix Format] Lower\n[Network Data]\n"
        "1 1 0\n2 0 3 0\n[End]"
    )
    expected = ([[0.1, 0.3], [0.2, 0.4]], np.arange(1, 10).reshape(3, 3), [[1, 2], [2, 3]])
    for name, matrix in zip(("a.s2p", "b.s3p", "c.ts"), expected, strict=True):
        np.testing.assert_allclose(read_touchstone(Path(name)).scattering, [matrix])
