"""The loop over realisations, layers and candidates: `Solver.forward` for a compiled program."""

import math
import zlib
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

PREPARE, BEGIN, LAYER, SEARCH, FINISH = range(5)
OBJECTIVE = 16
"""Where a state keeps its objective. Its merit is at 0."""
ALIGNMENT = 32
"""In real numbers. It also leaves room for a vector that is read past the end of the memory."""


@intrinsic
def _call(_: Any, address: Any, arrays: Any) -> Any:
    """Call the machine code at `address`, with a pointer to each array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], place)).data
            for place, kind in enumerate(arrays)
        ]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(address, arrays), generate


def _drive(program: Any, schedule: Any, batch: Any, first: int, stop: int) -> None:
    """Each candidate has two states in memory: a layer reads one and writes the other."""
    stage, constants, (scratch_size, scene_size, state_size, head_size) = program
    steps, survivors, searches, starts, keeps_best, tolerance = schedule
    gains, reflection, further, parameters, precoder, history, iterations = batch
    fixed = scratch_size + scene_size + head_size
    memory = np.empty(fixed + 2 * starts * state_size + 2 * ALIGNMENT, constants.dtype)
    scratch = memory[-(np.intp(memory.ctypes.data) // memory.itemsize) % ALIGNMENT :]
    scene, kept, states = scratch[scratch_size:], scratch[fixed - head_size :], scratch[fixed:]
    number, slots = np.empty(1, constants.dtype), np.empty(starts, np.intp)
    for row in range(first, stop):
        _call(
            stage[PREPARE], (constants, scratch, scene, gains[row], reflection[row], further[row])
        )
        alive, done = starts, 0
        for layer in range(history.shape[1]):
            if layer:
                alive = min(alive, survivors[layer - 1])
            for place in range(alive):
                if layer:
                    code, source = stage[LAYER + searches[layer - 1]], slots[place]
                    slot, numbers = source ^ 1, steps[layer - 1]
                else:
                    code, source, slot, numbers = stage[BEGIN], 0, 2 * place, number
                    number[0] = place
                target = states[slot * state_size :]
                _call(
                    code,
                    (constants, scratch, scene, states[source * state_size :], target, numbers),
                )
                # The candidates stay sorted, the best first.
                while place and (
                    target[0] > states[slots[place - 1] * state_size]
                    or math.isnan(states[slots[place - 1] * state_size])
                ):
                    slots[place], place = slots[place - 1], place - 1
                slots[place] = slot
            best = states[slots[0] * state_size :]
            objective, last = best[OBJECTIVE], kept[OBJECTIVE]
            if not layer or (math.isfinite(objective) and (best[0] > kept[0] or not keeps_best)):
                for index in range(head_size):
                    kept[index] = best[index]
            history[row, layer], done = kept[OBJECTIVE], layer
            if layer and abs(objective - last) < tolerance:
                break
        for layer in range(done + 1, history.shape[1]):
            history[row, layer] = kept[OBJECTIVE]
        iterations[row] = done
        _call(stage[FINISH], (constants, scratch, scene, kept, precoder[row], parameters[row]))


def _compiled(real: str) -> Any:
    """Numba names a cached file after the function, and can keep an old one under a new index.

    A name for each precision and for each version of this file makes that harmless.
    """
    function = FunctionType(_drive.__code__, globals())
    function.__qualname__ = f"drive_{real}_{zlib.crc32(Path(__file__).read_bytes()):08x}"
    compiled = njit(function, nogil=True, error_model="numpy")
    try:
        compiled.enable_caching()
    except RuntimeError:  # No folder can be written.
        return compiled
    return compiled


DRIVERS = {np.dtype(real): _compiled(real) for real in ("float32", "float64")}
