"""Users' own elements and utilities in a program.

Such a class can depend on anything, so its formulas are recorded again for every solve. A program
is used only while they stay the same, and only after they have been checked on real values.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.compiler import CannotCompile
from unfolded_isac.compiler.formula import compiled_results
from unfolded_isac.compiler.graph import Node, ancestors, signature
from unfolded_isac.compiler.recorder import Recorder
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.terms.constraint import Constraint
from unfolded_isac.problem.utility import Utility
from unfolded_isac.solvers.base import Solution

Follow = Callable[[Tensor], Tensor]


def _of_element(element: ElementModel, problem: Problem, follow: Follow) -> Iterator[Any]:
    yield element.names, element.first_steps, element.ranges, element.quantiser, element.is_rugged
    spread, frequency = problem.spread[None], problem.frequencies[:, None]
    yield element.start(follow(spread), problem.frequencies)
    states = (x.to(spread) for x in element.states())
    places = torch.arange(spread.numel())
    parameters = tuple(follow(x[places * len(x) // len(places)][None, None]) for x in states)
    yield (responses := element.response(parameters, frequency))
    for block, values in enumerate(parameters):
        yield element.derivative(block, parameters, frequency, responses)
        yield element.clamp(block, values)
    yield element.deploy(parameters)
    wanted = torch.polar(spread, 40 * spread)[..., None, None]
    yield element.aim(follow(wanted), follow(frequency[:1, None, None]))
    for damping in problem.feed.guide_dampings:
        yield element.scattering(problem.frequencies, follow(spread.new_tensor(damping)))  # type: ignore[arg-type]


def _of_utility(utility: Utility, problem: Problem, follow: Follow) -> Iterator[Any]:
    ratios = torch.logspace(-4, 6, 21, dtype=problem.frequencies.dtype)
    ratios = follow(torch.cat([0 * ratios[:1], ratios]).view(1, 11, 2))
    yield utility.value(ratios), utility.slope(ratios), utility.elasticity(ratios)


def _formulas(parts: Sequence[Any], problem: Problem, follow: Follow) -> list[Any]:
    def flat(values: Any) -> list[Any]:
        return [y for x in values for y in flat(x)] if isinstance(values, tuple) else [values]

    found = []
    for part in {id(x): x for x in parts}.values():
        if not isinstance(part, ElementModel | Utility):
            raise CannotCompile(f"{type(part).__name__} is a user's own antenna or term")
        formulas: Any = _of_element if isinstance(part, ElementModel) else _of_utility
        found += flat(tuple(formulas(part, problem, follow)))
    return found


def fingerprint(parts: Sequence[Any], problem: Problem) -> str:
    """Of every operation and every constant in the parts' formulas, as they are now."""
    recorder = Recorder()
    with recorder.recording():
        results = recorder.node(_formulas(parts, problem, recorder.input))
    order = {x: n for n, x in enumerate(ancestors([x for x in results if isinstance(x, Node)]))}
    whole = Node("results", (*results, problem.frequencies.numpy()), (), torch.bool)
    return hashlib.sha256(
        repr([signature(x, order.get) for x in (*order, whole)]).encode()
    ).hexdigest()


def _are_close(found: Tensor, expected: Tensor, scale: Tensor) -> bool:
    tolerance = 10 * torch.finfo(scale.dtype).eps ** 0.5
    is_same = (found == expected) | (found.isnan() & expected.isnan())
    return bool((is_same | ((found - expected).abs() <= tolerance * scale)).all())


def check_formulas(parts: Sequence[Any], problem: Problem) -> None:
    """Refuse formulas whose machine code gives other values than PyTorch."""

    def formulas(follow: Follow) -> list[Tensor]:
        return [x for x in _formulas(parts, problem, follow) if isinstance(x, Tensor)]

    found = compiled_results(formulas, len(problem.frequencies), problem.frequencies.dtype)
    with torch.no_grad():
        for values, expected in zip(found, formulas(torch.clone), strict=True):
            size = expected.abs().nan_to_num(0, 0).to(problem.frequencies)
            if not _are_close(values, expected, size + 0.01 * size.median()):
                raise CannotCompile("this one gives other values than in PyTorch")


@torch.no_grad()
def check_solution(problem: Problem, solution: Solution) -> None:
    """Refuse designs to which PyTorch gives another power or another objective."""
    point = Point.at(problem, solution.design)
    signal, constraints = point.signal, point.formulation.terms.constraints
    margins = sum(
        (x.prices(signal) * x.totals(signal)).sum(1)
        for x in constraints
        if isinstance(x, Constraint)
    )
    scale = point.objective.abs() + point.utility.abs() + margins
    is_within = point.spent.nan_to_num() <= problem.power * 1.001
    if not (is_within.all() and _are_close(solution.history[:, -1], point.objective, scale)):
        raise CannotCompile("this one gives other designs than in PyTorch")
