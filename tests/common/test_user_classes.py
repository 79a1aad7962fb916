"""Classes as users write them from the manual give the right answer, or say what they lack."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from benchmarks.adam import adam_objective
from examples.my_antenna import QuietSpot
from tests.cases import SMALL, assert_close, problem_of, random_point
from tests.hardware import test_multiport as wires


@dataclass(frozen=True)
class Reads(isac.Term):
    def value(self, signal):
        return signal.sinr.log1p().sum((1, 2)) + signal.target_snr.sum((1, 2))


@dataclass(frozen=True)
class EvenEcho(isac.Term):
    """It is not concave."""

    def value(self, signal):
        echo = signal.target_snr[..., 0]
        return -300 * (echo / echo.sum(1, keepdim=True)).var(1)


@dataclass(frozen=True)
class Textbook(isac.ElementModel):
    names, first_steps, ranges, reference_ohm = ("place",), (0.03,), ((0.0, 1.0),), 50.0

    def response(self, parameters, frequency):
        turns, farads = 2 * torch.pi * 1e10 * frequency, (0.08 + 0.52 * parameters[0]) * 1e-12
        impedance = 2 + 1j * (turns * 1.5e-9 - 1 / (turns * farads))
        return (impedance - 50) / (impedance + 50)

    def start(self, spread, frequencies):
        return (spread,)


def assert_gradients_equal_autograd(point):
    leaves = [x.clone().requires_grad_() for x in (*point.aperture.parameters, point.precoder)]
    point.with_design(isac.Design(tuple(leaves[:-1]), leaves[-1])).objective.sum().backward()
    assert_close(point.element_gradient(0), leaves[0].grad, 1e-8)
    assert_close(point.precoder_gradient(), leaves[-1].grad, 1e-8)


def test_a_term_reads_the_ratios_and_a_network_trains_on_it():
    problem, network = problem_of(isac.Objective(terms=[Reads()]), **SMALL), isac.Unfolded(2)
    assert_gradients_equal_autograd(random_point(problem))
    network(problem).history[:, -1].sum().backward()
    assert network.log_steps.grad.abs().min() > 0


def test_structured_keeps_up_with_adam_on_a_term_that_is_not_concave():
    problem = problem_of(isac.Objective(utility="rate", terms=[EvenEcho()]), **SMALL)
    with torch.inference_mode():
        solution = isac.solve(problem, isac.Structured(12, 2), "torch")
    found = isac.score(problem, solution.design).objective
    assert_close(solution.history[:, -1], found, 1e-9)
    assert found.mean() > 0.97 * adam_objective(problem, 300, 1).mean()


def test_a_term_meets_the_same_signs_on_a_simulators_file():
    spot, channels = QuietSpot((0.0, 0.2, 0.8)), isac.make_channels(isac.System(**SMALL), count=1)
    paths = spot.channels(isac.make_problem(channels, precision="double"))[0, :, 0].numpy()
    np.save("h.npy", channels.gains)
    loaded = isac.load_channels("h.npy", channels.system, causal="native")
    point = random_point(
        isac.make_problem(loaded, isac.Objective(terms=[spot]), precision="double")
    )
    heard = np.einsum("mn,mnc->mc", paths, isac.score(point.problem, point.design).beams[0].numpy())
    assert spot.value(point.signal).item() == pytest.approx(-(abs(heard) ** 2).sum())


def test_a_multiport_has_no_positions_for_a_term():
    problem = replace(wires.problem_of(), objective=isac.Objective(terms=[QuietSpot()]))
    with pytest.raises(isac.InputError, match="no element_positions_m"):
        isac.Point.start(problem)


def test_a_textbook_element_is_the_diode_once_it_states_its_sign():
    class Stated(Textbook):
        time_sign = 1

    with pytest.warns(UserWarning, match="Textbook has no time_sign"):
        wires.problem_of(hardware=Textbook())
    diodes = random_point(wires.problem_of())
    stated = isac.Point.at(wires.problem_of(hardware=Stated()), diodes.design)
    assert_close(stated.signal.received, diodes.signal.received, 1e-9)


def test_a_subclass_of_an_element_inherits_nothing_that_its_response_outdates():
    class Squared(isac.Lorentzian):
        def response(self, parameters, frequency):
            return super().response(parameters, frequency) ** 2

    class Stated(Squared):
        time_sign = 1

    class Again(Stated):
        response = Squared.response

    assert (Squared.time_sign, Again.time_sign) == (None, 1)
    assert_gradients_equal_autograd(random_point(problem_of(hardware=Squared(), **SMALL)))


@pytest.mark.parametrize("kind", [isac.IdealFeed, isac.LoadedFeed, isac.CoupledFeed])
def test_a_subclass_of_a_feed_has_its_own_transfer(kind):
    class Halved(kind):
        def transfer(self, responses, scene):
            return super().transfer(responses, scene) / 2

    parts = {"hardware": isac.Varactor(), "budget": "fed", **SMALL}
    whole, half = (random_point(problem_of(feed=x(), **parts)) for x in (kind, Halved))
    assert_close(2 * half.signal.received, whole.signal.received, 1e-9)
    assert_close(4 * half.subcarrier_power, whole.subcarrier_power, 1e-9)
    assert_gradients_equal_autograd(half)


def test_an_antenna_that_radiates_more_than_it_is_fed_says_so():
    class Amplified(isac.LoadedFeed):
        def transfer(self, responses, scene):
            return 10 * super().transfer(responses, scene)

    point = random_point(problem_of(hardware=isac.Varactor(), feed=Amplified(), **SMALL))
    with pytest.warns(UserWarning, match="Amplified is not passive"):
        isac.score(point.problem, point.design)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_start_from_other_hardware_moves_to_settings_that_exist(backend):
    start = random_point(problem_of(hardware=isac.Varactor(), **SMALL)).design
    narrow = isac.Varactor(resonance_range=(0.99, 1.01), bits=1)
    for solver in (isac.Structured(1, 2, 0), isac.Unfolded(1, iterations=0, hardware=narrow)):
        found = isac.solve(problem_of(hardware=narrow, **SMALL), solver, backend, start=start)
        assert found.design.parameters[0].unique().tolist() == pytest.approx([0.99, 1.01])
