"""Each kind of file that a simulator writes, against the numbers that went into it."""

import h5py
import numpy as np
import pytest
import torch

from tests.cases import NO_PICTURES, results_in
from tests.channels.test_channel_file import PATH, SYSTEM, H, expected_gains, loaded
from tests.io.savers import SAVERS, random_channels
from unfolded_isac import InputError, Objective, load_channels, make_channels, make_problem
from unfolded_isac.config.packaged import option_values
from unfolded_isac.hardware.feeds.microstrip import Substrate, waveguide_response

BY_POSITION = H.reshape(4, 5, 3, 2, 3).swapaxes(3, 4).reshape(H.shape)
SIONNA = BY_POSITION.transpose(0, 2, 3, 1)[:, :, None, None, :, None]
DEEPMIMO = H[0].transpose(1, 2, 0)[:, None]
ARRAY = ("system.num_microstrips=2", "system.elements_per_microstrip=3")


def preset(name, **changes):
    options = option_values("channels", name).items()
    return {x: y for x, y in options if x not in ("kind", "path", "count")} | changes


@pytest.mark.parametrize(
    ("name", "stored", "rows", "first_offset"),
    [
        ("sionna", SIONNA, 4, -2),
        ("sionna", BY_POSITION.transpose(2, 3, 0, 1)[:, None, None], 4, -2),
        ("deepmimo", DEEPMIMO, 1, 0),
        ("quadriga", H.transpose(2, 3, 1, 0), 4, 0),
    ],
)
def test_presets(name, stored, rows, first_offset):
    channels = loaded({"H": stored}, "npy", **preset(name))
    np.testing.assert_allclose(channels.gains, expected_gains(H[:rows]))
    np.testing.assert_allclose(channels.frequencies_hz, 10e9 + 2e8 * (first_offset + np.arange(5)))


def test_a_presets_design_holds_on_causal_resonators_in_the_files_own_phasors(command):
    np.save("h.npy", SIONNA)
    settings = ("channels=sionna", "channels.path=h.npy", "solvers=[structured]", "backend=torch")
    command("evaluate", *settings, *ARRAY, NO_PICTURES, "output_dir=out")
    design, f = np.load("out/designs/structured.npz"), np.load("out/problem.npz")["frequencies_hz"]
    resonance, damping = (design[x].reshape(4, 1, 6) for x in ("resonance_hz", "damping_hz"))
    element = f[:, None] ** 2 / (resonance**2 - f[:, None] ** 2 + 1j * damping * f[:, None])
    line = waveguide_response(SYSTEM, Substrate(), f)
    sent = (line * element)[..., None] * design["precoder"].repeat(3, 2)
    heard = abs(expected_gains(H).conj()[:, :, :2] @ sent) ** 2
    wanted = np.einsum("rmkk->rmk", heard[..., -2:])
    np.testing.assert_allclose(
        wanted / (heard.sum(-1) - wanted + 1), design["sinr"], atol=2e-3, rtol=2e-3
    )


def test_a_plain_file_says_what_it_assumed(command):
    np.savez("h.npz", H=H)
    printed = command("evaluate", "describe=true", "channels=file", "channels.path=h.npz", *ARRAY)
    for setting in ("causal", "panel", "spacing_hz", "target"):
        assert f"channels.{setting}" in printed


@pytest.mark.parametrize(("panel", "values"), [([3, 2], H), ([2, 3], BY_POSITION)])
def test_a_panel_has_its_first_side_fastest(panel, values):
    channels = loaded(
        {"H": values[0].transpose(1, 2, 0)[:, None]}, **preset("deepmimo", panel=panel)
    )
    np.testing.assert_allclose(channels.gains, expected_gains(H[:1]))


def test_twice_the_elements_suggests_dual_polarisation():
    with pytest.raises(InputError, match="dual polarisation"):
        loaded({"H": H.repeat(2, -1)})


def test_the_spacing_comes_from_a_setting_or_from_offsets():
    expected = 10e9 + 1e6 * np.arange(-2, 3)
    np.testing.assert_allclose(loaded({"H": H}, spacing_hz=1e6).frequencies_hz, expected)
    channels = loaded({"H": H, "f": expected - 10e9}, frequencies="f")
    np.testing.assert_allclose(channels.frequencies_hz, expected)


@pytest.mark.parametrize(
    "extra", [{"fc": 28e9}, {"carrier_frequency": 3.5e9}, {"frequencies": np.linspace(1e9, 2e9, 5)}]
)
def test_a_files_own_frequency_is_never_passed_over_in_silence(extra):
    with pytest.warns(UserWarning, match=f"{next(iter(extra))} .*is not used"):
        loaded({"H": H, **extra})


@pytest.mark.parametrize("delay_shape", [(3, 1, 7), (3, 1, 1, 6, 7)])
def test_an_impulse_response_is_converted_and_never_mistaken(delay_shape):
    gains, delays = random_channels(3, 1, 1, 6, 7, 1), abs(random_channels(*delay_shape)) * 1e-8
    with pytest.raises(InputError, match=r"channels\.delays=tau"):
        loaded({"a": gains, "tau": delays}, **preset("sionna"))
    channels = load_channels(PATH, SYSTEM, **preset("sionna", delays="tau", panel=[3, 2]))
    offsets = (np.arange(11) - 5)[:, None, None, None] * 1e9 / 11
    response = (
        gains.reshape(3, 6, 7) * np.exp(-2j * np.pi * offsets * delays.reshape(3, -1, 7))
    ).sum(-1)
    np.testing.assert_allclose(channels.gains, expected_gains(response[None]))


