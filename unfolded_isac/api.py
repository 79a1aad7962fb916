"""The public API, which `import unfolded_isac` gives."""

from unfolded_isac.antennas.base import Antenna, Scene
from unfolded_isac.antennas.coupled import CoupledFeed
from unfolded_isac.antennas.ideal import IdealFeed
from unfolded_isac.antennas.loaded import LoadedFeed
from unfolded_isac.channels.fading import Fading, Multipath, Rayleigh, Rician
from unfolded_isac.channels.near_field import NearField, make_channels
from unfolded_isac.dispatch import solve
from unfolded_isac.estimation.base import Estimate, Estimator, Sounding
from unfolded_isac.estimation.pilots import Pilots
from unfolded_isac.estimation.unfolded import UnfoldedEstimator
from unfolded_isac.evaluation.comparison import evaluate
from unfolded_isac.files.channels.opened import load_channels
from unfolded_isac.files.checkpoints import load_model, save_model
from unfolded_isac.files.elements.curve import Diode
from unfolded_isac.files.elements.table import Table
from unfolded_isac.files.exported import export
from unfolded_isac.files.multiport import MultiportFeed
from unfolded_isac.files.stored import load_design
from unfolded_isac.networks.gnn import Gnn
from unfolded_isac.networks.mlp import Mlp
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.networks.unfolded_wmmse import UnfoldedWmmse
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.physics.channels import Channels
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.digital import Digital
from unfolded_isac.physics.elements.flat import Flat, FlatDeployed
from unfolded_isac.physics.elements.lorentzian import Lorentzian
from unfolded_isac.physics.elements.phase_shifter import PhaseShifter
from unfolded_isac.physics.elements.varactor import Varactor
from unfolded_isac.physics.microstrip import Substrate
from unfolded_isac.physics.operations import rms
from unfolded_isac.physics.radar import Radar
from unfolded_isac.physics.system import System
from unfolded_isac.prepared import prepare
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.consumption import Consumption
from unfolded_isac.problem.deployment import score_under_errors
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.making import make_problem
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, collate
from unfolded_isac.problem.scores import Scores, score
from unfolded_isac.problem.signal import Signal
from unfolded_isac.problem.terms.base import Term
from unfolded_isac.problem.uncertainty import Errors
from unfolded_isac.problem.utility import Utility
from unfolded_isac.scenarios.estimating import with_pilots
from unfolded_isac.settings.errors import InputError
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.solvers.line_search import LineSearch
from unfolded_isac.solvers.sca import Sca
from unfolded_isac.solvers.wmmse import Wmmse
from unfolded_isac.structured.reference import Reference
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.in_python import train

__all__ = [
    "Antenna",
    "Channels",
    "Consumption",
    "CoupledFeed",
    "Design",
    "Digital",
    "Diode",
    "ElementModel",
    "Errors",
    "Estimate",
    "Estimator",
    "Fading",
    "Flat",
    "FlatDeployed",
    "Gnn",
    "IdealFeed",
    "InputError",
    "LineSearch",
    "LoadedFeed",
    "Lorentzian",
    "Mlp",
    "Multipath",
    "MultiportFeed",
    "NearField",
    "Objective",
    "PhaseShifter",
    "Pilots",
    "Point",
    "Problem",
    "Radar",
    "Rayleigh",
    "Reference",
    "Rician",
    "Sca",
    "Scene",
    "Scores",
    "Signal",
    "Solution",
    "Solver",
    "Sounding",
    "Structured",
    "Substrate",
    "System",
    "Table",
    "Term",
    "Unfolded",
    "UnfoldedEstimator",
    "UnfoldedWmmse",
    "Unrolled",
    "Utility",
    "Varactor",
    "Wmmse",
    "collate",
    "evaluate",
    "export",
    "load_channels",
    "load_design",
    "load_model",
    "make_channels",
    "make_problem",
    "objective_bound",
    "prepare",
    "rms",
    "save_model",
    "score",
    "score_under_errors",
    "solve",
    "train",
    "with_pilots",
]
