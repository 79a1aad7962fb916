"""The compiled iteration loop, and the bridge between it and PyTorch."""

import math
import sys
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numba import njit
from numba.core import event

from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.problem.utility import Rate
from unfolded_isac.solvers.base import Solution, SteppedSolver
from unfolded_isac.solvers.compiled.closed_form import Priced
from unfolded_isac.solvers.compiled.lanes import WIDTH, inlined, kernel, lane
from unfolded_isac.solvers.compiled.pga import ascent_layer, spread_start
from unfolded_isac.solvers.compiled.point import (
    Constants,
    Point,
    Scene,
    is_feasible,
    make_scene,
    objective,
)
from unfolded_isac.solvers.compiled.structured import structured_layer, structured_start
from unfolded_isac.solvers.structured import RACE_LAYERS, Structured


@inlined
def _ascent_start(
    scene: Scene, resonance: np.ndarray, normalise: int
) -> tuple[Point, Point, float]:
    point = spread_start(scene, resonance)
    return point, point, objective(scene, point)


@inlined
def _ascent_next(
    scene: Scene, point: Point, steps: np.ndarray, layer: int, normalise: int
) -> tuple[Point, Point, float]:
    point = ascent_layer(scene, point, steps, normalise > 0)
    return point, point, objective(scene, point)


@kernel
def _leader(scene: Scene, states: list[Priced], alone: bool) -> tuple[list[Priced], Point, float]:
    best, highest = states[0], (False, -math.inf)
    for state in states:
        rank = is_feasible(state.point), objective(scene, state.point)
        if rank > highest:
            best, highest = state, rank
    return [best] if alone else states, best.point, highest[1]


@inlined
def _race_start(
    scene: Scene, resonance: np.ndarray, count: int
) -> tuple[list[Priced], Point, float]:
    return _leader(scene, structured_start(scene, resonance, count), False)


@inlined
def _race_next(
    scene: Scene, states: list[Priced], steps: np.ndarray, layer: int, count: int
) -> tuple[list[Priced], Point, float]:
    states = [structured_layer(scene, state, steps) for state in states]
    return _leader(scene, states, layer == RACE_LAYERS)


def _looped(start: Any, advance: Any, keeps_best: bool) -> Callable[..., None]:
    """`Solver.forward` for a slice of realisations. Each step gives (state, point, objective)."""

    @inlined
    def loop(shared: Any, plan: Any, batch: Any, first: int, stop: int) -> None:
        constants, (steps, tolerance, option) = Constants(*shared), plan
        frequencies, waveguide, spread, gains, reflection = batch[:5]
        parameters, precoder, history, iterations = batch[5:]
        low, high, resonance = min(frequencies), max(frequencies), spread.copy()
        for n in range(len(spread)):
            resonance[n] = low + (high - low) * spread[n]
        for row in range(first, stop):
            scene = make_scene(constants, frequencies, waveguide, gains[row], reflection[row])
            state, kept, last = start(scene, resonance, option)
            history[row], iterations[row] = last, 0
            for layer in range(1, history.shape[1]):
                row_of_steps = steps[min(layer, len(steps)) - 1]
                state, point, value = advance(scene, state, row_of_steps, layer, option)
                settled = abs(value - last) < tolerance
                is_best = (is_feasible(point), value) > (is_feasible(kept), last)
                if math.isfinite(value) and (is_best or not keeps_best):
                    kept, last = point, value
                history[row, layer], iterations[row] = last, layer
                if settled:
                    history[row, layer:] = last
                    break
            for block in range(kept.aperture.parameters.shape[0]):
                for n in range(kept.aperture.parameters.shape[1]):
                    parameters[block, row, n] = kept.aperture.parameters[block, n]
            for m in range(precoder.shape[1]):
                for chain in range(precoder.shape[2]):
                    for column in range(precoder.shape[3]):
                        entry = kept.precoder[m // WIDTH, chain, column]
                        precoder[row, m, chain, column] = lane(entry, m % WIDTH)

    return loop


_ascend = _looped(_ascent_start, _ascent_next, False)
_race = _looped(_race_start, _race_next, True)


def _source_digest() -> int:
    package, parts = Path(__file__).parents[2], ("physics", "problem", "solvers")
    sources = sorted(path for part in parts for path in (package / part).rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def _cached(is_structured: bool, digest: int) -> Callable[..., None]:
    """Numba's disk cache watches only this file, but its key includes closure variables."""

    @njit(cache=True, nogil=True)
    def entry(shared: Any, plan: Any, batch: Any, first: int, stop: int) -> int:
        if is_structured:
            _race(shared, plan, batch, first, stop)
        else:
            _ascend(shared, plan, batch, first, stop)
        return digest

    return entry


_DIGEST = _source_digest()
_ENTRIES = {is_structured: _cached(is_structured, _DIGEST) for is_structured in (False, True)}


_loaded: set[tuple[bool, Any]] = set()


class _CompileNotice(event.Listener):
    """Explains the wait. Numba stays silent, and sends no event if its disk cache has the code."""

    is_given = False

    def on_start(self, _: Any) -> None:
        if not self.is_given:
            self.is_given = True
            print("Compiling a Numba kernel: up to a minute, and only once.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def _shared(problem: Problem) -> tuple[Any, ...]:
    """The fields of `Constants`. Numba recognises a plain tuple much faster than a named one."""
    objective, hardware = problem.objective, cast(Lorentzian, problem.hardware)
    return (
        problem.num_chains,
        problem.system.num_subcarriers,
        problem.power,
        float(objective.weight),
        float(objective.barrier_weight),
        float(objective.barrier_floor),
        type(objective.function) is Rate,
        float(hardware.oscillator_strength),
        tuple((float(low), float(high)) for low, high in hardware.ranges),
        _array(problem.min_sinr),
    )


def _array(values: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def solve_compiled(problem: Problem, solver: SteppedSolver) -> Solution:
    """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
    solver.check(problem)
    gains, shared = _array(problem.gains), _shared(problem)
    count, subcarriers, receivers, elements = gains.shape
    real = gains.real.dtype
    is_structured = isinstance(solver, Structured)
    option: Any = solver.starts_for(problem) if isinstance(solver, Structured) else solver.normalise
    plan = (np.exp(_array(solver.log_steps).astype(real)), float(solver.tolerance), int(option))
    parameters = np.empty((2, count, elements), real)
    precoder = np.empty((count, subcarriers, problem.num_chains, receivers), gains.dtype)
    history, iterations = np.empty((count, solver.iterations + 1), real), np.empty(count, np.int64)
    inputs = map(_array, (problem.frequencies, problem.waveguide, problem.spread))
    batch = (*inputs, gains, _array(problem.reflection), parameters, precoder, history, iterations)

    entry, threads = _ENTRIES[is_structured], min(torch.get_num_threads(), count)
    if (is_structured, real) not in _loaded:
        with event.install_listener("numba:compile", _CompileNotice()):
            entry(shared, plan, batch, 0, 0)
        _loaded.add((is_structured, real))
    if threads <= 1:
        entry(shared, plan, batch, 0, count)
    else:
        edges = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda *rows: entry(shared, plan, batch, *rows), edges, edges[1:]))
    if solver.tolerance:
        history = history[:, : iterations.max() + 1]
    tensor = torch.from_numpy
    design = Design((tensor(parameters[0]), tensor(parameters[1])), tensor(precoder))
    return Solution(problem, design, tensor(history), tensor(iterations), "numba")
