"""The backward pass of a stage, as autograd performs it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiled.state import Outputs, State, at, number_of
from unfolded_isac.compiled.trace import Trace
from unfolded_isac.compiler import CannotCompile


def _leaves(results: list[Tensor]) -> Iterator[Tensor]:
    """All that autograd would reach from them."""
    pending: list[Any] = [x.grad_fn for x in results]
    seen = set()
    yield from (x for x in results if x.is_leaf)
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen.add(step)
            yield from [step.variable] if hasattr(step, "variable") else []
            pending += [x for x, _ in step.next_functions]


def adjoint(trace: Trace, result: State) -> int:
    """The number of the stage that takes a gradient back from this state, as autograd does.

    It gives those in the state before and in the rows. All stages must be there already.
    """
    recorder, paths = trace.recorder, trace.carried()
    sources = {x: y for x in paths if (y := at(trace.source, x)).requires_grad}
    for path in (x for x in sources if x not in trace.slope_inputs):
        trace.slope_inputs[path] = recorder.input(sources[path])
    ends = {x: y for x in sources if (y := at(result, x)).requires_grad}
    if not all(map(recorder.follows, _leaves(list(ends.values())))):
        raise CannotCompile("a parameter reaches it unseen, as through an autograd.Function")
    rows = {recorder.node(x): x for x in trace.row_inputs if x.requires_grad}
    wanted, found = {**sources, **rows}, [None] * (len(sources) + len(rows))
    if ends:
        slopes = [trace.slope_inputs[x] for x in ends]
        found = torch.autograd.grad(  # type: ignore[assignment]
            [*ends.values()], [*wanted.values()], slopes, retain_graph=True, allow_unused=True
        )
    outputs: Outputs = {x: np.zeros(trace.inputs[x].shape) for x in sources}
    outputs |= {x: recorder.node(y) for x, y in zip(wanted, found, strict=True) if y is not None}
    return number_of(outputs, trace.adjoints)
