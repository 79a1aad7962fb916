"""Turns PyTorch formulas into machine code for one small problem, so each is written only once.

PyTorch spends microseconds on every operation, which is far more than the arithmetic of one
channel. The steps from a formula to machine code are:

1. `recorder` runs the formula once, and notes its operations as a `graph`. `composites` and
   `rewrites` bring them into forms that have a rule.
2. `rules` gives each operation's entries as the scalar formulas of `scalars`.
3. `fusion` chooses the arrays to store. Each becomes a loop nest of `loops`.
4. `grouping` lets nests share their loops, and `kernel` writes out the short ones, by `unrolling`.
5. `emit`, `instructions` and `module` write LLVM's language. The lanes hold subcarriers,
   or whole problems.
6. `machine` compiles it.

`inputs` finds the numbers in an object, and `builder` serves code that is written by hand. The
package knows nothing about antennas. All sizes are fixed when the code is made.
"""


class CannotCompile(NotImplementedError):
    """A formula does something that has no exact rule. The message says what."""
