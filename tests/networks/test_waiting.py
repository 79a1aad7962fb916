"""On a GPU, the host must not wait inside the layers. The calls that would wait are counted."""

from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_isac as isac
from benchmarks.own_parts import Attentive, EvenEcho, Recurrent
from examples.my_networks import Gated, Momentum
from tests.cases import SMALL, problem_of

READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_linalg_check_errors"}
COPIES = {"tolist", "numpy", "cpu", "tensor", "new_tensor", "as_tensor", "from_numpy"}


class Reads(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, _, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        if name in READS or any(x is not None and x.dtype == torch.bool for x in indices):
            self.counts[name] += 1
        return func(*args, **kwargs or {})


class Copies(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, _, args=(), kwargs=None):
        if (name := getattr(func, "__name__", "")) in COPIES:
            self.counts[name] += 1
        return func(*args, **kwargs or {})


def waits(network, problem):
    network.double()(problem)  # Some tables are made only once.
    with Copies(counts := Counter()), Reads(counts):
        network(problem)
    return counts


NETWORKS = {
    **{x.__name__: x for x in (Momentum, Gated, Recurrent, Attentive)},
    **{x.__name__: x for x in (isac.Unfolded, isac.GaussNewton, isac.UnfoldedWmmse)},
    "MultiStart": lambda depth: isac.MultiStart(Momentum(depth)),
    "Structured": isac.Structured,
}
PROBLEMS = {
    "a term": {"objective": isac.Objective(utility="rate", terms=[EvenEcho()])},
    "loaded": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed(), "budget": "per_feed"},
    "coupled": {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()},
    "clutter": {"radar": isac.Radar("feeds", num_clutter=1)},
    "subbands": {"subband_size": 2},
    "two antennas": {"user_antennas": 2},
}


@pytest.mark.parametrize("name", NETWORKS)
def test_more_layers_wait_no_more_often(name):
    problem = problem_of(isac.Objective(utility="rate"), **SMALL)
    assert waits(NETWORKS[name](14), problem) == waits(NETWORKS[name](20), problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_nor_do_they_on_other_problems(name):
    problem = problem_of(**SMALL | PROBLEMS[name])
    for make in (Gated, lambda depth: Momentum(depth, problem.hardware)):
        assert waits(make(2), problem) == waits(make(4), problem)


def test_a_layer_that_looks_at_a_value_is_counted():
    class Looking(Momentum):
        def layer(self, index, point, memory):
            assert point.objective.isfinite().all()
            return super().layer(index, point, memory)

    problem = problem_of(**SMALL)
    assert (waits(Looking(5), problem) - waits(Looking(2), problem)).total() == 3


def test_the_first_layer_that_fails_is_named_and_not_a_later_error():
    class Failing(Momentum):
        def layer(self, index, point, memory):
            torch.linalg.cholesky(1 + point.spent.view(-1, 1, 1))
            point, memory = super().layer(index, point, memory)
            return point.with_precoder(point.precoder / (index != 1)), memory

    for network in (Failing(2), Failing(4), isac.MultiStart(Failing(4))):
        with pytest.raises(isac.InputError, match=r"Failing\.layer 1 returned NaN"):
            isac.solve(problem_of(**SMALL), network.double())


def test_parameters_that_are_changed_in_place_still_end_within_their_range():
    class Writing(Momentum):
        def layer(self, index, point, memory):
            point = point.moved(0, 0 * point.design.parameters[0])
            point.design.parameters[0].add_(5)
            return point, memory

    problem = problem_of(**SMALL)
    solution = isac.solve(problem, Writing(2))
    assert (solution.design.parameters[0] == problem.hardware.ranges[0][1]).all()
    torch.testing.assert_close(
        solution.history[:, -1], isac.score(problem, solution.design).objective
    )
