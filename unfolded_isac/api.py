"""The public API, which `import unfolded_isac` gives."""

from unfolded_isac.backend import prepare, solve
from unfolded_isac.channels.base import Channels
from unfolded_isac.channels.fading import Fading, Multipath, Rayleigh, Rician
from unfolded_isac.channels.near_field import NearField, make_channels
from unfolded_isac.channels.pilots import Estimate, Estimator, Pilots, Sounding
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.system import System
from unfolded_isac.channels.tr38901 import Cdl, Uma, Umi
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import rms
from unfolded_isac.config.estimation import with_pilots
from unfolded_isac.config.own_channels import load_channels
from unfolded_isac.config.saved_models import load_model, save_model
from unfolded_isac.config.tasks import load_task
from unfolded_isac.evaluation.c_export import export_c
from unfolded_isac.evaluation.comparison import evaluate
from unfolded_isac.evaluation.stored_design import load_design
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.digital import Digital
from unfolded_isac.hardware.elements.diode import Diode
from unfolded_isac.hardware.elements.flat import Flat, FlatDeployed
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.hardware.elements.phase_shifter import PhaseShifter
from unfolded_isac.hardware.elements.table import Table
from unfolded_isac.hardware.elements.varactor import Varactor
from unfolded_isac.hardware.feeds.base import Antenna, Scene
from unfolded_isac.hardware.feeds.coupled import CoupledFeed
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.hardware.feeds.loaded import LoadedFeed
from unfolded_isac.hardware.feeds.microstrip import Substrate
from unfolded_isac.hardware.feeds.multiport import MultiportFeed
from unfolded_isac.networks.estimator import UnfoldedEstimator
from unfolded_isac.networks.gauss_newton import GaussNewton
from unfolded_isac.networks.gnn import Gnn
from unfolded_isac.networks.mlp import Mlp
from unfolded_isac.networks.multi_start import MultiStart
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.networks.unfolded_wmmse import UnfoldedWmmse
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.deployment import score_under_errors
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.factory import make_problem
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, collate
from unfolded_isac.problem.scores import Consumption, Scores, score
from unfolded_isac.problem.signal import Signal
from unfolded_isac.problem.terms.base import Term
from unfolded_isac.problem.uncertainty import Errors
from unfolded_isac.problem.utility import Utility
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.solvers.line_search import LineSearch
from unfolded_isac.solvers.sca import Sca
from unfolded_isac.solvers.surrogate import Surrogate
from unfolded_isac.solvers.wmmse import Wmmse
from unfolded_isac.structured.reference import Reference
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.export import export
from unfolded_isac.training.from_python import train

__all__ = [
    "Antenna",
    "Cdl",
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
    "GaussNewton",
    "Gnn",
    "IdealFeed",
    "InputError",
    "LineSearch",
    "LoadedFeed",
    "Lorentzian",
    "Mlp",
    "MultiStart",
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
    "Surrogate",
    "System",
    "Table",
    "Term",
    "Uma",
    "Umi",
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
    "export_c",
    "load_channels",
    "load_design",
    "load_model",
    "load_task",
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
