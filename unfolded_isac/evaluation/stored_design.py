"""A design that was made or edited elsewhere, as a solver and as a `Design`."""

from pathlib import Path

from unfolded_isac.backend import solve
from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.config.saved_models import load_model
from unfolded_isac.evaluation.controller import FEEDS_SUFFIX, read_feeds, read_settings
from unfolded_isac.evaluation.designs import read_design
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.stored import Refitted, Stored


def stored_solver(path: str | Path, problem: Problem, feeds: str | Path | None = None) -> Stored:
    """Without a precoder in the file or in `feeds`, it designs the best one."""
    path = Path(path).expanduser()
    if path.name.endswith(FEEDS_SUFFIX):
        raise InputError(
            f"{path} has no elements' settings. Name it as feeds, and their table as path."
        )
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        with naming(path):
            parameters, precoder = read_settings(path, problem), None
    else:
        parameters, precoder = read_design(path, problem)
    if feeds is not None:
        with naming(feeds):
            precoder = read_feeds(Path(feeds).expanduser(), problem)
            if parameters and len(precoder) != len(parameters[0]):
                raise InputError(
                    f"it has {len(precoder)} realisations, and {path} has {len(parameters[0])}."
                )
    if precoder is not None:
        return Stored(Design(parameters, precoder).like(problem))
    empty = problem.gains.new_zeros(len(parameters[0]), 0, 0, 0)
    return Refitted(Design(parameters, empty).like(problem), load_model("structured", problem))


def load_design(path: str | Path, problem: Problem, feeds: str | Path | None = None) -> Design:
    """Read stored designs, and check that they fit a problem.

    Given only the elements' settings, it designs the best precoder for the problem's channels.

    Args:
        path: A `.npz` or `.mat` design file, or a controller's table of the elements.
        problem: The channels and the hardware.
        feeds: The controller's table of the feeds, which holds the precoder.

    Returns:
        The `Design`.
    """
    solver = stored_solver(path, problem, feeds)
    if not isinstance(solver, Refitted):
        return solver.design
    if 1 < len(solver.design.precoder) < len(problem):
        raise InputError(
            f"{path} has {len(solver.design.precoder)} designs for {len(problem)} channels."
        )
    return solve(problem, solver).design
