"""Files as solvers, analysers and spreadsheets write them. The right values come from circuits."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cases import NO_PICTURES, assert_close, results_in
from tests.hardware.test_multiport import BAND, CHANNELS, WIRES, S, problem_of, written
from tests.hardware.test_table import hfss, weight
from unfolded_isac import Design, Diode, InputError, MultiportFeed, System, Table, score
from unfolded_isac.io.touchstone import read_touchstone

FARADS = (0.08e-12, 0.6e-12)
RIS = read_touchstone(WIRES / "ris.s21p")


@contextmanager
def silently():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def impedance(farads):
    turns = 2 * np.pi * BAND
    return 2 + 1j * (turns * 1.5e-9 - 1 / (turns * farads))


def sinr_on(problem):
    """Of one fixed design, whose elements take their two ends in turn."""
    states = (torch.arange(8).double() % 2).expand(len(problem), -1)
    precoder = torch.eye(2, 3, dtype=torch.cdouble).roll(1, 1).expand(len(problem), len(BAND), 2, 3)
    return score(problem, Design((states,), precoder)).sinr


def states_in(folder, scattering, header="# Hz S RI R 50", ports=1):
    Path(folder).mkdir()
    for number, farads in enumerate(FARADS):
        written(scattering(impedance(farads)), header, f"{folder}/d{number}.s{ports}p")
    return folder


def in_series(z):
    return np.stack([z, 100 + 0 * z, 100 + 0 * z, z], 1) / (z + 100)[:, None]


def in_shunt(z):
    return np.stack([-25 + 0 * z, z, z, -25 + 0 * z], 1) / (z + 25)[:, None]


def with_comments(path, comment, header):
    rows = Path(path).read_text().splitlines()[1:]
    Path(path).write_text("\n".join([header, *(f"{x}\n{comment(n)}" for n, x in enumerate(rows))]))
    return path


@pytest.mark.parametrize(("entry", "mounted"), [("series", in_series), ("shunt", in_shunt)])
def test_a_makers_two_port_is_the_diode_alone(entry, mounted):
    folder = states_in("maker", mounted, ports=2)
    with silently():
        problem = problem_of(hardware=Table(folder, entry=entry))
    assert_close(sinr_on(problem), sinr_on(problem_of()), 1e-9)
    with pytest.raises(InputError, match="series or shunt"):
        problem_of(hardware=Table(folder))
    with pytest.warns(UserWarning, match="series or shunt"):
        problem_of(hardware=Table(folder, entry="S11"))
    with pytest.raises(InputError, match=f"entry={entry} fits it better"):
        problem_of(hardware=Table(folder, entry={"series": "shunt", "shunt": "series"}[entry]))


def test_states_whose_reference_drifts_are_the_same_diodes():
    ohms = np.linspace(20, 26, len(BAND))
    for path in Path(states_in("modal", lambda z: (z - ohms) / (z + ohms))).iterdir():
        with_comments(path, lambda n: f"! Port Impedance {ohms[n]} 0", "# Hz S RI")
    with silently():
        assert_close(sinr_on(problem_of(hardware=Table("modal"))), sinr_on(problem_of()), 1e-9)


def test_reflections_without_a_reference_ask_for_one():
    rows = [
        f"{state},{f},{x.real},{x.imag}"
        for state, z in enumerate(map(impedance, FARADS))
        for f, x in zip(BAND, (z - 20) / (z + 20), strict=True)
    ]
    Path("d.csv").write_text("\n".join(["state,frequency_hz,real,imag", *rows]))
    with pytest.warns(UserWarning, match="taken for the ports' 50 ohm. Set its reference_ohm"):
        problem_of(hardware=Table("d.csv"))
    stated = problem_of(hardware=Table("d.csv", reference_ohm=20.0))
    assert_close(sinr_on(stated), sinr_on(problem_of()), 1e-9)


def test_an_antenna_without_a_reference_says_so():
    with pytest.warns(UserWarning, match="not renormalised"):
        problem_of(written(S, "!Data is not renormalized\n# Hz S RI"))


def test_port_impedances_may_be_a_matrix_and_override_the_option_line_aloud():
    def matrix(ohms):
        rows = [" ".join(f"{x} 0" for x in row) for row in ohms * np.eye(10)]
        return lambda _: "! Port Impedance" + "\n! ".join(rows)

    header = "! Port impedances are 50 ohm\n# Hz S RI R 50"
    with silently():
        assert (
            read_touchstone(Path(with_comments(written(S), matrix(50), header))).reference_ohm == 50
        ).all()
    with pytest.warns(UserWarning, match="states a reference of 50 ohm.*75 to 75"):
        assert (
            read_touchstone(Path(with_comments(written(S), matrix(75), header))).reference_ohm == 75
        ).all()


def test_minus_infinity_is_zero_only_in_decibels():
    Path("z.s1p").write_text("# GHz S DB R 50\n9 -inf 0\n11 -20 0")
    assert read_touchstone(Path("z.s1p")).scattering.ravel() == pytest.approx([0, 0.1])
    for text, cause in (
        ("RI\n9 -inf 0", "line 2"),
        ("DB\n9 0 -inf", "angle"),
        ("RI\n#DIV/0! 0 0", "line 2"),
    ):
        Path("z.s1p").write_text(f"# GHz S {text}\n11 0 0")
        with pytest.raises(InputError, match=cause):
            read_touchstone(Path("z.s1p"))


def test_receivers_need_not_be_excited_but_elements_must():
    def channels(matrix):
        path = written(matrix, name="r.s21p", band=RIS.frequencies_hz)
        feed = MultiportFeed(path, (1, 2), (3, 4, 5))
        return feed.channels(feed.system(System(bandwidth_hz=1.1e9))).gains

    rows_only = RIS.scattering * (np.arange(21) // 3 != 1)
    with pytest.raises(InputError, match="port 6 was not excited"):
        channels(rows_only)
    rows_only[:, :, 5] = RIS.scattering[:, :, 5]
    np.testing.assert_allclose(channels(rows_only), channels(RIS.scattering))


def test_a_weak_link_that_turns_between_samples_is_too_coarse():
    samples, matrix = np.linspace(9e9, 11e9, 20), np.zeros((20, 3, 3), complex)
    matrix[:, 0, 2] = matrix[:, 2, 0] = 0.5
    matrix[:, 1, 2] = matrix[:, 2, 1] = 1e-4 * np.exp(-2j * np.pi * samples * 3e-9)
    feed = MultiportFeed(written(matrix, name="far.s3p", band=samples), (1,), (2,))
    with pytest.warns(UserWarning, match="too coarse"):
        feed.channels(target=None)


def test_repair_makes_measured_data_passive_and_symmetric():
    noisy = 1.06 * S / np.linalg.norm(S, 2, (1, 2), True) + 0.02 * np.triu(np.ones(10), 1)
    with pytest.raises(InputError, match=r"feed\.repair=true"):
        problem_of(written(noisy))
    with pytest.warns(UserWarning, match="changed an S-parameter by up to 0.0"):
        matrix = MultiportFeed("a.s10p", (1, 2), repair=True)._sampled(BAND)[0]
    np.testing.assert_allclose(matrix, matrix.mT, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(matrix, 2, (1, 2)), 1)


def test_repair_scales_an_active_state_down():
    folder = states_in("active", lambda z: 1.1 * (z - 52) / (z + 48))
    with pytest.raises(InputError, match=r"hardware\.repair=true"):
        problem_of(hardware=Table(folder))
    with pytest.warns(UserWarning, match="by up to 9.1%"):
        problem = problem_of(hardware=Table(folder, repair=True))
    assert_close(problem.hardware.weights_at(problem.frequencies).abs(), torch.ones(()), 1e-9)


def test_channels_in_the_other_time_convention_are_pointed_out():
    with silently():
        problem_of(hardware=Diode())
    np.savez("turned.npz", **{**CHANNELS, "H": CHANNELS["H"].conj()})
    with pytest.warns(UserWarning, match="other time convention"):
        problem_of(channels="turned.npz")


def test_link_settings_apply_beside_receiver_ports_and_examples_are_found(command):
    ris = ("feed=multiport", "feed.path=examples/wires/ris.s21p", "feed.ports=[1,2]", NO_PICTURES)
    ris += ("feed.receiver_ports=[3,4,5]", "hardware=diode", "system.bandwidth_hz=1.1e9")
    ris += ("solvers=[mrt]", "backend=torch")
    command("evaluate", *ris, "channels.reflection=3", "output_dir=out")
    assert results_in("out")["config"]["channels"]["reflection"] == 3
    with pytest.raises(SystemExit, match=r"channels\.max_angle_deg does not apply"):
        command("evaluate", *ris, "channels.max_angle_deg=3")


def test_full_width_signs_are_read_as_the_usual_ones():
    Path("t.csv").write_text(hfss().replace("(", "（").replace(")", "）"), "utf-8")
    np.testing.assert_allclose(Table("t.csv").fitted(1e10, BAND).curves[0].weights, weight(9.3))


@pytest.mark.parametrize(
    "row",
    [
        ",10,-3,5",
        "#DIV/0!,10,-3,5",
        '"#DIV/0!","10","-3","5"',
        " #ЗНАЧ!,10,-3,5",
        "#DIV/0!," * 3 + "#DIV/0!",
    ],
)
@pytest.mark.parametrize("place", [1, 40])
def test_a_row_that_a_spreadsheet_spoilt_is_named(row, place):
    lines = hfss().splitlines()
    Path("t.csv").write_text("\n".join([*lines[:place], row, *lines[place:]]), "utf-8")
    with pytest.raises(InputError, match=f"line {place + 1}"):
        Table("t.csv").fitted(1e10, BAND)


def test_a_curve_of_capacitances_is_sent_to_the_diode():
    Path("cv.csv").write_text("V,C [pF]\n0,1.2\n5,0.3")
    with pytest.raises(InputError, match="hardware=diode"):
        Table("cv.csv").fitted(1e10, BAND)
