"""A user's network for the compiled back end. Nothing is assumed of it that is not checked."""

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from unfolded_isac.compiled.state import State
from unfolded_isac.compiled.trace import Trace
from unfolded_isac.compiler import CannotCompile
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.checks import legal
from unfolded_isac.networks.compiled.changes import attributes_of, first_change
from unfolded_isac.networks.compiled.drivers import BothWays, PlainLayers
from unfolded_isac.networks.compiled.stages import NetworkStages, Recording
from unfolded_isac.networks.compiled.weights import Weights
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point

MAX_KINDS = 6
"""Of layers. Each takes seconds to compile."""
MAX_ROW = 2**14
"""The gain over PyTorch fades with the weights in a layer, and each realisation has a copy."""
_THE_LOOP = ("forward", "__call__", "iterate", "resume", "indices", "assumed")


class OwnStages(NetworkStages):
    """A state's point is the legal one that is scored. Its memory has the network's own point."""

    def __init__(self, network: Unrolled, continues: bool, differentiates: bool = False) -> None:
        super().__init__(network, continues, differentiates)
        self.formulas, self.driver = None, BothWays if differentiates else PlainLayers
        for name in _THE_LOOP:
            if name in vars(network) or getattr(type(network), name) is not getattr(Unrolled, name):
                raise CannotCompile(f"this one has its own {name}")
        if network._forward_hooks or network._forward_pre_hooks:
            raise CannotCompile("this one has hooks")

    def record(self, trace: Trace) -> Any:
        """It records a copy, so that a layer which changes its network does no harm."""
        network = self.network
        with trace.recorder.paused():
            self.network = copy_of(network)
        try:
            before, recorded = attributes_of(self.network), super().record(trace)
            after = attributes_of(self.network)
        finally:
            self.network = network
        if changed := first_change(before, after):
            raise CannotCompile(f"its layers change {changed}, and may keep state only in memory")
        if len(trace.stages) - 1 > MAX_KINDS:
            raise CannotCompile(f"more than {MAX_KINDS} of its layers differ in their operations")
        if max(sum(x.size for x in parts) for *_, parts in recorded) > MAX_ROW:
            raise CannotCompile(f"a layer has more than {MAX_ROW:,} weights")
        return recorded

    def recordings(self, trace: Trace, weights: Weights) -> list[Recording]:
        """Of the start, of the first layer, which has no memory, and of each later one."""
        network, (first, parts) = self.network, self.first(trace, weights)
        index, *later = [x - 1 for x in super().order()[1:]] or [0]
        point, memory = weights.noted(network.layer, index, first, None)[0]
        kept, form = pytree.tree_flatten(memory)
        if not all(x is None or isinstance(x, Tensor) for x in kept):
            raise CannotCompile("its memory holds more than tensors")

        def state(point: Point, memory: Any) -> State:
            found, own_form = pytree.tree_flatten(memory)
            if own_form != form or [x is None for x in found] != [x is None for x in kept]:
                raise CannotCompile("its memory changes its form")
            if point.problem is not trace.problem:
                raise CannotCompile("it returns a point of another problem")
            return State(legal(point.formulation, point.design), (point, tuple(found)))

        sample = [x if x is None else trace.recorder.input(x) for x in kept]
        source, given = trace.carry(state(point, pytree.tree_unflatten(sample, form))).memory
        empty = [x if x is None else torch.zeros_like(x) for x in kept]

        def layer(index: int, is_first: bool = False) -> tuple[Recording, set[Any]]:
            memory = None if is_first else pytree.tree_unflatten(list(given), form)
            result, parts = weights.noted(network.layer, index, source, memory)
            trace.check(found := state(*result))
            return (found, parts), weights.seen

        opening, later = layer(index, is_first=True), sorted(set(later))
        found = [layer(x) for x in later]
        if any(seen != found[0][1] for _, seen in found):
            weights.constants = set.intersection(*(seen for _, seen in found))
            found = [layer(x) for x in later]
        trace.check(start := state(first, pytree.tree_unflatten(empty, form)))
        return [(start, parts), *(x for x, _ in (opening, *found))]

    def order(self) -> list[int]:
        _, *layers = super().order()
        later = sorted(set(layers[1:]))
        return [0, 1, *(2 + later.index(x) for x in layers[1:])][: 1 + len(layers)]
