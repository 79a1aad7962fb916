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

PREPARE, BEGIN, LAYER, SEARCH, JUDGE, FINISH = range(6)
MERIT, OBJECTIVE = 0, 16
"""Where the head of a state keeps these."""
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


def workspace_size(program: np.ndarray, rounds: np.ndarray) -> int:
    """In real numbers."""
    scratch, scene, state, head = program[FINISH + 1 :].tolist()
    return int(scratch + scene + head + 2 * rounds[:, 1].max() * state + 2 * ALIGNMENT)


def _drive(
    program: Any,
    constants: Any,
    rounds: Any,
    numbers: Any,
    keeps_best: bool,
    tolerance: float,
    gains: Any,
    reflection: Any,
    further: Any,
    parameters: Any,
    precoder: Any,
    history: Any,
    iterations: Any,
    memory: Any,
    first: int,
    stop: int,
) -> None:
    """The arguments are flat, because Numba is slow to unpack a tuple.

    `program` has the addresses of the stages, then the sizes. Each candidate has two states in
    memory: a layer reads one and writes the other.
    """
    scratch_size, scene_size, state_size, head_size = program[FINISH + 1 :]
    fixed, starts = scratch_size + scene_size + head_size, rounds[:, 1].max()
    scratch = memory[-(np.intp(memory.ctypes.data) // memory.itemsize) % ALIGNMENT :]
    scene, kept, states = scratch[scratch_size:], scratch[fixed - head_size :], scratch[fixed:]
    seed, slots = np.empty(1, constants.dtype), np.zeros(starts, np.intp)
    little = np.empty(1, constants.dtype)
    for row in range(first, stop):
        channel = (gains[row], reflection[row], further[row])
        _call(program[PREPARE], (constants, scratch, scene, *channel))
        done = 0
        for turn in range(len(rounds)):
            stage, alive, first_seed, column, since = rounds[turn]
            for place in range(alive):
                source = states[slots[place] * state_size :]
                slot, given = (
                    (2 * place, seed) if stage == BEGIN else (slots[place] ^ 1, numbers[turn])
                )
                seed[0], target = first_seed + place, states[slot * state_size :]
                _call(program[stage], (constants, scratch, scene, source, target, given))
                # The candidates stay sorted, the best first.
                while place and (
                    target[MERIT] > states[slots[place - 1] * state_size]
                    or math.isnan(states[slots[place - 1] * state_size])
                ):
                    slots[place], place = slots[place - 1], place - 1
                slots[place] = slot
            if column < 0:
                continue
            best = states[slots[0] * state_size :]
            objective, last = best[OBJECTIVE], kept[OBJECTIVE]
            is_better = best[MERIT] > kept[MERIT] or not keeps_best
            if not column or (math.isfinite(objective) and is_better):
                for index in range(head_size):
                    kept[index] = best[index]
            history[row, column], done = kept[OBJECTIVE], column
            if column and abs(objective - last) < tolerance:
                break
            if since >= 0:
                _call(program[JUDGE], (constants, scratch, scene, kept, little))
                if kept[OBJECTIVE] - history[row, since] < little[0]:
                    break
        for column in range(done + 1, history.shape[1]):
            history[row, column] = kept[OBJECTIVE]
        iterations[row] = done
        _call(program[FINISH], (constants, scratch, scene, kept, precoder[row], parameters[row]))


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
