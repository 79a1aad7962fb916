"""A design goes back to its file, and simulators' scales, subcarriers and axes are read right."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from tests.cases import NO_PICTURES
from tests.channels.test_channel_file import PATH, SYSTEM, H, expected_gains, loaded
from tests.channels.test_sources import ARRAY, BY_POSITION, DEEPMIMO, SIONNA, preset
from tests.io.savers import random_channels
from unfolded_isac import InputError, System, load_channels
from unfolded_isac.channels import sionna_extra

IN_DBM = System(num_microstrips=2, elements_per_microstrip=3, power_dbm=10.0)


@pytest.mark.parametrize(
    ("stored", "own", "settings"),
    [
        (SIONNA, BY_POSITION, ["channels=sionna"]),
        (1e-4 * SIONNA, 1e-4 * BY_POSITION, ["channels=sionna", "system.power_dbm=10"]),
        (H, H, ["channels=file", "channels.causal=true", "channels.panel=[2,3]"]),
        (H, H.conj(), ["channels=file", "channels.convention=hHx", "channels.noise_power=3"]),
        (H, H, ["channels=file", "channels.causal=true", "hardware=varactor", "feed=loaded"]),
        (
            1e-5 * DEEPMIMO,
            1e-5 * H[:1],
            ["channels=deepmimo", "system.power_dbm=10", "channels.fft_size=512"],
        ),
    ],
    ids=["sionna", "dBm", "conjugated", "hHx", "loaded", "deepmimo"],
)
def test_the_files_own_channel_times_beams_gives_the_reported_sinr(command, stored, own, settings):
    np.save("h.npy", stored)
    output = ("output_dir=out", "export_mat=true", "export_csv=true", NO_PICTURES)
    command(
        "evaluate",
        *settings,
        "channels.path=h.npy",
        "solvers=[zf]",
        "backend=torch",
        *ARRAY,
        *output,
    )
    for design in (np.load("out/designs/zf.npz"), loadmat("out/designs/zf.mat")):
        heard = abs(own[:, :, :2] @ design["beams"]) ** 2
        wanted = np.einsum("rmkk->rmk", heard[..., -2:])
        sinr = wanted / (heard.sum(-1) - wanted + design["noise_power"])
        np.testing.assert_allclose(sinr, design["sinr"], rtol=1e-2, atol=1e-4)
    if "system.power_dbm=10" in settings:
        np.testing.assert_allclose((abs(design["beams"]) ** 2).sum((1, 2, 3)), 0.01, rtol=1e-4)
    rows = list(csv.DictReader(Path("out/designs/zf.csv").read_text().splitlines()))[:6]
    places = [0, 2, 4, 1, 3, 5] if "sionna" in settings[0] or "panel" in settings[-1] else range(6)
    assert [int(row["file_element"]) for row in rows] == list(places)
    assert np.load("out/problem.npz")["file_element"].tolist() == list(places)


def test_deepmimos_root_of_all_subcarriers_is_undone():
    np.savez("h.npz", H=1e-4 * DEEPMIMO / 512**0.5)
    with pytest.warns(UserWarning, match=r"the file's 5.*channels\.fft_size"):
        load_channels("h.npz", IN_DBM, **preset("deepmimo"))
    channels = load_channels("h.npz", IN_DBM, **preset("deepmimo", fft_size=512))
    np.testing.assert_allclose(channels.gains, 1e-4 * H[:1].conj())
    assert channels.system.subcarrier_spacing_hz == pytest.approx(1e9 / 512)


@pytest.mark.parametrize(
    "settings",
    [
        {"subcarrier_indices": "chosen"},
        {"subcarrier_indices": [0, 3, 48, 96, 97]},
        {"frequencies": "f"},
    ],
)
def test_subcarriers_with_gaps_have_their_frequencies_and_the_noise_of_one_step(settings):
    steps = np.array([0, 3, 48, 96, 97])
    arrays = {"H": H, "chosen": steps, "f": 10e9 + 1e5 * steps}
    channels = loaded(arrays, spacing_hz=1e5, **settings)
    np.testing.assert_allclose(channels.frequencies_hz, 10e9 + 1e5 * steps)
    assert channels.system.subcarrier_spacing_hz == pytest.approx(1e5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subcarrier_indices": [0, 1, 2, 3, 4]}, "needs their step"),
        ({"subcarrier_indices": [0, 1, 1, 3, 4], "spacing_hz": 1e5}, "a different number"),
        ({"fft_size": 64}, "DeepMIMO's"),
        ({"target_frame": "simulator"}, "a preset"),
    ],
)
def test_settings_that_cannot_apply_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        loaded({"H": H}, **settings)


def test_the_time_domain_is_never_taken_for_subcarriers_in_silence():
    paths = DEEPMIMO * 0.3 ** np.arange(5)
    with pytest.warns(UserWarning, match=r"channels\.delays"):
        loaded({"H": paths}, **preset("deepmimo"))
    with pytest.warns(UserWarning, match=r"channels\.delays"):
        loaded({"H": SIONNA * np.sinc(np.arange(5) - 1.01)}, **preset("sionna"))
    paths[1, ..., 3:] = 0
    with pytest.raises(InputError, match=r"channels\.delays"):
        loaded({"H": paths}, **preset("deepmimo"))


@pytest.mark.parametrize("saved", ["npy", "batch", "npz", "pt"])
def test_sionnas_pair_of_parts_is_read(saved):
    cfr, rows = (SIONNA, 4) if saved == "batch" else (SIONNA[0], 1)
    with PATH.open("wb") as stream:
        if saved == "pt":
            torch.save((torch.tensor(cfr.real), torch.tensor(cfr.imag)), stream)
        elif saved == "npz":
            np.savez(stream, cfr.real, cfr.imag)
        else:
            np.save(stream, np.stack([cfr.real, cfr.imag], int(saved == "batch")))
    gains = load_channels(PATH, SYSTEM, **preset("sionna")).gains
    np.testing.assert_allclose(gains, expected_gains(H[:rows]))


@pytest.mark.parametrize("panel", [(2, 3), (3, 2)])
@pytest.mark.parametrize("simulator", ["deepmimo", "quadriga", "sionna"])
def test_a_target_in_the_simulators_frame_is_where_its_user_is(simulator, panel):
    second, first = np.divmod(np.arange(6), panel[0])
    y, z = {"deepmimo": (first, second), "quadriga": (second, first), "sionna": (second, -first)}[
        simulator
    ]
    user = np.exp(1j * np.pi * (0.48 * y - 0.36 * z))
    settings = {"simulator": simulator, "panel": panel, "axes": ["receiver", "element"]}
    place = {"target_position_m": [40, 24, -18], "target_frame": "simulator"}
    gains = loaded({"H": np.stack([user, random_channels(6)])}, **settings, **place).gains[0, 0]
    assert abs(np.vdot(gains[0], gains[2])) > 0.999 * np.prod(np.linalg.norm(gains[::2], axis=1))


@pytest.mark.parametrize("form", [np.array, torch.tensor, lambda x: {"H": torch.tensor(x)}])
@pytest.mark.parametrize(("name", "stored"), [("sionna", SIONNA), ("deepmimo", DEEPMIMO)])
def test_arrays_in_memory_give_the_channels_of_their_file(form, name, stored):
    np.save("h.npy", stored)
    expected = load_channels("h.npy", SYSTEM, **preset(name)).gains
    np.testing.assert_array_equal(load_channels("h.npy", SYSTEM, name).gains, expected)
    np.testing.assert_array_equal(load_channels(form(stored), SYSTEM, name).gains, expected)


def test_sionnas_impulse_response_in_memory_gives_sionnas_own_frequency_response():
    channel = sionna_extra.module("phy.channel")
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(2, 3, 1, 1, 6, 4, 1, dtype=torch.cfloat, generator=generator)
    tau = 1e-7 * torch.rand(2, 3, 1, 4, generator=generator)
    h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(8, 1e6), a, tau)
    system = System(num_microstrips=2, elements_per_microstrip=3, num_subcarriers=8, power_dbm=0.0)
    found, expected = (
        load_channels(x, system, "sionna", spacing_hz=1e6).gains
        for x in ((a.requires_grad_(), tau), h)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(InputError, match=r"need 8 MHz, but system\.bandwidth_hz is 5 MHz"):
        load_channels((a, tau), replace(system, bandwidth_hz=5e6), "sionna", spacing_hz=1e6)


@pytest.mark.parametrize(
    ("given", "name", "message"),
    [
        (SIONNA, "siona", "preset"),
        (None, "file", "a file or numeric arrays"),
        (np.full_like(SIONNA, np.nan), "sionna", "the array.*NaN"),
    ],
)
def test_bad_arrays_in_memory_are_named(given, name, message):
    with pytest.raises(InputError, match=message):
        load_channels(given, SYSTEM, name)
