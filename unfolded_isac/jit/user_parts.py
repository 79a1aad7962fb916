"""Users' own elements, utilities and terms in a program.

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
from unfolded_isac.problem.problem import Formulation, Problem, with_realisations
from unfolded_isac.problem.signal import Allocation, BeamGains, Signal
from unfolded_isac.problem.terms.base import Term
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


def _of_term(term: Term, problem: Problem, follow: Follow) -> Iterator[Any]:
    formulation = Formulation(one := with_realisations(problem[:1], follow))
    layout, like = formulation.layout, problem.frequencies
    yield tuple(formulation._own_channels.values()), term.rows(layout)
    rows, columns = (1, len(like), layout.groups[-1].stop), problem.system.num_columns
    received = follow(one.gains.new_ones(*rows, columns))
    ears = follow(one.gains.new_ones(*rows, one.num_chains)) if one.radar.uses_feeds else None
    errors, share = follow(like.new_zeros(received.shape)), follow(like.new_ones(1))
    signal = Signal(layout, received, errors, share, ears)
    yield term.value(signal), term.slope(signal), term.curvature(signal), term.power_slope(signal)
    yield term.nulls(signal, share), None if ears is None else term.ear_slope(signal)
    power = follow(like.new_ones(1, len(like), columns))
    yield term.marginal(Allocation(BeamGains(signal, signal), power))


_FORMULAS: dict[type, Any] = {ElementModel: _of_element, Utility: _of_utility, Term: _of_term}


def _formulas(parts: Sequence[Any], problem: Problem, follow: Follow) -> list[Any]:
    def flat(values: Any) -> list[Any]:
        return [y for x in values for y in flat(x)] if isinstance(values, tuple) else [values]

    found = []
    for part in {id(x): x for x in parts}.values():
        formulas = next((x for kind, x in _FORMULAS.items() if isinstance(part, kind)), None)
        if formulas is None:
            raise CannotCompile(f"{type(part).__name__} is a user's own antenna")
        found += flat(tuple(formulas(part, problem, follow)))
    return found


def digest_of_parts(parts: Sequence[Any], problem: Problem) -> str:
    """Of every operation and every constant in the parts' formulas, as they are now."""
    recorder = Recorder()
    with recorder.recording():
        results = recorder.node(_formulas(parts, problem, recorder.input))
    nodes = ancestors([x for x in results if isinstance(x, Node)])
    return digest(nodes, (*results, problem.frequencies.numpy()))
