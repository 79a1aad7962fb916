"""Users' own classes and odd machines: `auto` gives what PyTorch gives."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from benchmarks.own_parts import EvenEcho
from examples.my_antenna import Crosstalk, QuietSpot
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, assert_close, problem_of, random_point
from unfolded_isac import (
    Design,
    ElementModel,
    FlatDeployed,
    InputError,
    Lorentzian,
    Objective,
    Point,
    Structured,
    Term,
    Unfolded,
    solve,
)
from unfolded_isac.jit import library
from unfolded_isac.jit.codegen import rules

NOTEBOOK = {"quality": 20.0, "scale": torch.ones(())}


@dataclass(frozen=True)
class Own(ElementModel):
    names, first_steps, ranges = ("resonance",), (0.01,), ((0.9, 1.1),)

    def response(self, parameters, frequency):
        loss = 1j * parameters[0] * frequency / NOTEBOOK["quality"]
        return NOTEBOOK["scale"] * frequency**2 / (parameters[0] ** 2 - frequency**2 - loss)

    def start(self, spread, frequencies):
        return (0.95 + 0.1 * spread,)


def agreeing_backend(problem):
    solver = Unfolded(2, hardware=problem.hardware)
    found, expected = (solve(problem, solver, backend) for backend in ("auto", "torch"))
    assert_close(found.history, expected.history, 1e-6)
    assert_close(found.design.precoder, expected.design.precoder, 1e-6)
    return found.backend


def test_a_result_is_that_of_the_code_as_it_is_now(monkeypatch):
    problem = problem_of(hardware=Own(), **SMALL)
    monkeypatch.setitem(NOTEBOOK, "scale", torch.ones(()))
    assert agreeing_backend(problem) == "compiled"
    monkeypatch.setitem(NOTEBOOK, "quality", 60.0)
    assert agreeing_backend(problem) == "compiled"
    NOTEBOOK["scale"] *= 3
    assert agreeing_backend(problem) == "compiled"


@dataclass(frozen=True)
class Reading(Term):
    def value(self, signal):
        return -NOTEBOOK["quality"] * signal.sinr.log1p().square().sum((1, 2))


def test_a_term_is_that_of_the_code_as_it_is_now(monkeypatch):
    problem = problem_of(Objective(terms=[Reading()]), **SMALL)
    assert agreeing_backend(problem) == "compiled"
    monkeypatch.setitem(NOTEBOOK, "quality", 2.0)
    assert agreeing_backend(problem) == "compiled"


def test_structured_with_terms_designs_as_in_pytorch(short_retries):
    problem = problem_of(Objective(utility="rate", terms=[QuietSpot(), EvenEcho()]), **SMALL)
    found, expected = (solve(problem, Structured(4), x) for x in ("compiled", "torch"))
    assert found.backend == "compiled"
    assert_close(found.history, expected.history, 1e-6)
    assert_close(found.history[:, -1], Point.at(problem, found.design).objective, 1e-9)


def test_a_wrong_rule_is_caught_on_real_values(monkeypatch):
    monkeypatch.setitem(NOTEBOOK, "quality", 33.0)
    monkeypatch.setitem(rules.ENTRYWISE, "div", lambda x, y: x * y)
    with pytest.warns(UserWarning, match="other values than in PyTorch"):
        assert agreeing_backend(problem_of(hardware=Own(), **SMALL)) == "torch"


def test_new_numbers_and_a_new_process_need_no_trace(monkeypatch):
    agreeing_backend(problem_of(**SMALL))
    monkeypatch.setattr(library, "_programs", {})
    monkeypatch.setattr(library.Recorded, "_compiled", None)
    others = {"hardware": Lorentzian((0.9, 1.3), oscillator_strength=2), "power_db": 17, "seed": 4}
    problem = problem_of(Objective(1, 3.0, barrier_weight=2), **others, carrier_hz=9e9, **SMALL)
    assert agreeing_backend(problem) == "compiled"


@pytest.mark.parametrize(
    "damage",
    [
        "sys.modules['llvmlite'] = None",
        "import torch; del torch.utils._python_dispatch.TorchDispatchMode",
    ],
)
def test_without_the_compilers_tools_auto_says_why_and_solves(damage):
    code = f"""import sys, unfolded_isac as isac
problem = isac.make_problem(isac.make_channels(count=1)); {damage}
print(isac.solve(problem, isac.Unfolded(1)).backend)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "torch" and "Solving in PyTorch" in done.stderr


def test_a_start_on_deployed_hardware_is_refused_by_name():
    problem = problem_of(hardware=FlatDeployed(), **SMALL)
    with pytest.raises(InputError, match=r"start: .*flat_deployed"):
        solve(problem, Structured(1), start=random_point(problem).design)


@pytest.mark.parametrize("edited", ["gap.py", "gap.txt"])
def test_a_resumed_sweep_or_run_never_mixes_two_versions(command, edited):
    Path("gap.txt").write_text("1")
    Path("gap.py").write_text(
        "import pathlib, unfolded_isac as isac\nclass Gap(isac.Utility):\n"
        "    def value(self, x):\n"
        "        return (1 + x / float(pathlib.Path('gap.txt').read_text())).log2()\n"
    )
    shared = (*SMALL_SYSTEM, "objective.utility=gap.Gap", "channels.count=2", "backend=torch")
    sweep = ("evaluate", "-m", *shared, "seed=1,2", "solvers=[zf]", NO_PICTURES, "output_dir=out")
    run = ("train", *shared, "training.updates=1", "model.num_layers=1", "output_dir=run")
    for arguments in (sweep, run):
        command(*arguments)
    Path(edited).write_text(Path(edited).read_text() + "0")
    del sys.modules["gap"]
    for arguments in (sweep, run):
        with pytest.raises(SystemExit, match=r"gap\.Gap"):
            command(*arguments)
    del sys.modules["gap"]


def test_autograd_supplies_the_gradients_of_an_own_antenna_and_term():
    point = random_point(problem_of(Objective(terms=[QuietSpot()]), feed=Crosstalk(), **SMALL))
    leaves = [x.clone().requires_grad_() for x in (*point.aperture.parameters, point.precoder)]
    Point.at(point.problem, Design(tuple(leaves[:2]), leaves[2])).objective.sum().backward()
    assert_close(point.element_gradient(0), leaves[0].grad, 1e-8)
    assert_close(point.precoder_gradient(), leaves[2].grad, 1e-8)


def test_structured_keeps_a_spot_quiet_and_beats_the_papers_network():
    spot = QuietSpot(weight=10.0)
    free, quiet = (problem_of(Objective(utility="rate", terms=x)) for x in ([], [spot]))
    before, after = (
        Point.at(quiet, solve(x, Structured(16), "torch").design) for x in (free, quiet)
    )
    assert (spot.value(after.signal) > 0.01 * spot.value(before.signal)).all()
    # The median, since the first channel is costly to keep quiet for Adam too.
    assert (after.utility / before.utility).median() > 0.9
    assert (after.objective > solve(quiet, Unfolded(), "torch").history[:, -1]).all()
