"""An unfolded network as stages. Layers that do the same operations share their code."""

import copy
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from unfolded_isac.common.classes import package_class
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.driver import Driver, Sizes
from unfolded_isac.jit.network_driver import BothWays, Layers, PlainLayers
from unfolded_isac.jit.program import Arguments
from unfolded_isac.jit.trace import State, Trace, adjoint
from unfolded_isac.jit.weights import AnyLayer, Part, Weights, flattened
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.checks import legal_layer
from unfolded_isac.networks.unrolled import Unrolled, own_loop
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.solvers.base import Run

_NOT_IN_LAYERS = ("training", "iterations", "tolerance", "trained_for")
Recording = tuple[State, list[Part]]
MAX_KINDS = 6
"""Of layers. Each takes seconds to compile."""
MAX_ROW = 2**14
"""The gain over PyTorch fades with the weights in a layer, and each realisation has a copy."""
_THE_LOOP = ("forward", "__call__", "iterate", "resume", "indices", "assumed")


class NetworkStages:
    """One of our networks, whose points are legal."""

    takes_power = False
    _placed: tuple[list[int], Any] = ([], None)

    def __init__(self, network: Unrolled, continues: bool, differentiates: bool = False) -> None:
        self.network, self.continues, self.differentiates = network, continues, differentiates
        self.iterations, self.ends_early = network.iterations, bool(network.tolerance)
        self.driver: type[Driver] = BothWays if differentiates else Layers
        ignored = _NOT_IN_LAYERS + (() if differentiates else ("feedback",))
        settings = {x: y for x, y in vars(network).items() if x[0] != "_" and x not in ignored}
        shapes = [(x, y.shape, y.dtype, y.requires_grad) for x, y in network.named_parameters()]
        self.formulas: str | None = repr((package_class(network), settings, shapes))

    def running(self, network: Unrolled) -> "NetworkStages":
        """The same stages, with the weights and the order of layers that a copy has."""
        other = copy.copy(self)
        other.network, other.iterations = network, network.iterations
        return other

    def in_pytorch(self) -> Run:
        """What the stages must agree with."""
        return self.network

    def first(self, trace: Trace, weights: Weights) -> tuple[Point, list[Part]]:
        if trace.start is None:
            return weights.noted(self.network.start, trace.problem)
        given = Point.nearest(Formulation(trace.problem), trace.start)
        return self.network._at_budget(given), []

    def state(self, point: Point, memory: Any) -> State:
        return State(point, memory)

    def recordings(self, trace: Trace, weights: Weights) -> list[Recording]:
        """Of the start, of each layer, and of each layer that may come first, with no memory."""
        network, (first, parts) = self.network, self.first(trace, weights)
        point, memory = weights.noted(network.layer, 0, first, None)[0]
        sample = pytree.tree_map_only(Tensor, trace.recorder.input, memory)
        source = trace.carry(self.state(point, sample))

        def layers(given: Any, count: int) -> list[Recording]:
            def layer(index: Any) -> Recording:
                result, parts = weights.noted(network.layer, index, source.point, given)
                return self.state(*result), parts

            with suppress(TypeError):  # Most layers are all alike, and one recording is faster.
                return [layer(AnyLayer())] * count
            return list(map(layer, range(count)))

        start = self.state(first, pytree.tree_map_only(Tensor, torch.zeros_like, memory))
        later = layers(source.memory, depth := network.num_layers)
        openings = later if memory is None else layers(None, depth if self.continues else 1)
        return [(start, parts), *later, *openings]

    def record(self, trace: Trace) -> Any:
        """The stage, the adjoint and the parts of the row, for each of `recordings`."""
        found = self.recordings(trace, Weights(self.network, self.network.num_layers, trace))
        states = {id(state): state for state, _ in found}
        stages = {key: trace.stage(x) for key, x in states.items()}
        adjoints = {
            key: adjoint(trace, x) if self.differentiates else 0 for key, x in states.items()
        }
        return [(stages[id(x)], adjoints[id(x)], parts) for x, parts in found]

    def layers(self) -> list[int]:
        return list(islice(self.network.indices(self.continues), self.iterations))

    def order(self) -> list[int]:
        """The recording for each column of the history."""
        layers, depth = self.layers(), self.network.num_layers
        return [0, *(1 + depth + x for x in layers[:1]), *(1 + x for x in layers[1:])]

    def places(self, sizes: Sizes, recorded: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each column's row: its entries' places among the weights, or else -1 and a number."""
        if (order := self.order()) != self._placed[0]:  # Training asks twice in each update.
            self._placed = order, self._places(order, sizes, recorded)
        return self._placed[1]

    def _places(
        self, order: list[int], sizes: Sizes, recorded: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        depth = self.network.num_layers
        places, numbers = np.full(shape := (len(recorded), sizes.row), -1), np.zeros(shape)
        for number in set(order):
            at, layer = 0, (number - 1) % depth
            for offset, growth, size, own in recorded[number][-1]:
                if own:
                    numbers[number, at : at + size] = own
                else:
                    first = offset + layer * growth
                    places[number, at : at + size] = np.arange(first, first + size)
                at += size
        return places[order], numbers[order]

    def rows(self, sizes: Sizes, recorded: Any) -> np.ndarray:
        places, numbers = self.places(sizes, recorded)
        return np.append(flattened(self.network), 0)[places] + numbers

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments:
        rows = self.rows(sizes, recorded)
        states = 2 + (self.iterations + 1) * self.differentiates
        schedule = [recorded[x][:2] for x in self.order()]
        return Arguments(schedule, np.append(self.network.tolerance, rows), states * sizes.state)


class UserStages(NetworkStages):
    """A network with code of its own, of which nothing is assumed.

    A state's point is the legal one that is scored. Its memory has the network's own point.
    """

    def __init__(self, network: Unrolled, continues: bool, differentiates: bool = False) -> None:
        super().__init__(network, continues, differentiates)
        self.formulas, self.driver = None, BothWays if differentiates else PlainLayers
        if name := own_loop(network, _THE_LOOP):
            raise CannotCompile(f"this one has its own {name}")
        if network._forward_hooks or network._forward_pre_hooks:
            raise CannotCompile("this one has hooks")
        self.opening, *later = self.layers() or [0]
        self.later = sorted(set(later))

    def record(self, trace: Trace) -> Any:
        """It records a copy, so that a layer which changes its network does no harm."""
        network = self.network
        with trace.recorder.paused():
            self.network = copy_of(network)
        try:
            recorded = super().record(trace)
        finally:
            self.network = network
        if len(trace.stages) - 1 > MAX_KINDS:
            trace.check_rules()
            raise CannotCompile(f"more than {MAX_KINDS} of its layers differ in their operations")
        if max(sum(x.size for x in parts) for *_, parts in recorded) > MAX_ROW:
            raise CannotCompile(f"a layer has more than {MAX_ROW:,} weights")
        return recorded

    def recordings(self, trace: Trace, weights: Weights) -> list[Recording]:
        """Of the start, of the first layer, which has no memory, and of each later one."""
        network, (first, parts) = self.network, self.first(trace, weights)
        point, memory = weights.noted(network.layer, self.opening, first, None)[0]
        kept, form = pytree.tree_flatten(memory)
        if not all(x is None or isinstance(x, Tensor) for x in kept):
            raise CannotCompile("its memory holds more than tensors")

        def state(point: Point, memory: Any) -> State:
            found, own_form = pytree.tree_flatten(memory)
            if own_form != form or [x is None for x in found] != [x is None for x in kept]:
                raise CannotCompile("its memory changes its form")
            if point.problem is not trace.problem:
                raise CannotCompile("it returns a point of another problem")
            scored = legal_layer(point.with_design(point.design))  # The same steps in all layers.
            return self.state(scored, (point, tuple(found)))

        sample = [x if x is None else trace.recorder.input(x) for x in kept]
        source, given = trace.carry(state(point, pytree.tree_unflatten(sample, form))).memory
        empty = [x if x is None else torch.zeros_like(x) for x in kept]

        def layer(index: int, is_first: bool = False) -> tuple[Recording, set[Any]]:
            copies = [x if x is None else x.clone() for x in given]  # A layer may write to them.
            memory = None if is_first else pytree.tree_unflatten(copies, form)
            result, parts = weights.noted(network.layer, index, source, memory)
            trace.check(found := state(*result))
            return (found, parts), weights.seen

        opening, later = layer(self.opening, is_first=True), self.later
        found = [layer(x) for x in later]
        if any(seen != found[0][1] for _, seen in found):
            weights.constants = set.intersection(*(seen for _, seen in found))
            found = [layer(x) for x in later]
        trace.check(start := state(first, pytree.tree_unflatten(empty, form)))
        return [(start, parts), *(x for x, _ in (opening, *found))]

    def order(self) -> list[int]:
        layers = self.layers()
        return [0, 1, *(2 + self.later.index(x) for x in layers[1:])][: 1 + len(layers)]
