import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import unfolded_isac as isac
from tests.cases import ROOT, results_in
from tests.hardware import dipoles
from unfolded_isac.channels import sphere
from unfolded_isac.hardware.patterns import checks

WIRES = ROOT / "examples/wires"
WATTS = np.outer(np.linspace(0.5, 2, 12), np.linspace(0.7, 1, 5))
SYSTEM = isac.System(num_users=2, num_subcarriers=3, power_dbm=10)


def channels_of(patterns, names=False, system=SYSTEM, model=None, **settings):
    feed = isac.MultiportFeed(dipoles.network(names), (1, 2), patterns=patterns, **settings)
    return feed.channels(system, count=3, model=model)


def assert_exact(channels):
    for gains, places in zip(channels.gains, channels.positions_m, strict=True):
        expected = dipoles.channel(channels.frequencies_hz, places)
        assert abs(gains.conj() - expected).max() < 2e-3 * abs(expected).max()


def saved(**arrays):
    np.savez("p.npz", **arrays)
    return "p.npz"


def by_elevation(name, angles):
    values = dipoles.fields(1.0, 90 - angles)
    fields = {"e_theta": values[..., 0], "e_phi": values[..., 1], name: angles}
    return saved(**fields, phi=dipoles.PHIS, frequencies_hz=dipoles.BAND)


def with_port_scaled(factor):
    factors = np.where(np.arange(12) == 6, factor, 1)[:, None, None, None, None]
    return saved(**dipoles.arrays(lambda x: x * factors))


def from_matlab():
    values = dipoles.fields(2.0).transpose(2, 3, 1, 0, 4)
    angles = {"theta": np.radians(dipoles.THETAS), "phi": np.radians(dipoles.PHIS)}
    fields = {"Etheta": values[..., 0], "Ephi": values[..., 1], "freq": dipoles.BAND}
    savemat("p.mat", {**fields, **angles, "power_w": 2.0, "positions_m": dipoles.PLACES.T})
    return "p.mat"


