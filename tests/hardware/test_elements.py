import math

import pytest
import torch

from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.flat import Flat, FlatDeployed
from unfolded_isac.hardware.elements.lorentzian import Lorentzian


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("resonance", "degrees", "decibels"),
    [(0.995, 45.33, 7.37), (1.0, 63.15, 6.69), (1.005, 79.36, 4.57)],
)
def test_figures_of_section_2a(resonance, degrees, decibels):
    parameters = tensor(resonance), tensor(resonance / 40)
    at_carrier, offset = Lorentzian().response(parameters, tensor(1.0, 1.025))
    ratio = offset / at_carrier
    assert abs(math.degrees(ratio.angle())) == pytest.approx(degrees, abs=0.005)
    assert abs(20 * math.log10(ratio.abs())) == pytest.approx(decibels, abs=0.005)


def test_lorentzian_is_equation_2():
    resonance, damping, f = tensor(0.9, 1.1), tensor(0.02, 0.15), tensor(0.97, 1.04)
    weights = Lorentzian(oscillator_strength=2).response((resonance, damping), f)
    torch.testing.assert_close(weights, 2 * f**2 / (resonance**2 - f**2 - 1j * damping * f))


@pytest.mark.parametrize("model", [Lorentzian(oscillator_strength=3), Flat()])
def test_closed_form_derivatives_equal_autograd(model):
    frequency = tensor(0.95, 1.0, 1.05)[:, None]
    parameters = model.start(tensor(0.1, 0.4, 0.9), frequency)
    weights = model.response(parameters, frequency)
    for block in range(len(parameters)):
        torch.testing.assert_close(
            model.derivative(block, parameters, frequency, weights),
            ElementModel.derivative(model, block, parameters, frequency, weights),
        )


def test_aim_inverts_the_response_in_the_upper_half_plane():
    wanted = torch.polar(tensor(1.0, 0.6, 0.8), tensor(0.5, 1.2, 2.5))
    model, frequency = Lorentzian(), tensor(1.02)
    ratio = model.response(model.aim(wanted, frequency), frequency) / wanted
    torch.testing.assert_close(ratio, ratio[0].abs().to(ratio.dtype).expand(3))


def test_deployed_elements_have_the_flat_weights_at_the_carrier():
    phase, carrier, model = (tensor(0.0, 1.0, 2.0, 3.2),), tensor(1.0), FlatDeployed()
    deployed = model.response(model.deploy(phase), carrier)
    torch.testing.assert_close(deployed * model.damping, Flat().response(phase, carrier))


def test_a_reversed_range_is_refused():
    with pytest.raises(InputError, match=r"hardware\.damping_range"):
        Lorentzian(damping_range=(0.2, 0.1))
