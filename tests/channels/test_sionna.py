"""3GPP's channels and 5G's throughput, against Sionna itself."""

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, results_in
from unfolded_isac.channels import sionna_extra, tr38901
from unfolded_isac.channels.throughput import throughput_bps

BAND = {"carrier_hz": 28e9, "bandwidth_hz": 100e6}
SYSTEM = isac.System(**SMALL, **BAND)
ON_THE_COMMAND_LINE = (*SMALL_SYSTEM, "system.bandwidth_hz=100e6", "backend=torch")
NARROW = isac.System(num_subcarriers=48, bandwidth_hz=48 * 120e3, subband_size=12)


def users(model, system=SYSTEM, **settings):
    return isac.make_channels(system, model=model, **settings).gains[:, :, : system.num_users]


@pytest.fixture
def link():
    sionna_extra.module("phy").config.seed = 0
    from examples import sionna_link

    return sionna_link


@pytest.mark.parametrize("model", [isac.Umi(), isac.Uma(), isac.Cdl()])
def test_seeds_and_splits_fix_the_channels_and_leave_the_callers_numbers_alone(model):
    torch.manual_seed(3)
    state, first = torch.get_rng_state(), users(model, count=3)
    assert torch.get_rng_state().equal(state)
    tr38901._paths.cache_clear()
    sionna_extra.module("phy").config.seed = 5
    np.testing.assert_array_equal(users(model, count=2), first[:2])
    for others in ({"seed": 1}, {"split": "train"}):
        assert not np.isclose(users(model, count=3, **others), first).any()


def test_a_finer_grid_meets_the_same_channels():
    fine = isac.System(**{**SMALL, "num_subcarriers": 9}, **BAND)
    np.testing.assert_allclose(fine.frequencies_hz()[1::3], SYSTEM.frequencies_hz())
    coarse, middles = users(isac.Umi(), count=2), users(isac.Umi(), fine, count=2)[:, 1::3]
    np.testing.assert_allclose(middles, coarse, atol=1e-5 * abs(coarse).max())


def test_the_microstrips_are_the_rows_of_the_panel():
    """The line of sight of CDL-D is 8.5° below the horizon, at any azimuth."""
    gains = users(isac.Cdl(profile="D", delay_spread_s=1e-9), count=12).reshape(12, 3, 2, 3, 4)
    along = np.angle((gains[..., 1:] * gains[..., :-1].conj()).sum((1, 3, 4)))
    across = np.angle((gains[..., 1:, :] * gains[..., :-1, :].conj()).sum((1, 3, 4)))
    np.testing.assert_allclose(abs(across).mean(), np.pi * np.sin(np.radians(8.5)), rtol=0.15)
    assert along.std() > 5 * across.std()


def test_a_link_budget_brings_the_path_loss():
    system = isac.System(**SMALL, **BAND, power_dbm=30.0)
    outdoors, indoors = (
        20 * np.log10(abs(users(x, system, count=8))).mean()
        for x in (isac.Umi(line_of_sight=True), isac.Umi(indoor_share=1.0))
    )
    assert -115 < outdoors < -85 and indoors < outdoors - 20


def test_the_sinr_of_symbols_sent_through_sionna_is_ours(link):
    h = link.urban_channels(2, 24)
    scores = link.designed(h, 30.0, 12)
    symbols = link.phy.utils.complex_normal([2, link.USERS, 6000, 24])
    errors = (link.received(h, scores, symbols) - symbols).abs().square().mean(2)
    off_db = -10 * (errors.mT * scores.sinr).log10()
    assert off_db.abs().max() < 0.25 and off_db.mean().abs() < 0.02


def test_coded_blocks_arrive_at_a_high_power_only(link):
    h = link.urban_channels(1, 528)
    assert [link.block_error_rate(h, link.designed(h, x, 12)) for x in (25, 50)] == [1, 0]


def test_the_throughput_rises_with_the_sinr_and_stays_below_shannon():
    ratios = torch.tensor([0.01, 1, 10, 100, 1e4]).double()
    found = throughput_bps(ratios[:, None, None].expand(-1, 48, 1), NARROW)[:, 0]
    efficiency = found / NARROW.bandwidth_hz
    assert efficiency[0] == 0 and (efficiency.diff() > 0).all()
    assert (efficiency[1:4] / ratios[1:4].add(1).log2() > 0.5).all()
    assert (efficiency < ratios.add(1).log2()).all()
    assert 0.9 <= efficiency[-1] / (8 * 948 / 1024) <= 1  # The last row of TS 38.214's table.


def test_a_user_is_served_on_its_best_subbands():
    sinr = torch.full((2, 48, 1), 1e4).double()
    sinr[1, 12:] = 1e-3
    everywhere, on_a_quarter = throughput_bps(sinr, NARROW)[:, 0].tolist()
    assert on_a_quarter == pytest.approx(everywhere / 4, rel=0.02)


def test_the_whole_link_runs_and_reports_its_throughput(command):
    smaller = ("channels.count=2", "solvers=[gauss_newton,zf]", "backend=torch", *SMALL_SYSTEM[:3])
    smaller += ("throughput=true",)
    printed = command("evaluate", "experiment=nr_400mhz", *smaller, NO_PICTURES, "output_dir=out")
    found = results_in("out")["solvers"]["gauss_newton"]
    assert np.diff(np.load("out/problem.npz")["frequencies_hz"]) == pytest.approx(120e3)
    assert 0.4 < found["throughput_bps"] / found["sum_rate_bps"] < 1 and "Throughput" in printed


@pytest.mark.parametrize("choice", ["channels=uma", "experiment=nr_400mhz"])
def test_a_network_trains_on_3gpp_channels(command, choice):
    small = ("training.updates=2", "training.batch_size=2", "channels.count=2")
    grid = ("system.subband_size=2", "model.num_layers=2")
    command("train", choice, *ON_THE_COMMAND_LINE, *small, *grid, "output_dir=run")
    command("evaluate", "checkpoint=run/best.pt", "channels.count=2", "solvers=[unfolded]",
            "backend=torch", NO_PICTURES, "output_dir=out")  # fmt: skip
    assert results_in("out")["config"]["channels"]["kind"] in ("uma", "umi")


@pytest.mark.parametrize("setting", ["channels=umi", "channels=cdl", "throughput=true"])
def test_without_the_extra_one_line_says_how_to_install_it(command, monkeypatch, setting):
    monkeypatch.setattr(sionna_extra, "find_spec", lambda _: None)
    with pytest.raises(SystemExit, match=rf"^.*{setting} needs Sionna.*pip install.*sionna[^\n]*$"):
        command("evaluate", setting, *ON_THE_COMMAND_LINE, "output_dir=out")


def test_what_the_models_do_not_cover_is_named():
    with pytest.warns(UserWarning, match="valid for bands of up to 1000 MHz"):
        users(isac.Cdl(), isac.System(**SMALL, bandwidth_hz=2e9), count=1)
    for message, (model, settings) in {
        "channels.profile": (isac.Cdl(profile="F"), {}),
        "power_dbm does not apply to channels=cdl": (isac.Cdl(), {"power_dbm": 10.0}),
        "channels.indoor_share": (isac.Umi(indoor_share=2.0), {}),
        "system.carrier_hz.*channels=umi": (isac.Umi(), {"carrier_hz": 3e11}),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            users(model, isac.System(**SMALL, **settings), count=1)