@pytest.mark.parametrize(
    "write",
    [
        dipoles.hfss,
        lambda: dipoles.hfss() + "/eep.txt",
        lambda: dipoles.hfss(watts=0.01, as_json=True),
        lambda: dipoles.hfss(thetas=np.arange(-180, 181, 10), phis=np.arange(0, 181, 10)),
        lambda: dipoles.hfss(phis=np.arange(-180, 171, 10), change=lambda x: x.replace(".", ",")),
        dipoles.cst,
        lambda: dipoles.cst(by_frequency=True, powers=False),
        lambda: saved(**dipoles.arrays()),
        from_matlab,
        lambda: dipoles.hfss(WATTS, as_json=True),
        lambda: dipoles.hfss_xml(WATTS, "."),
        lambda: dipoles.hfss_xml(0.01, "Array/element_pattern"),
        lambda: dipoles.hfss_xml(0.01, "a") + "/a.xml",
        lambda: dipoles.in_millimetres("X Y Z", "mm"),
        lambda: dipoles.in_millimetres("X (mm) Y (mm) Z (mm)", ""),
        lambda: saved(**dipoles.arrays(positions_mm=1e3 * dipoles.PLACES)),
        lambda: saved(**dipoles.arrays(lambda _: dipoles.fields(WATTS), power_w=WATTS)),
        lambda: by_elevation("elevation", np.arange(-90, 91, 10)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_format_gives_the_exact_near_field(write):
    assert_exact(channels_of(write()))


def test_ports_are_matched_by_name_and_a_doubtful_order_is_named():
    path = dipoles.hfss(order=sorted(range(12), key=lambda n: str(n + 1)))
    assert_exact(channels_of(path, names=True))
    with pytest.warns(match="rising order"), pytest.warns(match="Check the order of the ports"):
        channels_of(path)


def test_a_wrong_export_power_is_named_with_the_right_one():
    path = dipoles.hfss(watts=0.01)
    with pytest.warns(UserWarning, match=r"feed\.pattern_power_w=0\.0075\."):
        channels_of(path)
    assert_exact(channels_of(path, pattern_power_w=0.01))
    with pytest.raises(isac.InputError, match=r"radiate 150% .*pattern_power_w=0\.0075"):
        channels_of(path, pattern_power_w=0.005)


def test_no_advice_leads_to_a_refusal_of_that_advice():
    path = saved(**dipoles.arrays(power_w=0.1))
    with pytest.raises(isac.InputError, match="radiate 750%") as refusal:
        channels_of(path)
    assert "pattern_power_w" not in str(refusal.value)


def test_one_weak_port_among_good_ones_is_named():
    with pytest.warns(UserWarning, match=r"port 7 .* radiates 19%"):
        channels_of(with_port_scaled(0.5))


def test_port_numbers_with_gaps_follow_the_comments_of_cst():
    numbers = [2, 1, *range(11, 21)]
    comments = "".join(
        f'! Touchstone port {n} = CST MWS port {x} ("")\n' for n, x in enumerate(numbers, 1)
    )
    path = dipoles.cst(numbers=numbers)
    feed = isac.MultiportFeed(dipoles.network(comments=comments), (1, 2), patterns=path)
    with warnings.catch_warnings(action="error"):
        assert_exact(feed.channels(SYSTEM, count=3))
    with pytest.warns(match="have gaps"):
        channels_of(path)


@pytest.mark.filterwarnings("error")
def test_cst_counts_what_leaves_by_other_ports_as_not_accepted():
    scattering = np.array([[[0.1, 0.6], [0.6, 0.1]]])
    checks.check_accepted(np.full((1, 2), 1 - 0.01 - 0.36), scattering)
    with pytest.warns(UserWarning, match="accepts another power"):
        checks.check_accepted(np.full((1, 2), 1 - 0.01), scattering)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("samples", [slice(2, 3), slice(None)], ids=["one", "few"])
def test_a_narrow_band_needs_only_the_sample_that_it_lies_on(samples):
    signs = np.array([3, 0.1, 1, 3, 0.1])[:, None, None, None]  # No line joins these.
    arrays = dipoles.arrays(lambda x: (x * signs)[:, samples], frequencies_hz=dipoles.BAND[samples])
    assert_exact(channels_of(saved(**arrays), system=replace(SYSTEM, bandwidth_hz=1e5)))
    with pytest.raises(isac.InputError, match=r"num_subcarriers=1|frequencies are too coarse"):
        channels_of("p.npz")


def without(path, pattern):
    next(Path(path).glob(pattern)).unlink()
    return path


def rough(values):
    return values * np.exp(2j * np.random.default_rng(0).normal(size=values.shape[2:]))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: without(dipoles.cst(), "*[[]7[]]*"), "port 7 has no pattern"),
        (lambda: without(dipoles.hfss(), "e_3.ffd"), r"cell4:1 has no pattern: e_3\.ffd"),
        (lambda: dipoles.hfss(order=range(11)), "lists 11 patterns"),
        (lambda: dipoles.hfss(change=lambda x: x[:-2000]), r"e_0\.ffd: it (is cut short|needs)"),
        (lambda: dipoles.hfss(change=lambda x: x + "1 2 3 4\n"), "more rows than its head"),
        (
            lambda: dipoles.hfss(change=lambda x: x.replace("180 19", "180 180001")),
            "a port may have",
        ),
        (lambda: dipoles.hfss(phis=np.arange(0, 91, 10)), "round the whole circle"),
        (lambda: saved(**dipoles.arrays(rough)), "grid of angles is too coarse"),
        (lambda: saved(**dipoles.arrays(frequencies_hz=dipoles.BAND + 4e8)), "covers 9.9 to 10.9"),
        (lambda: saved(**dipoles.arrays(lambda x: x[:11])), "does not fit"),
        (lambda: saved(e_theta=np.ones(3)), "it has no e_phi"),
        (lambda: by_elevation("theta", np.arange(-90, 91, 10)), "If θ is an elevation"),
        (lambda: by_elevation("theta", np.arange(0, 91, 10)), "If θ is an elevation"),
        (lambda: dipoles.in_millimetres("X Y Z", ""), "in millimetres"),
        (lambda: saved(**dipoles.arrays(positions_m=1e3 * dipoles.PLACES)), "in millimetres"),
        (lambda: with_port_scaled(2), r"port 7 \(p.npz\) radiates 300% .* most ports 75%"),
    ],
)
def test_faulty_patterns_are_refused_by_name(write, message):
    with pytest.raises(isac.InputError, match=rf"feed\.patterns .*{message}"):
        channels_of(write())


