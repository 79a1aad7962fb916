"""Deep-unfolded wideband ISAC beamforming for dynamic metasurface antennas.

The names below are the public API. Submodules may change between releases.
"""

from unfolded_isac.errors import InputError
from unfolded_isac.files.channels.opened import load_channels
from unfolded_isac.files.checkpoints import load_model
from unfolded_isac.physics.digital import Digital
from unfolded_isac.physics.elements import ElementModel
from unfolded_isac.physics.flat import Flat, FlatDeployed
from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.physics.microstrip import Substrate
from unfolded_isac.physics.system import System
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.channels import Channels, NearField, make_channels
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem, make_problem
from unfolded_isac.problem.scores import Scores, score
from unfolded_isac.problem.utility import Objective, Utility
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.solvers.dispatch import solve
from unfolded_isac.solvers.paper.line_search import LineSearch
from unfolded_isac.solvers.paper.pga import Unfolded
from unfolded_isac.solvers.paper.sca import Sca
from unfolded_isac.solvers.reference import Reference
from unfolded_isac.solvers.structured.solver import Structured

__version__ = "0.1.0"
__all__ = [
    "Channels",
    "Design",
    "Digital",
    "ElementModel",
    "Flat",
    "FlatDeployed",
    "InputError",
    "LineSearch",
    "Lorentzian",
    "NearField",
    "Objective",
    "Point",
    "Problem",
    "Reference",
    "Sca",
    "Scores",
    "Solution",
    "Solver",
    "Structured",
    "Substrate",
    "System",
    "Unfolded",
    "Utility",
    "load_channels",
    "load_model",
    "make_channels",
    "make_problem",
    "objective_bound",
    "score",
    "solve",
]