def test_an_axis_of_two_parts_is_named_and_never_guessed():
    parts = np.stack([H.real, H.imag], 1)
    channels = loaded(
        {"H": parts}, axes=["realisation", "part", "subcarrier", "receiver", "element"]
    )
    np.testing.assert_allclose(channels.gains, expected_gains(H))
    with pytest.raises(InputError, match="may be part"):
        loaded({"H": parts[:, :, 0]}, variable="H")


def test_a_virtual_dataset_needs_all_of_its_parts(tmp_path):
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    for row in range(4):
        with h5py.File(f"{row}.h5", "w") as file:
            layout[row] = h5py.VirtualSource(file.create_dataset("H", data=H[row]))
    with h5py.File(PATH, "w") as file:
        file.create_virtual_dataset("H", layout)
    np.testing.assert_allclose(load_channels(PATH, SYSTEM).gains, expected_gains(H))
    (tmp_path / "2.h5").unlink()
    with pytest.raises(InputError, match=r"2\.h5"):
        load_channels(PATH, SYSTEM)


def test_a_target_comes_from_a_variable_a_position_or_nowhere():
    users = H[:, :, :2]
    channels = loaded({"H": users, "G": H[:, :, 2]}, target_variable="G")
    np.testing.assert_allclose(channels.gains, H.conj() / np.sqrt(np.mean(abs(users) ** 2)))

    places = [[0.1, 0.0, 0.5], [-0.2, 0.3, 0.9]]
    channels = loaded({"H": users}, target_position_m=places)
    assert (channels.system.num_users, channels.system.num_targets) == (2, 2)
    np.testing.assert_allclose(np.mean(abs(channels.gains[:, :, 2:]) ** 2, (0, 1, 3)), 1)
    assert make_problem(channels).target_positions_m is not None

    channels = loaded({"H": users}, target=None)
    assert make_problem(channels, Objective(weight=1)).num_users == 2
    with pytest.raises(InputError, match=r"objective\.weight must be 1"):
        make_problem(channels)


@pytest.mark.parametrize("format", ["npy", "hdf5"])
def test_a_pool_skips_blocked_users_and_shares_none_between_splits(format):
    pool = np.arange(200.0)[:, None, None, None] * np.ones((1, 6, 2), complex)
    pool[::3] = 0
    SAVERS[format](PATH, {"H": pool})
    seen = {}
    for split in ("train", "validation", "test"):
        options = preset("deepmimo", pool=True, noise_power=1.0)
        numbers = (
            load_channels(PATH, SYSTEM, split=split, count=60, **options).gains[:, 0, :, 0].real
        )
        assert all(len(set(row)) == 4 for row in numbers) and (numbers % 3).all()
        seen[split] = set(numbers.ravel())
    assert len(set.union(*seen.values())) == sum(map(len, seen.values()))


@pytest.mark.parametrize("format", ["mat5", "mat73"])
def test_one_array_for_each_user_is_joined(format):
    users = np.empty((1, 3), object)
    users[0] = [{"channel": x} for x in DEEPMIMO]
    channels = loaded({"user": users}, format, **preset("deepmimo"))
    np.testing.assert_allclose(channels.gains, expected_gains(H[:1]))
    users[0] = list(H.transpose(2, 3, 1, 0)[:, None])
    channels = loaded({"H": users}, format, **preset("quadriga"))
    np.testing.assert_allclose(channels.gains, expected_gains(H))


def test_deepmimos_time_axis_gives_realisations():
    timed = H.transpose(2, 3, 1, 0)[:, None]
    channels = loaded({"H": timed}, "npy", **preset("deepmimo"))
    np.testing.assert_allclose(channels.gains, expected_gains(H))


def test_pytorch_tensors_are_read_but_no_other_pickle():
    torch.save({"H": torch.tensor(H.conj()).conj(), "epoch": 3}, PATH)
    np.testing.assert_allclose(load_channels(PATH, SYSTEM).gains, expected_gains(H))
    torch.save({"H": make_channels(count=1)}, PATH)
    with pytest.raises(InputError, match=str(PATH)):
        load_channels(PATH, SYSTEM)


def test_an_estimate_is_designed_on_and_the_truth_is_scored(command):
    np.savez("pair.npz", estimate=H, truth=0.5 * H)
    pair = ("channels=file", "channels.path=pair.npz", "channels.true_variable=truth")
    command("evaluate", *pair, *ARRAY, "solvers=[zf]", NO_PICTURES, "output_dir=out")
    figures = results_in("out")["solvers"]["zf"]
    assert figures["under_errors"]["user_sinr"] == pytest.approx(figures["user_sinr"] / 4, rel=0.01)
    assert figures["under_errors"]["radar_snr"] == pytest.approx(
        figures["radar_snr"] / 16, rel=0.01
    )