def test_a_half_space_and_a_crossed_polarisation_are_named():
    path = dipoles.hfss(thetas=np.arange(0, 61, 10))
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(isac.InputError, match="end at 60°"),
    ):
        channels_of(path, model=isac.NearField(max_angle_deg=85))
    with pytest.warns(UserWarning, match="Did you mean x"):
        channels_of(dipoles.cst(), model=isac.NearField(polarisation="y"))


def test_patterns_are_read_once_and_again_after_an_edit(monkeypatch):
    path = dipoles.cst()
    first = channels_of(path)
    with monkeypatch.context() as patch:
        patch.setattr("unfolded_isac.io.pattern_files.ports.read_text", None)
        patch.setattr("unfolded_isac.hardware.patterns.reader._IN_MEMORY", 0)
        np.testing.assert_array_equal(channels_of(path).gains, first.gains)
    files = sorted(Path(path).iterdir())
    shutil.copy(files[0], files[-1])
    with (
        pytest.raises(isac.InputError, match="do not fit"),
        warnings.catch_warnings(action="ignore"),
    ):
        channels_of(path)


def test_a_circular_wave_towards_z_turns_clockwise_if_it_is_right_handed():
    field = sphere.polarisation("rhcp", np.array([0.0, 0.0, 1.0]))
    now, later = field.real, (1j * field).real
    assert np.cross(now, later)[2] == pytest.approx(0.5)


def test_a_design_at_its_voltages_gives_the_fields_and_the_gain_that_nec2c_finds():
    feed = isac.MultiportFeed(str(WIRES / "array.s10p"), (1, 2), patterns=str(WIRES / "patterns"))
    system = isac.System(num_users=2, bandwidth_hz=1.1e9, power_dbm=-5)
    channels = feed.channels(system, count=1, model=isac.NearField((3, 4), polarisation="y"))
    problem = isac.make_problem(
        channels, hardware=isac.Diode(curve=str(WIRES / "diode.csv")), feed=feed
    )
    check, design = (
        np.load(WIRES / "pattern_check.npz"),
        isac.load_design(WIRES / "pattern_check.npz", problem),
    )
    scores = isac.score(problem, design)
    beams = scores.beams[0].numpy()
    fields = (check["near"] * sphere.polarisation("y", check["positions_m"])).sum(-1).swapaxes(1, 2)
    to_power = dipoles.LIGHT / channels.frequencies_hz[:, None, None] / np.sqrt(8 * np.pi * 376.73)
    expected = to_power * fields @ beams[:, :2]
    found = channels.gains[0].conj() @ beams
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)

    fed = beams[5, :2, -1] / np.linalg.norm(beams[5, :2, -1])
    gains = 2 * np.pi / 376.73 * (abs(np.tensordot(fed, check["far"][1], 1)) ** 2).sum(-1)
    waves, patterns = beams[5:6, :, -1] / np.linalg.norm(beams[5, :2, -1]), problem.feed.embedded
    directions = patterns.grid.directions.swapaxes(0, 1).reshape(-1, 3)
    np.testing.assert_allclose(
        patterns.gain(waves, directions, 5)[0], gains[:360], atol=0.03 * gains.max()
    )
    assert 0.98 < patterns.peak(waves, 5)[0].item() / gains.max() < 1.08


def test_a_multiport_with_patterns_trains_with_multipath_and_draws_its_beam(command):
    antenna = (
        "feed=multiport",
        f"feed.path='{WIRES}/array.s10p'",
        "feed.ports=[1,2]",
        "hardware=diode",
    )
    antenna += (
        f"feed.patterns='{WIRES}/patterns'",
        "channels=multipath",
        "channels.polarisation=y",
    )
    quick = ("training.updates=1", "model.num_layers=1", "training.batch_size=2", "backend=torch")
    command("train", *antenna, *quick, "radar.num_clutter=1", "output_dir=run")
    chosen = ("checkpoint=run", "solvers=[]", "channels.count=2", "backend=torch", "output_dir=out")
    assert "Port 10: exportelement_10.ffd" in command("evaluate", *chosen)
    assert 0 < results_in("out")["solvers"]["unfolded"]["peak_gain_dbi"] < 15
    assert Path("out/pattern.png").exists()
    again = (
        "channels=file",
        "channels.path=out/problem.npz",
        "solvers=[run/best.pt]",
        "backend=torch",
    )
    command("evaluate", *again, "pictures.enabled=false", "output_dir=again")
    first, second = (next(iter(results_in(x)["solvers"].values())) for x in ("out", "again"))
    assert second["objective"] == pytest.approx(first["objective"], 1e-3)
