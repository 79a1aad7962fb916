import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.savers import SAVERS, random_channels
from unfolded_isac import InputError, System, load_channels, make_problem
from unfolded_isac.channels.files.settings import AXES
from unfolded_isac.problem.problem import Formulation, echo_gain

SYSTEM = System(num_microstrips=2, elements_per_microstrip=3)
PATH = Path("Kanäle, Raum 1.dat")
H = random_channels(4, 5, 3, 6)


def expected_gains(values):
    return values.conj() / np.sqrt(np.mean(abs(values) ** 2))


def loaded(arrays, format="npz", **options):
    SAVERS[format](PATH, arrays)
    return load_channels(PATH, SYSTEM, **options)


@pytest.mark.parametrize("format", SAVERS)
@settings(max_examples=15)
@given(
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(2, 4)),
    order=st.permutations(range(4)),
    dtype=st.sampled_from(["<c16", ">c16", "<c8", ">c8"]),
    memory=st.sampled_from("CF"),
    scale=st.sampled_from([1.0, 1e-25, 1e12]),
)
def test_the_same_numbers_give_the_same_problem(format, sizes, order, dtype, memory, scale):
    values = random_channels(*sizes, 6)
    stored = np.array(scale * values.transpose(order), dtype, order=memory)
    channels = loaded({"H": stored, "snr": 3.0}, format, axes=[AXES[i] for i in order])
    np.testing.assert_allclose(channels.gains, expected_gains(values), atol=1e-6)
    assert (channels.system.num_subcarriers, channels.system.num_users) == (sizes[1], sizes[2] - 1)
    np.testing.assert_allclose(channels.reflection, 1)


@pytest.mark.parametrize("format", ["npz", "mat5", "mat73", "hdf5"])
def test_frequencies_come_from_the_file(format):
    frequencies = np.linspace(27.9e9, 28.1e9, 5)
    channels = loaded({"H": H, "frequencies_hz": frequencies}, format)
    np.testing.assert_array_equal(channels.frequencies_hz, frequencies)
    assert channels.system.carrier_hz == 28e9


@pytest.mark.parametrize("format", ["npz", "mat5", "mat73"])
def test_split_parts_in_small_integers_do_not_overflow(format):
    real, imag = np.random.default_rng(0).integers(100, 255, (2, *H.shape), dtype=np.uint8)
    channels = loaded({"re": real, "im": imag}, format, variable="re", imaginary="im")
    np.testing.assert_allclose(channels.gains, expected_gains(real + 1j * imag))


@pytest.mark.parametrize("format", ["mat5", "mat73"])
def test_cells_and_structs_are_searched(format):
    cells = np.empty((1, 2), object)
    cells[0] = [random_channels(8, 3), H[0, 0].T]
    options = {"axes": ["element", "receiver"], "convention": "hHx"}
    with pytest.raises(InputError, match=r"C\{1\} \[8, 3\], C\{2\} \[6, 3\]"):
        loaded({"C": cells}, format, **options)
    channels = loaded({"C": cells}, format, cell=2, **options)
    np.testing.assert_allclose(channels.gains, expected_gains(H[:1, :1]).conj())
    channels = loaded({"data": {"H": H, "note": "room"}}, format)
    np.testing.assert_allclose(channels.gains, expected_gains(H))


def test_receivers_are_chosen_before_scaling():
    values = H.copy()
    values[:, :, 1] = np.nan
    channels = loaded({"H": values}, users=[2], target=0)
    np.testing.assert_allclose(channels.gains, expected_gains(H[:, :, [2, 0]]))


def test_noise_power_moves_the_radar_and_the_users_alike():
    plain = make_problem(loaded({"H": H}), precision="double")
    noise = np.mean(abs(1e-3 * H) ** 2) / 100
    strong = make_problem(loaded({"H": 1e-3 * H}, noise_power=float(noise)), precision="double")
    np.testing.assert_allclose(strong.gains, 10 * plain.gains)
    np.testing.assert_allclose(echo_gain(strong), echo_gain(plain))


def test_causal_is_the_physical_channel_with_conjugate_elements():
    printed, causal = (make_problem(loaded({"H": H}, causal=x)) for x in (False, True))
    np.testing.assert_allclose(
        Formulation(causal).scene.paths,
        Formulation(printed).scene.paths.conj().resolve_conj(),
        atol=1e-6,
    )


def changed(index, value):
    values = H.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": H, "b": H[:2]}, {}, r"several arrays.*a \[4, 5, 3, 6\], b \[2, 5, 3, 6\]"),
        ({"H": H}, {"variable": "G"}, r"'G', but the file has H \["),
        ({"H": H.real}, {}, "no complex array"),
        ({"H": H[..., :5]}, {}, "has 5 elements"),
        ({"H": H[0]}, {}, "has 3 axes"),
        ({"H": H[:0]}, {}, "is empty"),
        ({"H": H[:, :, :1]}, {}, "a user and a target"),
        ({"H": changed((2, 0, 1, 0), np.nan)}, {}, "receiver 1 of realisation 2 holds NaN"),
        ({"H": changed(np.s_[3, :, 2], 0)}, {}, "receiver 2 of realisation 3 is all zero"),
        ({"H": H}, {"target": 3}, "has 3 receivers"),
        ({"H": H}, {"noise_power": 1e-20}, "over the noise"),
        ({"H": H}, {"axes": ["single", *AXES[1:]]}, "must have length 1"),
        ({"H": H, "frequencies_hz": np.arange(5.0)}, {}, "in hertz"),
        ({"H": H, "frequencies_hz": np.full(4, 1e10)}, {}, "each of 5 subcarriers"),
        ({"H": np.array([{}], object)}, {}, "is a pickle"),
    ],
)
def test_doubtful_contents_are_refused_by_name(arrays, options, message):
    with pytest.raises(InputError, match=f"{PATH}: .*{message}"):
        loaded(arrays, **options)


@pytest.mark.parametrize("format", SAVERS)
def test_truncated_files_are_refused(format):
    SAVERS[format](PATH, {"H": H})
    PATH.write_bytes(PATH.read_bytes()[: PATH.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"{PATH}: the file is truncated"):
        load_channels(PATH, SYSTEM)


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "is empty"), (pickle.dumps(H), "is a pickle"), (b"1,2,3\n", "is not a .npy")],
    ids=range(3),
)
def test_other_files_are_refused(data, message):
    PATH.write_bytes(data)
    with pytest.raises(InputError, match=message):
        load_channels(PATH, SYSTEM)


def test_size_is_checked_before_reading():
    with h5py.File(PATH, "w") as file:
        file.create_dataset("H", (10**6, 4000, 4, 6), np.complex64, chunks=True, fillvalue=1j)
    assert len(load_channels(PATH, SYSTEM, count=2)) == 2
    with pytest.raises(InputError, match="past the limit"):
        load_channels(PATH, SYSTEM)
