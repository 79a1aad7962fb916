"""The one comparison with PyTorch. Every program that holds a user's code must pass it.

Both back ends run a whole batch through all layers, with weights that are not zero. Deep layers
amplify rounding, so no fixed tolerance would suit them. Instead, PyTorch runs a second time on
channels that differ in their last bits. The program may be only a few times as far from PyTorch as
PyTorch is from itself. Where that is far, a fault could hide. So each kind of layer is also run
right after the first one, where nothing is amplified yet.

Our own formulas cannot change between two releases, and the tests compare them.
"""

import gc
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from unfolded_isac.jit.call import Call
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.gradient import differentiated
from unfolded_isac.jit.library import MAX_REMEMBERED, Recorded
from unfolded_isac.jit.search import search_stages
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.checks import NotFinite
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Run, padded_history
from unfolded_isac.structured.polish import AdamSearch
from unfolded_isac.structured.search import StructuredSearch

NOISE = 64
"""The change of the channels, in units of the last place."""
SLACK = 10
"""The program may be so many times as far from PyTorch as that change takes PyTorch."""
CHAOS = 0.5
"""A gradient that this change moves by such a share is noise, of any size. It is not compared."""
SHAKE = 0.03
"""Each weight grows by up to this share, and a weight of zero by up to this much."""
ADAM_STEPS = 10
"""They are all alike, and PyTorch would take seconds for the usual number."""
MOST_ROWS, LEAST_ROWS, _MOST_ENTRIES = 32, 8, 2**18
_SEED_SIZE = 1e3
"""Of the gradient that is sent back. It is large, so that any clipping on the way takes effect."""
_passed: dict[Any, None] = {}


class Batch(NamedTuple):
    problem: Problem
    start: Design | None
    iterations: int


class Outcome(NamedTuple):
    """`figures` are the history, and then how far its end is from the design's true objective."""

    figures: Tensor
    gradients: tuple[Tensor, ...]


def check_search(search: StructuredSearch | AdamSearch, recorded: Recorded) -> None:
    if _is_due(recorded, None):
        if isinstance(search, AdamSearch):
            search = replace(search, steps=ADAM_STEPS)
        call = Call(search_stages(search), recorded.program, recorded.problem, recorded.leaves)
        batch = _batch(recorded, LEAST_ROWS)._replace(iterations=search.iterations)
        _compare(call, search, batch, [])
        _passed[recorded.key, None] = None


def check_network(network: Unrolled, recorded: Recorded) -> None:
    """It runs copies, so the network itself does not notice."""
    if not _is_due(recorded, own := (type(network), recorded.digest)):
        return
    stages: Any = recorded.stages
    try:
        _check_keeps_nothing(network, recorded.problem[:1], _rows(recorded.start, [0]))
        program, batch = recorded.program, _batch(recorded, MOST_ROWS)
        for twin in _twins(network, recorded):
            call = Call(running := stages.running(twin), program, recorded.problem, recorded.leaves)
            if stages.differentiates:
                weights = [x for x in twin.parameters() if x.requires_grad]
                _compare(partial(_differentiated, call, twin), twin, batch, weights)
            else:
                _compare(call, running.in_pytorch(), batch, [])
    except NotFinite:
        raise CannotCompile("it is not finite near its weights, so it cannot be checked") from None
    _passed[recorded.key, own] = None


def _differentiated(call: Call, network: Unrolled, problem: Problem, _: Design | None) -> Any:
    return differentiated(call, network, problem)


def _is_due(recorded: Recorded, own: object) -> bool:
    if len(_passed) > MAX_REMEMBERED:
        _passed.clear()
    return recorded.has_user_code and (recorded.key, own) not in _passed


def _compare(compiled: Run, pytorch: Run, batch: Batch, weights: list[Any]) -> None:
    problem, eps = batch.problem, torch.finfo(batch.problem.frequencies.dtype).eps
    noise = NOISE * eps * _random(problem.gains)
    moved = replace(problem, gains=problem.gains * (1 + noise))
    expected = _outcome(pytorch, problem, batch, weights)
    nearby = _outcome(pytorch, moved, batch, weights)
    found = _outcome(compiled, problem, batch, weights)

    size = expected.figures.nan_to_num(0, 0, 0).abs().mean(0).max()
    rounding = _distance(nearby.figures, expected.figures).quantile(0.9, 0).cummax(0).values
    allowed = SLACK * rounding + eps**0.5 * size
    # In a few realisations, rounding may decide a tie the other way.
    if (_distance(found.figures, expected.figures).quantile(0.75, 0) > allowed).any():
        alone = Batch(problem[:1], _rows(batch.start, [0]), batch.iterations)
        own = _outcome(pytorch, alone.problem, alone, []).figures[0]
        if (_distance(own, expected.figures[0]) > allowed).any():
            raise CannotCompile("its result for one realisation depends on the others in the batch")
        raise CannotCompile("this one gives other values than in PyTorch")
    if weights and (drift := _shares(nearby, expected).max()) < CHAOS:
        allowed = SLACK * drift + 30 * eps**0.5
        if (_shares(found, expected) > allowed).any():
            raise CannotCompile("this one gives another gradient than in PyTorch")


