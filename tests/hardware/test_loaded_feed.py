from dataclasses import replace

import numpy as np
import pytest
import skrf
import torch

from tests.cases import CELL, SMALL, assert_close, problem_of, random_point
from unfolded_isac import Design, InputError, LoadedFeed, Lorentzian, Point, Table, Varactor
from unfolded_isac.channels.base import Conventions

FEED = LoadedFeed(0.012, 0.008)


def cascade(scattering, step, frequencies):
    """One microstrip as scikit-rf's chain of two-ports: its S11, and its S21."""
    band = skrf.Frequency.from_f(frequencies, unit="hz")

    def two_port(reflected, passed):
        matrix = np.array([[reflected, passed], [passed, reflected]]).transpose(2, 0, 1)
        return skrf.Network(frequency=band, s=matrix)

    parts = [two_port(scattering[:, 0], 1 + scattering[:, 0])]
    for s in scattering.T[1:]:
        parts += [two_port(0 * step, step), two_port(s, 1 + s)]
    return skrf.network.cascade_list(parts).s[:, :, 0].T


def line_of(damping, lossless=False):
    problem = problem_of(count=1, hardware=Varactor(damping=damping), feed=FEED, num_microstrips=1)
    if lossless:
        problem = replace(problem, waveguide=problem.waveguide.sgn())
    aperture, f = random_point(problem).aperture, problem.frequencies.numpy()
    resonance = aperture.parameters[0].numpy()
    # For exp(+jωt), as scikit-rf has it. The problem is for exp(-jωt).
    s = (
        -1j
        * FEED.guide_damping
        * f[:, None]
        / (resonance**2 - f[:, None] ** 2 + 1j * damping * f[:, None])
    )
    h = problem.waveguide.numpy().conj()
    radiated = h * aperture.weights[0].numpy().conj()
    return h, radiated, *cascade(s, h[:, 1] / h[:, 0], f)


def test_the_scattered_waves_add_up_to_a_scikit_rf_cascade():
    h, radiated, reflected, passed = line_of(0.025)
    scattered = radiated / np.sqrt(2 * FEED.air_damping / FEED.guide_damping)
    np.testing.assert_allclose((scattered * h).sum(1), reflected, atol=1e-12)
    np.testing.assert_allclose(h[:, -1] * (1 + (scattered / h).sum(1)), passed, atol=1e-12)


def test_without_losses_all_power_is_radiated_reflected_or_passed_on():
    _, radiated, reflected, passed = line_of(FEED.guide_damping + FEED.air_damping, lossless=True)
    total = (abs(radiated) ** 2).sum(1) + abs(reflected) ** 2 + abs(passed) ** 2
    np.testing.assert_allclose(total, 1, atol=1e-12)


@pytest.mark.parametrize(
    "hardware", [Varactor(), Lorentzian(damping_range=(0.02, 0.2)), Table(CELL)]
)
@pytest.mark.parametrize("conventions", [Conventions(True, 1, -1), Conventions(False, -1, 1)])
@pytest.mark.parametrize("length", [1, 4])
def test_the_way_back_equals_autograd(hardware, conventions, length):
    sizes = SMALL | {"elements_per_microstrip": length}
    problem = problem_of(hardware=hardware, feed=LoadedFeed(), **sizes)
    problem = replace(problem, hardware=problem.hardware.assumed)
    point = random_point(replace(problem, conventions=conventions))
    leaves = tuple(x.clone().requires_grad_() for x in point.aperture.parameters)
    Point.at(point.problem, Design(leaves, point.precoder)).objective.sum().backward()
    for block, leaf in enumerate(leaves):
        assert_close(point.element_gradient(block), leaf.grad, 1e-8)
    assert (point.aperture.chain_gain <= torch.tensor(1.0)).all()


def test_an_element_that_would_make_power_is_refused():
    with pytest.raises(InputError, match=r"hardware\.damping allows a damping of 0\.015"):
        problem_of(hardware=Varactor(damping=0.015), feed=FEED)
    with pytest.raises(InputError, match="would give out"):
        problem_of(hardware=Table(CELL), feed=LoadedFeed(0.01, 0.05))
