"""The public names, with their arguments and their members, are those of `public_api.txt`.

Programs rely on every line of that file. So a line may gain an argument that has a default, but it
never goes. A member that is not meant for users begins with an underscore.
"""

import dataclasses
import inspect
import re
from pathlib import Path

from torch import nn

import unfolded_isac as isac
from tests.cases import SMALL, problem_of

PINNED = Path(__file__).with_name("public_api.txt")


def arguments(value):
    """With their defaults, and without their types."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return ""
    signature = inspect.signature(value)
    shown = (x for x in signature.parameters.values() if not re.match("_[a-z]", x.name))
    bare = [x.replace(annotation=x.empty) for x in shown]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"<[^>]*>", "...", re.sub(r"^\(self(, )?", "(", text))


def members(kind):
    names = (
        {*dir(kind), *(x.name for x in dataclasses.fields(kind) if x.init)}
        if dataclasses.is_dataclass(kind)
        else set(dir(kind))
    )
    inherited = {*dir(nn.Module), *dir(Exception), *dir(tuple)} - {"forward"}
    return {x + arguments(getattr(kind, x, None)) for x in names - inherited if x[0] != "_"}


def surface():
    public = [getattr(isac, name) for name in isac.__all__]
    for name, value in zip(isac.__all__, public, strict=True):
        yield name + arguments(value)
        if inspect.isclass(value):
            bases = [x for x in value.__mro__[1:] if x in public]
            yield from (f"{name} is a {x.__name__}" for x in bases)
            own = members(value).difference(*map(members, bases))
            yield from (f"{name}.{x}" for x in sorted(own))


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text("utf-8").splitlines()), set(surface())
    assert sorted(pinned - found) == [], "these were released, and have changed or gone"
    assert sorted(found - pinned) == [], "pin these, or give them an underscore"


def test_a_problem_has_its_ceiling_its_budget_and_its_terms():
    problem = problem_of(budget="per_feed", **SMALL)
    known = isac.with_pilots(problem, isac.Pilots(1, estimator="least_squares"))
    solution = isac.solve(problem, isac.Unfolded(1), "torch")
    scores = isac.score(problem, solution.design)
    assert (scores.utility < problem.ceiling).all()
    assert problem.ceiling.equal(solution.ceiling) and problem.ceiling.equal(known.ceiling)
    assert not problem.budget.counts_radiation and problem.budget.shares(3) == 3
    terms = (*problem.terms.rewards, *problem.terms.constraints)
    assert sum(x.value(scores.point.signal) for x in terms).allclose(scores.objective)
