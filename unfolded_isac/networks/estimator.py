"""An unfolded estimator, which learns its probes too."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_isac.channels.pilots import Estimate, Estimator, Sounding
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.common.operations import SMALL, TINY, abs2
from unfolded_isac.hardware.elements.base import ElementModel, Parameters
from unfolded_isac.problem.problem import Problem

OVERSAMPLING = 2
PROBE_STEP = 5.0
"""A unit of `probe_changes` is this many of the hardware's `first_steps`."""
_BATCH_ENTRIES = 2**15
"""Of the channels that are estimated at once. Their spectra then fit the processor's cache."""
_CONTROLS, _FIGURES, _WIDTH = 5, 5, 16


def _fourier(size: int) -> nn.Parameter:
    """An oversampled Fourier transform, as real and imaginary parts."""
    count = OVERSAMPLING * size if size > 1 else 1
    phase = 2 * math.pi * torch.arange(size)[:, None] * torch.arange(count) / count
    return nn.Parameter(torch.stack([phase.cos(), phase.sin()], -1))


def _perceptron(outputs: int) -> nn.Module:
    """It gives 0 at first."""
    last = nn.Linear(_WIDTH, outputs)
    nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(_FIGURES, _WIDTH), nn.Tanh(), last)


def _regularised_inverse(probes: Tensor, ridge: Tensor) -> Tensor:
    """(PᴴP + ridge · I)⁻¹ Pᴴ, by the smaller of two inverses."""
    if probes.shape[2] > probes.shape[1]:
        return _regularised_inverse(probes.mH, ridge).mH
    identity = torch.eye(probes.shape[2]).to(ridge)
    return torch.linalg.solve_ex(probes.mH @ probes + ridge * identity, probes.mH)[0]


def _log_mean(power: Tensor) -> Tensor:
    return (power.flatten(1).mean(1) + SMALL).log()


class UnfoldedEstimator(Estimator):
    """An unfolded network that estimates channels from pilots. It learns its probes too.

    Each layer takes a regularised linear step on the pilots, and shrinks over delay and angle.
    The transforms across and along the microstrips begin as Fourier transforms, and are learned.
    So it needs no positions. A small perceptron in each layer sets the threshold for each user, and
    a last one predicts the error.

    Args:
        problem: It gives the sizes and the antenna.
        slots: The number of slots. It must be that of the `Pilots`.
        num_layers: The depth.
    """

    spread: Tensor

    def __init__(self, problem: Problem, slots: int = 4, num_layers: int = 5) -> None:
        super().__init__()
        check_range("num_layers", num_layers, 1, 100)
        system, hardware, elements = problem.system, problem.hardware, len(problem.spread)
        self.names, self.num_layers = hardware.names, num_layers
        self.register_buffer("spread", torch.rand(slots, elements))
        self.probe_changes = nn.Parameter(torch.zeros(len(self.names), slots, elements))
        self.across = _fourier(system.num_microstrips)
        self.along = _fourier(system.elements_per_microstrip)
        self.log_ridges = nn.Parameter(torch.full((num_layers,), -2.0))
        self.controls = nn.ModuleList(_perceptron(_CONTROLS) for _ in range(num_layers))
        self.error = _perceptron(1)

    def probes(self, hardware: ElementModel, spread: Tensor, frequencies: Tensor) -> Parameters:
        if len(spread) != len(self.spread):
            raise InputError(f"this estimator was trained for pilots.slots={len(self.spread)}.")
        if hardware.names != self.names or spread.shape != self.spread.shape:
            raise InputError("this estimator is for other elements: train one for this antenna.")
        parts = (hardware.start(self.spread, frequencies), hardware.first_steps, self.probe_changes)
        return tuple(x + PROBE_STEP * step * change for x, step, change in zip(*parts, strict=True))

    def forward(self, sounding: Sounding) -> Estimate:
        entries = sounding.heard[0, :, :, 0].numel() * sounding.probes.shape[1]
        parts = sounding.heard.split(max(1, _BATCH_ENTRIES // entries))
        found = (self._estimate(replace(sounding, heard=x)) for x in parts)
        return Estimate(*map(torch.cat, zip(*found, strict=True)))

    def _estimate(self, sounding: Sounding) -> tuple[Tensor, Tensor]:
        # Each user's channel is scaled to a mean gain of about 1, and so are the measurements.
        gain, shape = sounding.mean_gain(sounding.heard), sounding.heard.shape
        strength = sounding.probe_power / (shape[1] * shape[3])
        heard = (sounding.heard * (gain * strength).rsqrt()).transpose(1, 2).flatten(0, 1)
        probes, noise = sounding.probes * strength.rsqrt(), -(gain * strength).flatten().log()

        def through(values: Tensor, matrix: Tensor) -> Tensor:
            return (values.transpose(0, 1) @ matrix).transpose(0, 1)

        channels, residual = heard.new_zeros(len(heard), *probes.shape[:2]), heard
        for log_ridge, control in zip(self.log_ridges, self.controls, strict=True):
            inverse = _regularised_inverse(probes, log_ridge.exp())
            seen = (probes * inverse.mT).real.sum(2).mean() + TINY
            change = through(residual, inverse) / seen
            channels, figures = self._shrunk(channels, change, seen, noise, control)
            residual = heard - through(channels, probes)
        figures = torch.cat([figures[:, :-1], _log_mean(abs2(residual))[:, None] / 3], 1).detach()
        error = (2 * self.error(figures) - 3).exp().view(shape[0], 1, shape[2])
        channels = channels.unflatten(0, (shape[0], -1)).transpose(1, 2) * gain.sqrt()
        return channels, error * gain[..., 0].detach()

    def _shrunk(
        self, channels: Tensor, change: Tensor, seen: Tensor, noise: Tensor, control: nn.Module
    ) -> tuple[Tensor, Tensor]:
        """The next channels, and the figures of each user from which the threshold was set."""
        across, along = (torch.view_as_complex(x) for x in (self.across, self.along))
        rough, subcarriers = channels + change, channels.shape[1]
        delays = OVERSAMPLING * subcarriers if subcarriers > 1 else 1
        spectrum = torch.fft.ifft(rough, delays, 1, norm="forward").unflatten(2, (len(across), -1))
        spectrum = (spectrum.mT @ across).mT @ along
        level = (abs2(spectrum) / rough[0].numel() + SMALL).log()
        disturbance, peak = _log_mean(abs2(change)), level.flatten(1).amax(1)
        levels = [noise, disturbance, peak - 4, _log_mean(abs2(rough)), peak - disturbance - 4]
        figures = torch.stack(levels, 1) / 3
        threshold, sharpness, scale, onsager, kept = control(figures).T[..., None, None]
        threshold, sharpness = disturbance[:, None, None] + 1.2 + threshold, 2 * sharpness.exp()
        shrinkage = torch.sigmoid((level - threshold[..., None]) * sharpness[..., None])
        spectrum = ((spectrum * shrinkage) @ along.mH).mT @ across.mH
        sparse = torch.fft.fft(spectrum.mT.flatten(2), dim=1)[:, :subcarriers] / level[0].numel()
        # What passes of the disturbance is taken out again, as in approximate message passing.
        passed = shrinkage.mean((1, 2, 3))[:, None, None]
        return (1 + scale / 4) * sparse + (kept * seen - onsager * passed) * change, figures
