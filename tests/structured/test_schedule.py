from dataclasses import asdict
from itertools import pairwise

import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_isac as isac
from tests.cases import SMALL, problem_of
from tests.hardware.test_multiport import problem_of as multiport_problem
from unfolded_isac.solvers.search import BEGIN
from unfolded_isac.structured.schedule import races_of, racing
from unfolded_isac.structured.search import as_known
from unfolded_isac.structured.tuning import Tuning, tuning_for


@given(depth=st.integers(1, 90), starts=st.integers(1, 64), iterations=st.integers(0, 100))
def test_a_schedule_is_one_that_the_driver_can_follow(depth, starts, iterations):
    races = races_of(depth, starts)
    schedule = racing(torch.ones(depth, 9), races, iterations, Tuning())
    rounds = schedule.rounds
    assert [x.column for x in rounds if x.column >= 0] == list(range(iterations + 1))
    assert len(schedule.steps) == len(rounds) and schedule.iterations == iterations
    for before, each in pairwise(rounds):
        assert before.survivors == (1 if each.stage == BEGIN else each.candidates)
        assert before.survivors <= before.candidates
        assert before.compared_column < 0 or each.stage == BEGIN
        assert not each.rejoins or each.candidates == 1
    assert all(x.first_seed + x.candidates <= races[-1].seeds.stop for x in rounds)


def test_every_field_of_the_tuning_is_changed_for_some_problem():
    """A rule that no problem meets, or that leaves the default, would change nothing."""
    radar, rate = isac.Radar("feeds", num_clutter=1), isac.Objective(utility="rate")
    problems = [
        problem_of(rate, hardware=isac.Digital(), **SMALL),
        problem_of(hardware=isac.Varactor(bits=2), budget="per_feed", radar=radar, **SMALL),
        problem_of(hardware=isac.Varactor(), feed=isac.CoupledFeed(), **SMALL),
        as_known(problem_of(errors=isac.Errors(channel_db=-20), **SMALL)),
        multiport_problem(),
    ]
    tunings = [asdict(tuning_for(x)) for x in problems]
    for name, default in asdict(Tuning()).items():
        assert any(x[name] != default for x in tunings), name
    assert tuning_for(problem_of(**SMALL)) == Tuning()
