"""Problems and designs that many tests share."""

import json
from pathlib import Path

import torch
from hypothesis import strategies as st

from unfolded_isac.channels.near_field import make_channels
from unfolded_isac.channels.system import System
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.factory import make_problem
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point


def problem_of(objective=None, *, count=3, seed=0, precision="double", **settings):
    parts = {x: settings.pop(x) for x in ("hardware", "feed", "errors", "radar") if x in settings}
    channels = make_channels(
        System(**settings), count=count, seed=seed, split="validation", radar=parts.get("radar")
    )
    return make_problem(channels, objective, seed=seed, precision=precision, **parts)


def _shape(microstrips, length, users, subcarriers):
    names = ("num_microstrips", "elements_per_microstrip", "num_users", "num_subcarriers")
    return dict(zip(names, (microstrips, length, users, subcarriers), strict=True))


SMALL = _shape(3, 4, 2, 3)
SHAPES = (SMALL, _shape(1, 2, 1, 1), _shape(2, 7, 4, 18), _shape(5, 3, 3, 2), _shape(4, 5, 1, 5))


def problems(
    hardware=(None,),
    utilities=("sinr", "rate"),
    precision="double",
    shapes=SHAPES,
    barriers=(1.0, 0.0, 3.0),
):
    """Each new shape or kind is a new compiled program, and a new value is not."""
    objectives = st.builds(
        Objective,
        weight=st.sampled_from([0.4, 0.0, 0.1, 0.9, 1.0]),
        min_sinr_db=st.sampled_from([0.0, -10.0, 8.0]),
        utility=st.sampled_from(utilities),
        barrier_weight=st.sampled_from(barriers),
    )
    return st.builds(
        lambda objective, shape, **others: problem_of(objective, **shape, **others),
        objectives,
        hardware=st.sampled_from(hardware),
        count=st.just(2),
        seed=st.integers(0, 1000),
        precision=st.just(precision),
        shape=st.sampled_from(shapes),
        power_db=st.sampled_from([10.0, -5.0, 25.0]),
    )


def random_point(problem, radar_columns=1):
    """A design within the ranges and the budget, with nothing special about it."""
    generator = torch.Generator().manual_seed(1)
    system, real = problem.system, problem.frequencies.dtype
    spread = torch.rand(len(problem), len(problem.spread), generator=generator, dtype=real)
    columns = radar_columns + system.num_users
    shape = (len(problem), system.num_subcarriers, problem.num_chains, columns)
    precoder = torch.randn(shape, generator=generator, dtype=real.to_complex())
    design = Design(problem.hardware.start(spread, problem.frequencies), precoder)
    return Point.at(problem, design).projected()


def assert_close(actual, expected, tolerance):
    """Every entry is within `tolerance` of the largest expected one."""
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max() + 1e-13


ROOT = Path(__file__).parents[1]
CELL = str(ROOT / "examples/cell")
SMALL_SYSTEM = tuple(f"system.{name}={value}" for name, value in SMALL.items())
NO_PICTURES = "pictures.enabled=false"


def results_in(folder):
    return json.loads(Path(folder, "results.json").read_text(encoding="utf-8"))
