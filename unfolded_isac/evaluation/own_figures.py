"""A user's own figures: those of the setting `metrics`, and the value of each of their terms."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.common.building import imported
from unfolded_isac.common.errors import InputError, nearest_hint, what
from unfolded_isac.problem.metrics import METRICS
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.scores import Scores
from unfolded_isac.solvers.base import Solution

TERM = "term_"
_OTHER_KEYS = (
    *("backend", "history", "unmet_qos", "steps", "label", "singular_share", "under_errors"),
    *("ahead_of", "solver", "task"),
)


class OwnFigures:
    """Each of `metrics` is a function of a `Solution`, or its name as module.function."""

    def __init__(self, metrics: Any, objective: Objective) -> None:
        metrics = metrics if isinstance(metrics, list | tuple) else [metrics]
        self.functions: dict[str, Callable[[Solution], Any]] = {}
        for function in map(_function, metrics):
            name = getattr(function, "__name__", type(function).__name__)
            if name in (*METRICS, *_OTHER_KEYS, *self.functions) or not name.isidentifier():
                raise InputError(f"metrics: the name {name} is taken. Rename the function.")
            self.functions[name] = function
        self.terms = _numbered([TERM + type(x).__name__ for x in objective.terms])
        self.names = [*self.functions, *self.terms]

    @torch.no_grad()
    def __call__(self, solution: Solution, scores: Scores) -> dict[str, Tensor]:
        found = {
            x: _checked(x, y(solution), len(solution.problem)) for x, y in self.functions.items()
        }
        terms = zip(self.terms, scores.point.problem.objective.terms, strict=True)
        return found | {name: term.value(scores.point.signal) for name, term in terms}


def _function(given: Any) -> Any:
    if isinstance(given, str) and "." in given.strip("."):
        if not callable(found := imported(given, "metrics")):
            raise InputError(f"metrics: {given} is not a function.")
        return found
    if not callable(given):
        raise InputError(
            f"metrics must name your own functions, as module.function, and not {given!r}."
            f"{nearest_hint(str(given), list(METRICS))} These are reported anyway, and "
            f"table.columns shows them: {', '.join(METRICS)}."
        )
    return given


def _numbered(names: Sequence[str]) -> list[str]:
    return [f"{x}_{names[:n].count(x)}" if names.count(x) > 1 else x for n, x in enumerate(names)]


def _checked(name: str, found: Any, count: int) -> Tensor:
    try:
        values = torch.as_tensor(found)
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.is_complex() or values.shape != (count,):
        raise InputError(
            f"metrics: {name} returned {what(found)}. It must return one real number for each of "
            f"the {count} channels."
        )
    return values
