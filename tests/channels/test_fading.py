from dataclasses import dataclass

import numpy as np
import pytest

from tests.cases import NO_PICTURES, ROOT, SMALL, SMALL_SYSTEM, results_in
from unfolded_isac import Fading, InputError, Multipath, Rayleigh, Rician, System, make_channels
from unfolded_isac.channels.base import SPLITS

MODELS = (Rayleigh(), Rician(), Multipath())


def users_of(model, count=400, **settings):
    return make_channels(System(**settings), count=count, model=model).gains[:, :, :-1]


@pytest.mark.parametrize("model", MODELS)
def test_a_realisation_does_not_depend_on_its_batch_and_splits_share_none(model):
    supply = model.open(System(**SMALL))
    whole = supply.draw(3, "train", range(6)).gains
    np.testing.assert_array_equal(supply.draw(3, "train", [4, 1]).gains, whole[[4, 1]])
    drawn = [supply.draw(seed, x, range(6)).gains for x in SPLITS for seed in (3, 4)]
    assert len(np.unique(np.array(drawn)[:, :, 0, 0, 0])) == 36


@pytest.mark.parametrize("model", MODELS)
def test_targets_keep_their_line_of_sight(model):
    faded, plain = make_channels(count=2, model=model), make_channels(count=2)
    np.testing.assert_array_equal(faded.gains[:, :, -1], plain.gains[:, :, -1])
    assert not np.allclose(faded.gains[:, :, 0], plain.gains[:, :, 0])


@pytest.mark.parametrize("taps", [1, 4])
def test_rayleigh_entries_are_white_with_the_frequency_correlation_of_their_taps(taps):
    gains = users_of(Rayleigh(taps=taps))
    moments = [gains.mean(), (gains**2).mean(), (abs(gains) ** 2).mean(), (abs(gains) ** 4).mean()]
    np.testing.assert_allclose(moments, [0, 0, 1, 2], atol=0.04)
    assert abs((gains[..., 1:] * gains[..., :-1].conj()).mean()) < 0.01
    expected = np.exp(-2j * np.pi * np.arange(11)[:, None] * np.arange(taps) / 11).mean(1)
    np.testing.assert_allclose((gains * gains[:, :1].conj()).mean((0, 2, 3)), expected, atol=0.02)


@pytest.mark.parametrize("kind", [Rician, Multipath])
@pytest.mark.parametrize("decibels", [-5.0, 10.0])
def test_the_line_of_sight_has_its_share_of_an_unchanged_mean_gain(kind, decibels):
    sight, ratio = users_of(None), 10 ** (decibels / 10)
    scattered = users_of(kind(rician_db=decibels)) - np.sqrt(ratio / (1 + ratio)) * sight
    share = (abs(scattered) ** 2).mean((1, 3)) / (abs(sight) ** 2).mean((1, 3))
    assert share.mean() == pytest.approx(1 / (1 + ratio), rel=0.05)
    assert abs((scattered * sight.conj()).mean()) < 0.02 * (abs(sight) ** 2).mean()


def test_a_scatterer_comes_later_than_the_line_of_sight():
    sizes = {"num_subcarriers": 64, "num_microstrips": 1, "elements_per_microstrip": 1}
    delays = [
        abs(
            np.fft.ifft(users_of(Multipath(scatterers=1, rician_db=x), 50, **sizes), 512, 1)
        ).argmax(1)
        for x in (100.0, -100.0)
    ]
    assert (delays[1] >= delays[0]).all()
    assert (delays[1] - delays[0]).mean() > 8  # One over the bandwidth.


def test_a_link_budget_scales_all_paths_alike_or_is_refused():
    sight = users_of(None, 2, power_dbm=20) / users_of(None, 2)
    for model in MODELS[1:]:
        np.testing.assert_allclose(users_of(model, 2, power_dbm=20) / users_of(model, 2), sight)
    with pytest.raises(InputError, match=r"system\.power_dbm does not apply to channels=rayleigh"):
        users_of(Rayleigh(), power_dbm=20)


def test_a_users_source_is_one_class(command, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    own = ("channels.kind=my_models.Correlated", "+channels.correlation=0.999999", *SMALL_SYSTEM)
    command("evaluate", *own, "solvers=[zf]", "backend=torch", NO_PICTURES, "output_dir=out")
    assert results_in("out")["config"]["channels"]["correlation"] == 0.999999
    assert abs(np.diff(np.load("out/problem.npz")["user_channels"])).max() < 0.01


def test_a_source_that_returns_another_shape_is_named():
    @dataclass(frozen=True)
    class Flat(Fading):
        def users(self, system, positions_m, stream):
            return np.ones((system.num_users, system.num_elements))

    with pytest.raises(InputError, match=r"Flat.users returned the shape \[3, 50\]"):
        users_of(Flat())