def _outcome(run: Run, problem: Problem, batch: Batch, weights: list[Any]) -> Outcome:
    with torch.set_grad_enabled(bool(weights)):
        solution = run(problem, batch.start)
        history = padded_history(solution.history, batch.iterations)
        scored = Point.at(batch.problem, solution.design).objective
        figures, gradients = torch.cat([history, (scored - history[:, -1])[:, None]], 1), ()
        if weights and figures.requires_grad:
            total = _SEED_SIZE * ((_random(history) * history).sum() + scored.sum())
            gradients = torch.autograd.grad(total, weights, materialize_grads=True)  # type: ignore[assignment]
    return Outcome(figures.detach(), gradients or tuple(map(torch.zeros_like, weights)))


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """0 where neither is finite, and huge where only one is."""
    distance = (first - second).abs().double().nan_to_num(1e100, 1e100)
    return torch.where(first.isfinite() | second.isfinite(), distance, 0)


def _shares(found: Outcome, expected: Outcome) -> Tensor:
    """The error of each tensor's gradient, as a share of that gradient."""
    pairs = zip(found.gradients, expected.gradients, strict=True)
    errors = torch.stack([_distance(*pair).norm() for pair in pairs])
    sizes = torch.stack([x.abs().double().nan_to_num(0, 0).norm() for x in expected.gradients])
    return errors / (sizes + 1e-3 * sizes.max() + 1e-100)


def _random(like: Tensor) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(0))


def _rows(design: Design | None, rows: list[int]) -> Design | None:
    return None if design is None else design[torch.tensor(rows)]


def _batch(recorded: Recorded, most: int) -> Batch:
    """The problem's first realisations. If it has too few, changed copies of them follow."""
    problem = recorded.problem
    count = min(most, len(problem), _MOST_ENTRIES // problem.system.channel_entries)
    count = max(count, LEAST_ROWS, recorded.program.sizes.lanes)
    rows = [n % len(problem) for n in range(count)]
    batch, is_copy = problem[rows], torch.arange(count).view(-1, 1, 1, 1) >= len(problem)
    gains = torch.where(is_copy, batch.gains * (1 + _random(batch.gains)), batch.gains)
    return Batch(
        replace(batch, gains=gains), _rows(recorded.start, rows), recorded.stages.iterations
    )


def _twins(network: Unrolled, recorded: Recorded) -> Iterator[Unrolled]:
    """Copies with other weights: one for each kind of layer, and then one of the whole depth."""
    whole, generator = copy_of(network), torch.Generator().manual_seed(0)
    for weights in whole.parameters():
        shares = SHAKE * (1 + torch.rand(weights.shape, generator=generator)) / 2
        weights.data = weights.data + shares * torch.where(weights.data == 0, 1, weights.data)
    stages: Any = recorded.stages
    layers = list(islice(network.indices(stages.continues), network.iterations))
    kinds = [recorded.program.recorded[x][0] for x in stages.order()[1:]]
    for index in dict(zip(kinds[1:], layers[1:], strict=True)).values() if layers[3:] else ():
        short = copy_of(whole)
        short.iterations = 3
        vars(short)["indices"] = partial(_first_and_then, layers[0], index)
        yield short
    yield whole


def _first_and_then(first: int, index: int, continues: bool) -> Iterator[int]:
    return chain([first], repeat(index))


def _check_keeps_nothing(network: Unrolled, problem: Problem, start: Design | None) -> None:
    """Machine code has no side effects and no random numbers. So PyTorch must show none."""
    twin = copy_of(network)
    weights = [weakref.ref(x) for x in twin.parameters()]
    before = _attributes(twin)
    with torch.enable_grad():
        first, second = (twin(problem, start).history.detach() for _ in range(2))
    after = _attributes(twin)
    for name, values in after.items():
        old = before.get(name, [None])
        if len(old) != len(values) or not all(map(_is_same, old, values)):
            raise CannotCompile(f"its layers change {name}, and may keep state only in memory")
    if not torch.equal(first.nan_to_num(), second.nan_to_num()):
        raise CannotCompile("its results change from call to call")
    twin = before = after = values = old = None  # type: ignore[assignment]
    if any(x() is not None for x in weights):
        gc.collect()
    if any(x() is not None for x in weights):
        raise CannotCompile("its layers keep their results outside memory, as in a global list")


def _attributes(network: Unrolled) -> dict[str, list[Any]]:
    return {
        f"{prefix or 'self'}.{name}": tree_leaves(value)
        for prefix, module in network.named_modules()
        for name, value in vars(module).items()
    }


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first, int | float | str) and repr(first) == repr(second))
