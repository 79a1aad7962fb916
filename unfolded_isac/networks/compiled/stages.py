"""A built-in network for the compiled back end. Equal layers share their code."""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from unfolded_isac.compiled.adjoints import adjoint
from unfolded_isac.compiled.driver import Driver, Sizes
from unfolded_isac.compiled.stages import Arguments
from unfolded_isac.compiled.state import State
from unfolded_isac.compiled.trace import Trace
from unfolded_isac.networks.compiled.drivers import BothWays, Layers
from unfolded_isac.networks.compiled.weights import AnyLayer, Part, Weights, flattened
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation

_NOT_IN_LAYERS = ("training", "iterations", "tolerance", "trained_for")
Recording = tuple[State, list[Part]]


class NetworkStages:
    """Its layers have no memory, and its points are legal."""

    def __init__(self, network: Unrolled, continues: bool, differentiates: bool = False) -> None:
        self.network, self.continues, self.differentiates = network, continues, differentiates
        self.iterations, self.ends_early = network.iterations, bool(network.tolerance)
        self.driver: type[Driver] = BothWays if differentiates else Layers
        ignored = _NOT_IN_LAYERS + ("feedback",) * (not differentiates)
        settings = {x: y for x, y in vars(network).items() if x[0] != "_" and x not in ignored}
        shapes = [(x, y.shape, y.dtype, y.requires_grad) for x, y in network.named_parameters()]
        self.formulas: str | None = repr((type(network), settings, shapes))

    def first(self, trace: Trace, weights: Weights) -> tuple[Point, list[Part]]:
        if trace.start is None:
            return weights.noted(self.network.start, trace.problem)
        return Point.nearest(Formulation(trace.problem), trace.start).projected(), []

    def recordings(self, trace: Trace, weights: Weights) -> list[Recording]:
        """Of the start, and then of each layer."""
        network, (first, parts) = self.network, self.first(trace, weights)
        source = trace.carry(State(*weights.noted(network.layer, 0, first, None)[0]))

        def layer(index: Any) -> Recording:
            result, parts = weights.noted(network.layer, index, source.point, None)
            return State(*result), parts

        with suppress(TypeError):  # Most layers are all alike, and one recording is much faster.
            return [(State(first), parts), *[layer(AnyLayer())] * network.num_layers]
        return [(State(first), parts), *map(layer, range(network.num_layers))]

    def record(self, trace: Trace) -> Any:
        """The stage, the adjoint and the parts of the row, for each of `recordings`."""
        found = self.recordings(trace, Weights(self.network, self.network.num_layers, trace))
        states = {id(state): state for state, _ in found}
        stages = {key: trace.stage(x) for key, x in states.items()}
        adjoints = {
            key: adjoint(trace, x) if self.differentiates else 0 for key, x in states.items()
        }
        return [(stages[id(x)], adjoints[id(x)], parts) for x, parts in found]

    def order(self) -> list[int]:
        """The recording for each column of the history."""
        layers = islice(self.network.indices(self.continues), self.iterations)
        return [0, *(1 + x for x in layers)]

    def places(self, sizes: Sizes, recorded: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each column's row: its entries' places among the weights, or else -1 and a number."""
        places, numbers = np.full(shape := (len(recorded), sizes.row), -1), np.zeros(shape)
        for layer, (*_, parts) in enumerate(recorded, -1):
            at = 0
            for offset, growth, size, own in parts:
                if own:
                    numbers[layer + 1, at : at + size] = own
                else:
                    places[layer + 1, at : at + size] = offset + layer * growth + np.arange(size)
                at += size
        return places[order := self.order()], numbers[order]

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments:
        places, numbers = self.places(sizes, recorded)
        rows = np.append(flattened(self.network), 0)[places] + numbers
        states = 2 + (self.iterations + 1) * self.differentiates
        schedule = [recorded[x][:2] for x in self.order()]
        return Arguments(schedule, np.append(self.network.tolerance, rows), states * sizes.state)
