"""Channels of users with several antennas: drawn, read from files, and written again."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat

import unfolded_isac as isac
from examples.my_models import Correlated
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, results_in
from unfolded_isac.channels import sionna_extra

TWO = isac.System(**SMALL, user_antennas=2, bandwidth_hz=4e8)
LINE = isac.System(num_microstrips=1, elements_per_microstrip=6)
H = np.random.default_rng(0).normal(size=(4, 5, 3, 2, 6, 2)) @ [1, 1j]
"""[realisation, subcarrier, receiver, antenna, element]"""


def as_read(channels):
    return channels.gains.conj() / channels.origin.scale


def rows_of(values):
    """Both antennas of two users, and the first of the target."""
    return values.reshape(len(values), 5, 6, 6)[:, :, :5]


def test_a_user_in_the_near_field_is_a_row_of_receivers_half_a_wavelength_apart():
    centres = np.array([[0.1, 0.2, 0.5], [-0.3, 0.0, 0.9]])
    step = np.array([0, 299_792_458 / 10e9 / 4, 0])
    each = [tuple(x + sign * step) for x in centres for sign in (-1, 1)]
    found, expected = (
        isac.make_channels(system, count=1, model=isac.NearField(user_positions_m=places))
        for system, places in (
            (TWO, tuple(map(tuple, centres))),
            (replace(TWO, num_users=4, user_antennas=1), tuple(each)),
        )
    )
    np.testing.assert_allclose(found.gains[:, :, :4], expected.gains[:, :, :4])
    np.testing.assert_allclose(found.positions_m[0, :2], centres)


@pytest.mark.parametrize(
    ("model", "low", "high"),
    [
        (isac.Rayleigh(), 0, 0.35),
        (Correlated(), 0, 0.55),
        (isac.Rician(rician_db=20.0), 0.95, 1),
        (isac.Multipath(rician_db=-100.0, scatterers=1), 0.999, 1.001),
        (isac.Umi(line_of_sight=True), 0.6, 0.999),
        (isac.Cdl(profile="D"), 0.6, 0.999),
    ],
)
def test_a_users_antennas_are_as_alike_as_the_model_says(model, low, high):
    gains = isac.make_channels(TWO, count=8, model=model).gains[:, :, :4]
    gains = gains / np.linalg.norm(gains, axis=-1, keepdims=True)
    likeness = abs((gains[:, :, ::2].conj() * gains[:, :, 1::2]).sum(-1))
    assert low < likeness.mean() < high


@pytest.mark.parametrize(
    ("preset", "stored", "settings"),
    [
        ("file", H, {"axes": ["realisation", "subcarrier", "receiver", "antenna", "element"]}),
        ("sionna", H.transpose(0, 2, 3, 4, 1)[:, :, :, None, :, None], {}),
        ("deepmimo", H.transpose(0, 2, 3, 4, 1), {}),
        ("quadriga", H.transpose(2, 3, 4, 1, 0), {}),
    ],
)
def test_each_layout_gives_its_antennas(preset, stored, settings):
    channels = isac.load_channels(stored, replace(LINE, streams_per_user=2), preset, **settings)
    assert (channels.system.num_users, channels.system.user_antennas) == (2, 2)
    np.testing.assert_allclose(as_read(channels), rows_of(H))
    with pytest.raises(isac.InputError, match="user_antennas is 4, but its users have 2"):
        isac.load_channels(stored, replace(LINE, user_antennas=4), preset, **settings)
    with pytest.raises(isac.InputError, match=r"streams_per_user is 3.*user_antennas is 2"):
        isac.load_channels(stored, replace(LINE, streams_per_user=3), preset, **settings)


def test_a_file_of_single_antennas_is_not_taken_for_one_of_several():
    with pytest.raises(isac.InputError, match=r"user_antennas is 2.*axis antenna"):
        isac.load_channels(rows_of(H), replace(LINE, user_antennas=2))


@pytest.mark.parametrize(("preset", "order"), [("quadriga", (2, 3, 1, 0)), ("deepmimo", (2, 3, 1))])
def test_a_cell_for_each_user_has_its_antennas(preset, order):
    values, cells = H if preset == "quadriga" else H[:1], np.empty(3, object)
    for user in range(3):
        cells[user] = values[:, :, user].transpose(2, 3, 1, 0)[..., *[0] * (4 - len(order))]
    savemat("h.mat", {"H": cells})
    np.testing.assert_allclose(as_read(isac.load_channels("h.mat", LINE, preset)), rows_of(values))


def test_two_targets_in_another_array_are_not_taken_for_two_antennas():
    axes = ["realisation", "subcarrier", "receiver", "antenna", "element"]
    arrays = {"H": H, "T": H[:, :, :2, 0]}
    channels = isac.load_channels(arrays, LINE, axes=axes, variable="H", target_variable="T")
    assert (channels.system.num_users, channels.system.num_targets) == (3, 2)
    np.testing.assert_allclose(as_read(channels)[:, :, 6:], arrays["T"])


def test_a_pool_draws_whole_users():
    stored, system = H[0].transpose(1, 2, 3, 0), replace(LINE, num_users=2)
    for found in as_read(isac.load_channels(stored, system, "deepmimo", pool=True, count=4)):
        for user in (found[:, :2], found[:, 2:4]):
            assert any(np.allclose(user, H[0, :, x]) for x in range(3))


def test_the_antennas_of_an_impulse_response_share_their_delays():
    channel, generator = sionna_extra.module("phy.channel"), torch.Generator().manual_seed(0)
    a = torch.randn(2, 2, 2, 1, 6, 4, 1, dtype=torch.cfloat, generator=generator)
    tau = 1e-7 * torch.rand(2, 2, 1, 4, generator=generator)
    h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(11, 1e6), a, tau)
    found, expected = (isac.load_channels(x, LINE, "sionna", spacing_hz=1e6) for x in ((a, tau), h))
    np.testing.assert_allclose(found.gains, expected.gains, atol=1e-4)


def test_an_evaluations_files_give_its_sinr_and_read_back(command):
    sizes = (*SMALL_SYSTEM, "system.user_antennas=3", "system.streams_per_user=2")
    shared = ("backend=torch", "solvers=[gauss_newton]", "objective.utility=rate")
    command("evaluate", *sizes, *shared, "channels=multipath", "channels.count=2",
            "export_csv=true", "throughput=true", "output_dir=out")  # fmt: skip
    problem, design = np.load("out/problem.npz"), np.load("out/designs/gauss_newton.npz")
    assert problem["user_channels"].shape == (2, 3, 2, 3, 12) and problem["streams_per_user"] == 2
    sent = (problem["waveguide"] * design["element_weights"])[..., None]
    heard = problem["user_channels"][:, :, 1].conj() @ (sent * design["precoder"].repeat(4, 2))
    others, own = heard[..., :-1], heard[..., -1:]
    filtered = np.linalg.solve(np.eye(3) + others @ others.conj().swapaxes(2, 3), own)
    np.testing.assert_allclose(
        (own.conj() * filtered).real.sum((2, 3)), design["sinr"][..., 3], 1e-3, 1e-5
    )
    with Path("out/designs/gauss_newton.feeds.csv").open() as table:
        assert "user 1 stream 1" in {x["beam"] for x in csv.DictReader(table)}

    again = ("channels=file", "channels.path=out/problem.npz", "backend=torch", NO_PICTURES)
    for number, name in enumerate(("npz", "csv")):
        stored = ["solvers=[stored]", f"solvers.stored.path=out/designs/gauss_newton.{name}"]
        stored += ["solvers.stored.feeds=out/designs/gauss_newton.feeds.csv"] * (name == "csv")
        command("evaluate", *again, *stored, f"output_dir={number}")
        assert results_in(str(number))["solvers"]["stored"]["objective"] == pytest.approx(
            results_in("out")["solvers"]["gauss_newton"]["objective"], rel=1e-3
        )


@pytest.mark.parametrize("model", ["structured", "estimator"])
def test_other_kinds_of_training_take_several_antennas(command, short_retries, monkeypatch, model):
    monkeypatch.setattr("unfolded_isac.training.trials.TRIALS", 2)
    sizes = (*SMALL_SYSTEM, "system.user_antennas=2", "system.streams_per_user=2")
    own = "model.num_layers=4" if model == "structured" else "pilots.slots=2"
    command("train", *sizes, f"model={model}", own, "training.updates=2", "channels.count=8",
            "backend=torch", "output_dir=run")  # fmt: skip
    command("evaluate", "checkpoint=run/best.pt", "solvers=[structured]", "channels.count=2",
            "backend=torch", NO_PICTURES, "output_dir=out")  # fmt: skip
    assert np.load("out/designs/structured.npz")["sinr"].shape == (2, 3, 4)
