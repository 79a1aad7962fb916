"""A network in training: as machine code where that is possible, and in PyTorch elsewhere."""

import warnings
from typing import Any

from unfolded_isac.dispatch import cause_of, obstacle, refuse
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.errors import InputError
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.training.data import Data


class Compiling:
    """Calling it is like calling the model. Once it has met an obstacle, it stays in PyTorch."""

    def __init__(self, model: Solver, data: Data, backend: str) -> None:
        self.model, self.backend, self.compiles = model, backend, backend != "torch"
        self.compiled: Any = None
        varied = "training.scenarios=varied changes the sizes" if data.is_varied else None
        if self.compiles and (cause := obstacle(data.validation[0], model) or varied):
            self._give_up(cause)

    def __call__(self, problem: Problem) -> Solution:
        if not self.compiles:
            return self.model(problem)
        try:
            if self.compiled is None:
                # It needs llvmlite and private hooks of PyTorch, which may be missing.
                from unfolded_isac.networks.compiled.gradient import Differentiated

                assert isinstance(self.model, Unrolled)
                self.model.check(problem)
                self.compiled = Differentiated(self.model, problem)
            return self.compiled(problem)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Whatever stops the compiler, PyTorch can still train.
            cause = cause_of(error)
        solution = self.model(problem)  # A fault of its own comes first.
        if solution.history.requires_grad:
            self._give_up(f"{type(self.model).__name__} cannot be compiled: {cause}")
        return solution

    def _give_up(self, cause: str) -> None:
        refuse(self.backend, cause)
        self.compiles = False
        if isinstance(self.model, Unrolled):
            warnings.warn(f"Training in PyTorch, since {cause}.", stacklevel=1)
        else:  # That is no surprise.
            print(f"Training in PyTorch, since {cause}.")
