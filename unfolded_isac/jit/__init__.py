"""The compiled back end. Only `backend.py` imports it, and everything runs without it.

1. `network` and `search` describe a solver as stages: a start, and layers.
2. `trace` records the stages, and `linking` gives their arrays a place in memory.
3. `codegen` turns the recording into machine code, and a `driver` loops over the stages.
4. `library` keeps the programs, and `call` runs one on a problem's tensors.
5. `check` compares a program that holds a user's code with PyTorch, before it is used.

`compiled` joins these steps, and `c` makes a C library of the same programs.
"""

from unfolded_isac.jit.compiled import compile_solver

__all__ = ["compile_solver"]
