"""Users' own elements and utilities in a program.

Such a class can depend on anything, so its formulas are recorded again for every solve. That takes
far less time than recording the solver around them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.graph import Node, ancestors, digest
from unfolded_isac.jit.codegen.recorder import Recorder
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.utility import Utility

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


def digest_of_parts(parts: Sequence[Any], problem: Problem) -> str:
    """Of every operation and every constant in the parts' formulas, as they are now."""
    recorder = Recorder()
    with recorder.recording():
        results = recorder.node(_formulas(parts, problem, recorder.input))
    nodes = ancestors([x for x in results if isinstance(x, Node)])
    return digest(nodes, (*results, problem.frequencies.numpy()))
