"""Any `nn.Module` that returns a design is a network."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from unfolded_isac.channels.pilots import Estimator
from unfolded_isac.common.errors import InputError, what
from unfolded_isac.networks.checks import FiniteChecks, check_shapes, legal, naming_other_precision
from unfolded_isac.networks.provenance import warn_if_far
from unfolded_isac.problem.deployment import deployed
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.solvers.base import Solution, Solver

Module = TypeVar("Module", bound=nn.Module)


class BlackBox(Solver):
    """The module's design, put within the ranges and the budget.

    Its history is one value, unless the module returns a `Solution` with a history of its own.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__(iterations=0)
        self.network = network

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if callable(own := getattr(self.network, "check", None)) and not isinstance(own, nn.Module):
            own(problem)
        warn_if_far(self.network, problem)

    def forward(self, problem: Problem, start: Design | None = None) -> Solution:
        name, assumed = type(self.network).__name__, self.assumed(problem)
        if start is not None:
            raise InputError(f"start: {name} cannot continue from a design.")
        self.check(assumed)
        with naming_other_precision(self.network, problem):
            found = self.network(assumed)
        with FiniteChecks() as checks:
            checks.add(design := design_in(found, assumed, name), name)
        point = deployed(legal(Formulation(assumed), design), problem)
        history = point.objective[:, None]
        if isinstance(found, Solution):
            history = torch.cat([found.history[:, :-1].to(history), history], 1)
        iterations = torch.full_like(point.objective, history.shape[1] - 1, dtype=torch.long)
        return Solution(problem, point.design, history, iterations)


def design_in(found: Any, problem: Problem, name: str) -> Design:
    """Of what a module returned."""
    design = found.design if isinstance(found, Solution) else found
    if not isinstance(design, Design):
        raise InputError(f"{name} returned {what(design)}, and must return a Design or a Solution.")
    check_shapes(design, problem, name)
    return design


def as_solver(network: nn.Module) -> Solver:
    if not isinstance(network, nn.Module):
        raise InputError(f"a solver or network must be an nn.Module, not {what(network)}.")
    if isinstance(network, Estimator):
        raise InputError(f"{type(network).__name__} is an estimator: name it in pilots.estimator.")
    if type(network).forward is nn.Module.forward:
        raise InputError(f"{type(network).__name__} needs the method forward.")
    return network if isinstance(network, Solver) else BlackBox(network)


def copy_of(network: Module) -> Module:
    """PyTorch cannot copy a tensor with a graph, which a module may have kept for a plot."""
    kept = tree_leaves([vars(x) for x in network.modules()])
    with_graph = (x for x in kept if isinstance(x, torch.Tensor) and not x.is_leaf)
    return copy.deepcopy(network, {id(x): x.detach() for x in with_graph})


@contextmanager
def in_mode(network: nn.Module, is_training: bool) -> Iterator[None]:
    """For batch norm and dropout. Each part then gets its own mode back."""
    before = [(x, x.training) for x in network.modules()]
    network.train(is_training)
    try:
        yield
    finally:
        for module, was_training in before:
            module.training = was_training
