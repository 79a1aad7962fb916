"""A network for the compiled back end. Each layer is recorded, and equal ones share their code."""

from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate, islice
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from unfolded_isac.compiled.driver import Driver, Sizes
from unfolded_isac.compiled.stages import Arguments
from unfolded_isac.compiled.trace import State, Trace
from unfolded_isac.compiler.builder import Value
from unfolded_isac.compiler.loops import WIDTH
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.formulation import Formulation
from unfolded_isac.problem.point import Point

_NOT_IN_LAYERS = ("training", "iterations", "tolerance", "feedback", "trained_for")


class _Loop(Driver):
    """`Solver.forward`. The schedule has each column's stage. The first number is the tolerance."""

    def solve_group(self, is_last: Value) -> None:
        code, sizes, tolerance = self.code, self.sizes, self.numbers[0]
        turn = code.variable(code.value(0))
        with code.repeated() as columns:
            turn.store((column := turn.load()) + 1)
            source, target = (self.own + ((column + x) & 1) * sizes.state for x in (0, 1))
            self.run(self.schedule[column], source, target, self.numbers + (column * sizes.row + 1))
            objective = self.figure(target)
            self.cell.store(objective - self.figure(self.kept))
            is_kept = column.equals(0).repeated(WIDTH) | (objective - objective).equals(0)
            self.take(self.kept, target, sizes.head, is_kept)

            def is_level(lane: Value, history: Any) -> Value:
                change = self.cell[lane]
                return (column > 0) & (change < tolerance) & (change * -1 < tolerance)

            code.leave(columns, self.record(column, is_level).load().equals(0))


class _AnyLayer:
    """An index that only picks a layer's weights. Any other use of it is an error."""

    __hash__ = __eq__ = __bool__ = __format__ = None  # type: ignore[assignment]


class _Weights(TorchFunctionMode):
    """What a stage reads of the parameters is its row. `weights[index]` reads only that part.

    `places` has each one's offset among all weights, and by how much that grows with the layer.
    """

    def __init__(self, network: Unrolled, trace: Trace) -> None:
        super().__init__()
        self.trace, self.num_layers, self.places = trace, network.num_layers, WeakIdKeyDictionary()
        offsets = accumulate(map(Tensor.numel, network.parameters()), initial=0)
        self.places.update({x: (next(offsets), 0) for x in network.parameters()})

    def noted(self, stage: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
        """The stage's result, and the place and the size of each part that it read."""
        self.parts: list[tuple[int, ...]] = []
        with self:
            return stage(*arguments), self.parts

    def _read(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._read, value))
        if not isinstance(value, Tensor) or value not in self.places:
            return value
        before = sum(size for *_, size in self.parts)
        self.parts.append((*self.places[value], value.numel()))
        return self.trace.row(value, before)

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__ and args[0] in self.places:
            (whole, index), is_any = args, type(args[1]) is _AnyLayer
            if is_any or type(index) is int:
                part, (offset, growth) = (
                    whole[self.num_layers - 1 if is_any else index],
                    self.places[whole],
                )
                self.places[part] = (
                    (offset, growth + part.numel())
                    if is_any
                    else (offset + index % len(whole) * part.numel(), growth)
                )
                return part
        return func(*self._read(args), **{x: self._read(y) for x, y in (kwargs or {}).items()})


class NetworkStages:
    driver: type[Driver] = _Loop

    def __init__(self, network: Unrolled, continues: bool) -> None:
        self.network, self.continues = network, continues
        self.iterations, self.ends_early = network.iterations, bool(network.tolerance)
        settings = {
            x: y for x, y in vars(network).items() if x[0] != "_" and x not in _NOT_IN_LAYERS
        }
        shapes = [(name, x.shape) for name, x in network.named_parameters()]
        self.formulas = repr((type(network), settings, shapes))

    def record(self, trace: Trace) -> Any:
        """The stage and the parts of the weights: of the start, and then of each layer."""
        network, weights = self.network, _Weights(self.network, trace)
        if trace.start is None:
            first, parts = weights.noted(network.start, trace.problem)
        else:
            first, parts = Point.nearest(Formulation(trace.problem), trace.start).projected(), []
        source = trace.carry(State(*weights.noted(network.layer, 0, first, None)[0]))

        def layer(index: Any) -> tuple[int, list[Any]]:
            result, parts = weights.noted(network.layer, index, source.point, source.memory)
            return trace.stage(State(*result)), parts

        recorded = [(trace.stage(State(first)), parts)]
        with suppress(TypeError):  # Most layers are all alike, and one recording is much faster.
            return recorded + [layer(_AnyLayer())] * network.num_layers
        return recorded + [layer(index) for index in range(network.num_layers)]

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments:
        network = self.network
        weights = np.concatenate([[], *(x.numpy(force=True).ravel() for x in network.parameters())])
        rows = np.zeros((len(recorded), sizes.row))
        for layer, (row, (_, parts)) in enumerate(zip(rows, recorded, strict=True), -1):
            values = np.concatenate([[], *(weights[x + layer * y :][:n] for x, y, n in parts)])
            row[: len(values)] = values
        order = [0, *(1 + x for x in islice(network.indices(self.continues), self.iterations))]
        numbers = np.append(network.tolerance, rows[order])
        return Arguments([recorded[x][0] for x in order], numbers, 2 * sizes.state)
