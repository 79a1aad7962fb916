"""What the compiled back end needs to know of a solver."""

from typing import Any, NamedTuple, Protocol

from numpy.typing import ArrayLike

from unfolded_isac.compiled.driver import Driver, Sizes
from unfolded_isac.compiled.trace import Trace


class Arguments(NamedTuple):
    """The integers and the real numbers that a driver reads, and the size of its own room."""

    schedule: ArrayLike
    numbers: ArrayLike
    room: int


class Stages(Protocol):
    """A start and layers, which may not branch on a tensor's values."""

    formulas: Any
    """All that the recording depends on, beside the problem. Its numbers become inputs.

    It is None for a user's code, which may depend on anything, and so is recorded every time.
    """
    differentiates: bool
    """Whether it adds adjoints too."""
    driver: type[Driver]
    iterations: int
    ends_early: bool
    """Whether the history ends when the last realisation stops."""

    def record(self, trace: Trace) -> Any:
        """Add the stages. What it returns is kept with the program, as JSON, for `arguments`."""

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments: ...
