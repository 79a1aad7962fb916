"""A network's compiled call. That of a user's network is first compared with PyTorch."""

from dataclasses import replace

import torch

from unfolded_isac.compiled.call import Call
from unfolded_isac.compiler import CannotCompile
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.compiled.own import OwnStages
from unfolded_isac.networks.compiled.stages import NetworkStages
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, collate, with_realisations
from unfolded_isac.settings.building import is_built_in
from unfolded_isac.solvers.base import Run, Solution

COMPARED_LAYERS = 3
"""After more, rounding can lead to another design."""


def stages_of(network: Unrolled, continues: bool, differentiates: bool = False) -> NetworkStages:
    kind = NetworkStages if is_built_in(network) else OwnStages
    return kind(network, continues, differentiates)


def _pair(problem: Problem) -> tuple[Problem, Problem]:
    """The first realisation, and one that is unlike it."""
    own = problem[:1]
    other = with_realisations(own, lambda x: 1.5 * x if x.is_complex() else x)
    return own, replace(other, gains=other.gains.roll(1, 2))


@torch.no_grad()
def _in_pytorch(network: Unrolled, problem: Problem, start: Design | None) -> Solution:
    """Of a copy, and with the random numbers put back, so that looking changes nothing."""
    with torch.random.fork_rng(devices=[]):
        return copy_of(network)(problem, start and start[[0] * len(problem)])  # type: ignore[index]


def checked_call(
    network: Unrolled, problem: Problem, start: Design | None, stages: NetworkStages, *given: int
) -> Call:
    """`given` are the further arguments of `Call`."""
    if is_built_in(network):
        return Call(stages, problem, start, *given)  # type: ignore[arg-type]
    own, other = _pair(problem)
    mixed = _in_pytorch(network, collate([own, other]), start).history  # It names plain faults.
    call = Call(stages, problem, start, *given)  # type: ignore[arg-type]
    for row, alone in enumerate((own, other)):
        twice = _in_pytorch(network, collate([alone, alone]), start).history
        if not torch.equal(twice[row, : mixed.shape[1]], mixed[row, : twice.shape[1]]):
            raise CannotCompile("its result for one realisation depends on the others in the batch")
    rows = [0] * call.program.sizes.lanes
    found = call(own[rows], start and start[rows], *[0] * sum(given[1:])).history[0]  # type: ignore[index]
    count = min(COMPARED_LAYERS + 1, len(found), mixed.shape[1])
    tolerance = 30 * torch.finfo(found.dtype).eps ** 0.5 * mixed[0].abs().max()
    if not ((found[:count] - mixed[0, :count]).abs() <= tolerance).all():
        raise CannotCompile("this one gives other values than in PyTorch")
    return call


def designer(network: Unrolled, problem: Problem, start: Design | None, is_batch: bool) -> Run:
    call = checked_call(network, problem, start, stages_of(network, start is not None), is_batch)
    if is_built_in(network):
        return call

    def run(problem: Problem, start: Design | None) -> Solution:
        solution = call(problem, start)
        if (total := solution.history.numpy().sum()) - total == 0:
            return solution
        with torch.no_grad():
            return network(problem, start)  # It names the layer that is not finite.

    return run
