"""A subclass that overrides nothing is treated like its base, and any other is not."""

from dataclasses import dataclass, is_dataclass, replace

import pytest
import torch
from torch.nn.utils import parametrize

import unfolded_isac as isac
from tests.cases import CELL, NO_PICTURES, SMALL, SMALL_SYSTEM, assert_close, problem_of, results_in
from tests.hardware import test_multiport as wires
from unfolded_isac import backend
from unfolded_isac.common.classes import behaves_as
from unfolded_isac.jit import library


def empty(kind):
    subclass = type("Mine", (kind,), {"__module__": __name__})
    return dataclass(frozen=True)(subclass) if is_dataclass(kind) else subclass


PROBLEMS = {
    "Lorentzian": lambda x: problem_of(hardware=x(isac.Lorentzian)(), **SMALL),
    "Flat": lambda x: problem_of(hardware=x(isac.Flat)(), **SMALL),
    "Digital": lambda x: problem_of(hardware=x(isac.Digital)(), **SMALL),
    "PhaseShifter": lambda x: problem_of(hardware=x(isac.PhaseShifter)(), **SMALL),
    "Table": lambda x: problem_of(hardware=x(isac.Table)(CELL), **SMALL),
    "loaded": lambda x: problem_of(hardware=x(isac.Varactor)(), feed=x(isac.LoadedFeed)(), **SMALL),
    "coupled": lambda x: problem_of(hardware=isac.Varactor(), feed=x(isac.CoupledFeed)(), **SMALL),
    "settings": lambda x: isac.make_problem(
        isac.make_channels(x(isac.System)(**SMALL), count=2, model=x(isac.NearField)()),
        x(isac.Objective)(),
        feed=x(isac.IdealFeed)(),
        errors=x(isac.Errors)(),
        radar=x(isac.Radar)(),
        precision="double",
    ),
    "Problem": lambda x: x(isac.Problem)(**vars(problem_of(**SMALL))),
    "Diode": lambda x: wires.problem_of(
        hardware=x(isac.Diode)(curve=str(wires.WIRES / "diode.csv"))
    ),
    "reflector": lambda x: wires.problem_of(hardware=x(isac.PhaseShifter)()),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_empty_subclass_of_a_part_gets_the_same_program_and_result(name, monkeypatch):
    ours, theirs = PROBLEMS[name](lambda x: x), PROBLEMS[name](empty)
    network = isac.Unfolded(2, hardware=ours.hardware)
    is_rounded = ours.hardware.assumed is not ours.hardware
    solver = isac.Structured(3, 1) if is_rounded else network
    expected = isac.solve(ours, solver, "compiled")
    monkeypatch.setattr(library, "Trace", None)  # Nothing is recorded again.
    monkeypatch.setattr(library, "digest_of_parts", None)
    assert torch.equal(isac.solve(theirs, solver, "compiled").history, expected.history)
    assert any(x.runner.solver is solver for x in backend._kept[id(theirs.spread)].values())


def test_an_empty_subclass_gets_the_shipped_models_the_search_and_the_bound():
    def figures(subclass):
        line = PROBLEMS["loaded"](subclass)
        ideal = problem_of(
            hardware=subclass(isac.Varactor)(), feed=subclass(isac.IdealFeed)(), **SMALL
        )
        yield isac.solve(line, isac.load_model("structured", line), "torch").history
        yield isac.load_model("unfolded", ideal).log_steps
        yield isac.objective_bound(ideal)

    assert all(map(torch.equal, figures(empty), figures(lambda x: x)))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(isac.Unfolded, [2]), (isac.Structured, [4, 2]), (isac.UnfoldedWmmse, [2, 2])],
)
def test_an_empty_subclass_of_a_solver_is_compiled_by_solve(kind, arguments):
    problem = problem_of(isac.Objective(utility="rate"), **SMALL)
    for name in ("auto", "torch"):
        ours, theirs = (
            isac.solve(problem, x(*arguments).double(), name) for x in (kind, empty(kind))
        )
        assert torch.equal(ours.history, theirs.history) and ours.backend == theirs.backend
        assert (ours.backend == "compiled") == (name == "auto")


def halved(self, gradient, length=1.0):
    return gradient * (length / 2 / isac.rms(gradient))


EDITS = {
    "its class": lambda x, patch: patch.setattr(type(x), "direction", halved, raising=False),
    "itself": lambda x, _: setattr(x, "direction", halved.__get__(x)),
    "a hook": lambda x, _: x.register_forward_hook(
        lambda *y: replace(y[2], history=2 * y[2].history)
    ),
    "a parametrisation": lambda x, _: parametrize.register_parametrization(
        x, "log_steps", torch.nn.Tanh()
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_subclass_that_is_edited_later_is_solved_as_it_is_now(edit, monkeypatch):
    problem, network = problem_of(**SMALL), empty(isac.Unfolded)(2)
    before = isac.solve(problem, network).history
    EDITS[edit](network, monkeypatch)
    after = isac.solve(problem, network).history
    assert_close(after, network(problem).history.detach(), 1e-9)
    assert not torch.allclose(after, before)


def test_a_method_that_is_put_into_our_own_class_is_followed(monkeypatch):
    isac.solve(problem_of(**SMALL), isac.Unfolded(2))
    monkeypatch.setattr(isac.Unfolded, "direction", halved)
    problem, network = problem_of(**SMALL), isac.Unfolded(2)
    assert_close(isac.solve(problem, network).history, network(problem).history.detach(), 1e-9)


def test_other_defaults_and_helpers_change_no_formula_and_an_attribute_does():
    @dataclass(frozen=True)
    class Lab(isac.Varactor):
        damping: float = 0.02
        batch: str = "A"

        def describe(self):
            return self.batch

    class Turned(isac.Varactor):
        time_sign = 1

    assert behaves_as(Lab(), isac.Varactor) and not behaves_as(Turned(), isac.Varactor)
    assert not behaves_as(isac.FlatDeployed(), isac.Lorentzian)


@pytest.mark.parametrize(
    "old", ["unfolded_isac.networks.variants.ZeroForcing", "unfolded_isac.solvers.pga.ZeroForcing"]
)
def test_a_checkpoint_may_name_our_classes_by_their_earlier_modules(command, old):
    command(
        "train",
        *SMALL_SYSTEM,
        "model=zf",
        "model.num_layers=1",
        "training.updates=1",
        "backend=torch",
        "output_dir=run",
    )
    contents = torch.load("run/best.pt", weights_only=True)
    config = contents["config"]
    config["model"]["kind"] = old
    config["hardware"]["kind"] = "unfolded_isac.physics.elements.lorentzian.Lorentzian"
    config["objective"]["utility"] = "unfolded_isac.problem.utility.Sinr"
    config["pilots"] |= {"slots": 2, "estimator": "unfolded_isac.estimation.linear.LeastSquares"}
    torch.save(contents, "old.pt")
    assert torch.equal(isac.load_model("old.pt").log_steps, contents["state"]["log_steps"])
    quick = ("channels.count=2", "backend=torch", NO_PICTURES, "output_dir=out")
    command("evaluate", "checkpoint=old.pt", "solvers=[]", *quick)
    assert "estimate_nmse_db" in results_in("out")["solvers"]["zeroforcing"]
