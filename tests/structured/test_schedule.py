from itertools import pairwise

import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_isac.solvers.search import BEGIN
from unfolded_isac.structured.presets import TABLE, Preset
from unfolded_isac.structured.schedule import TWO_RACES, races_of, racing

COURSES = [x.changes["course"] for x in TABLE.values() if "course" in x.changes]


@given(
    depth=st.integers(1, 90),
    starts=st.integers(1, 64),
    iterations=st.integers(0, 120),
    course=st.none() | st.sampled_from(COURSES),
)
def test_a_schedule_is_one_that_the_driver_can_follow(depth, starts, iterations, course):
    course = course if depth >= TWO_RACES else None
    schedule = racing(torch.ones(depth, 9), starts, iterations, Preset(course=course))
    rounds, races = schedule.rounds, races_of(depth, starts, course)
    assert [x.column for x in rounds if x.column >= 0] == list(range(iterations + 1))
    assert sum(x.stage != BEGIN for x in rounds) == iterations * (course.pace if course else 1)
    assert len(schedule.steps) == len(rounds) and schedule.iterations == iterations
    for before, each in pairwise(rounds):
        assert before.survivors == (1 if each.stage == BEGIN else each.candidates)
        assert before.survivors <= before.candidates
        assert before.compared_column < 0 or each.stage == BEGIN
        assert not each.rejoins or each.candidates == 1
    assert all(x.first_seed + x.candidates <= races[-1].seeds.stop for x in rounds)
