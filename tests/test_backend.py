"""Problems and solvers are data: what `solve` keeps for speed never shows."""

import copy
import gc
import os
import pickle
import shutil
import subprocess
import sys
import warnings
import weakref
from dataclasses import replace

import pytest
import torch

import unfolded_isac as isac
from examples.my_antenna import Crosstalk
from tests.cases import CELL, ROOT, SMALL, SMALL_SYSTEM, assert_close, problem_of, results_in
from unfolded_isac import backend


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
@pytest.mark.parametrize("solver", [isac.Unfolded(2), isac.Structured(4, 2, retries=1)], ids=type)
def test_everything_can_be_copied_after_a_compiled_solve(copied, solver):
    problem = problem_of(**SMALL)
    solution = isac.solve(problem, solver, "compiled")
    scores = isac.score(problem, solution.design)
    assert torch.equal(isac.solve(copied(problem), copied(solver)).history, solution.history)
    assert torch.equal(copied(solution).ceiling, solution.ceiling)
    assert copied(solution).backend == "compiled"
    for name in ("objective", "sum_rate", "position_bound_m", "beams"):
        assert torch.equal(getattr(scores, name), getattr(copied(scores), name))


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
def test_scores_in_a_simulators_phasors_can_be_copied(copied):
    problem = problem_of(hardware=isac.Table(CELL), feed=isac.LoadedFeed(), **SMALL)
    problem = replace(problem, conventions=problem.conventions._replace(element_sign=-1))
    scores = isac.score(problem, isac.Point.start(problem).design)
    assert torch.equal(copied(scores).beams, scores.beams)


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": isac.Objective(weight=0.9, min_sinr_db=5.0)},
        {"system": isac.System(power_db=17.0, **SMALL)},
        {"hardware": isac.Lorentzian(oscillator_strength=2.0, resonance_range=(0.99, 1.01))},
    ],
    ids=lambda x: next(iter(x)),
)
def test_a_changed_copy_is_solved_like_a_new_problem(changes):
    problem, solver = problem_of(**SMALL), isac.Structured(4, 2)
    before, other = isac.solve(problem, solver), replace(problem, **changes)
    after, fresh = isac.solve(other, solver), isac.solve(pickled(other), solver, "torch")
    assert_close(after.history, fresh.history, 1e-6)
    assert_close(after.ceiling, fresh.ceiling, 1e-12)
    assert not torch.allclose(after.history, before.history)


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.log_steps.data.sub_(1),
        lambda x: setattr(x.log_steps, "data", x.log_steps.data - 1),
        lambda x: setattr(x, "log_steps", torch.nn.Parameter(x.log_steps.data - 1)),
        lambda x: setattr(x, "normalise", False),
        lambda x: setattr(x, "tolerance", 1e6),
    ],
    ids=["in place", "data", "parameter", "setting", "tolerance"],
)
def test_an_edited_solver_is_solved_as_it_is_now(edit):
    problem, network = problem_of(**SMALL), isac.Unfolded(2)
    before = isac.solve(problem, network).design.precoder
    edit(network)
    after = isac.solve(problem, network, "auto").design.precoder
    assert_close(after, isac.solve(problem, network, "torch").design.precoder, 1e-6)
    assert not torch.allclose(after, before)


def test_slices_share_a_runner_which_goes_with_their_problem():
    problem, solver = problem_of(**SMALL), isac.Structured(4, 2, retries=1)
    for row in range(3):
        isac.solve(problem[row : row + 1], solver)
    owner, gains = id(problem.spread), weakref.ref(problem.gains)
    assert len(backend._kept[owner]) == 1
    del problem
    gc.collect()
    assert gains() is None and owner not in backend._kept


def test_the_back_end_keeps_its_earlier_name():
    name = isac.solve(problem_of(**SMALL), isac.Unfolded(2), "numba").backend
    assert name == "compiled" and name == "numba" and name != "torch"
    assert f"{name}" == "compiled"


def test_without_the_folder_jit_everything_trains_and_solves_in_pytorch():
    ignored = shutil.ignore_patterns("jit")
    for folder in ("unfolded_isac", "configs", "checkpoints"):
        shutil.copytree(ROOT / folder, folder, ignore=ignored)
    code = f"""import sys, warnings
# An editable install would find the folder that was left out.
sys.meta_path[:] = [x for x in sys.meta_path if "editable" not in repr(x).lower()]
import unfolded_isac as isac
from unfolded_isac.cli import evaluate, train
problem = isac.make_problem(isac.make_channels(isac.System(**{SMALL}), count=2))
network = isac.train(isac.Unfolded(2), problem, updates=2, backend="torch")
for solver in (network, isac.Structured(2)):
    assert isac.prepare(solver, problem, "torch")(problem).history.isfinite().all()
for command, more in ((train, "training.updates=1"), (evaluate, "checkpoint=train")):
    own = [more, "output_dir=" + command.__name__.rpartition(".")[2]]
    sys.argv = ["", *{SMALL_SYSTEM}, "channels.count=2", "backend=torch", *own]
    command.main()
with warnings.catch_warnings(record=True) as caught:
    assert isac.solve(problem, network).backend == "torch"
assert len(caught) == 1 and "Solving in PyTorch" in str(caught[0].message)
assert not [x for x in sys.modules if x.startswith(("llvmlite", "unfolded_isac.jit"))]
"""
    subprocess.run([sys.executable, "-c", code], check=True, env={**os.environ, "PYTHONPATH": ""})
    assert results_in("evaluate")["solvers"]["structured"]["backend"] == "torch"


def test_a_search_in_several_parts_falls_back_with_one_warning():
    problem = problem_of(isac.Objective(qos="strict"), feed=Crosstalk(), **SMALL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert isac.solve(problem, isac.Structured(2, 1)).backend == "torch"
    assert ["Crosstalk" in str(x.message) for x in caught] == [True]
