from dataclasses import fields
from itertools import pairwise

import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_isac.structured.schedule import BEGIN, races_of, racing
from unfolded_isac.structured.tuning import RULES, Tuning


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


def test_every_field_of_the_tuning_has_a_rule():
    assert {name for rule in RULES.values() for name in rule.changes} == {
        x.name for x in fields(Tuning)
    }
