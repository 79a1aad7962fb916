import numpy as np
import pytest

from unfolded_isac.channels.base import SPLITS
from unfolded_isac.channels.near_field import NearField, make_channels
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError


def test_a_realisation_depends_on_its_seed_and_index_alone():
    few, many = make_channels(count=2), make_channels(count=5)
    np.testing.assert_array_equal(few.gains, many.gains[:2])
    assert not np.allclose(few.gains, make_channels(count=2, seed=1).gains)


def test_splits_share_no_position():
    positions = [make_channels(count=50, split=split).positions_m for split in SPLITS]
    assert len(np.unique(np.concatenate(positions).reshape(-1, 3), axis=0)) == 3 * 50 * 4


def test_receivers_fill_the_cone_uniformly():
    positions = make_channels(count=500).positions_m
    distance = np.linalg.norm(positions, axis=-1)
    cosine = positions[..., 2] / distance
    quartiles = np.linspace(0, 1, 5)
    np.testing.assert_allclose(np.quantile(distance, quartiles), 0.5 + 0.9 * quartiles, atol=0.03)
    np.testing.assert_allclose(np.quantile(cosine, quartiles), 0.5 + 0.5 * quartiles, atol=0.02)


def test_chosen_positions_are_used():
    model = NearField(user_positions_m=((0.1, 0, 1),), target_position_m=(0, -0.2, 0.7))
    channels = make_channels(System(num_users=1), count=1, model=model)
    np.testing.assert_array_equal(channels.positions_m[0], [[0.1, 0, 1], [0, -0.2, 0.7]])
    with pytest.raises(InputError, match="1 positions"):
        make_channels(model=model)


def test_users_beyond_the_near_field_get_a_warning():
    with pytest.warns(UserWarning, match="outside the near field"):
        make_channels(count=1, model=NearField(range_m=(1, 3)))
