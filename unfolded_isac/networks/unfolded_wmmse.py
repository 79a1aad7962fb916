"""WMMSE without a matrix inverse, and with learned steps.

After Pellaco, Bengtsson and Jaldén, "Deep unfolding of the weighted MMSE beamforming algorithm".
"""

import torch
from torch import Tensor, nn

from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import rms
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem


class UnfoldedWmmse(Unrolled):
    """A baseline: the weighted minimum mean square error (WMMSE) method, unfolded.

    Each layer finds the receivers and the weights of WMMSE, and moves the elements, if there are
    any. Gradient steps with momentum then replace the matrix inverse. It needs the utility `rate`.

    Args:
        num_layers: The depth.
        inner_steps: The number of gradient steps on the precoder in each layer.
        iterations, hardware: As in `Unfolded`.
    """

    designs_on_samples = _gives_legal_points = True

    def __init__(
        self,
        num_layers: int = 20,
        inner_steps: int = 4,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        super().__init__(num_layers, iterations)
        if not 1 <= inner_steps <= 100:
            raise InputError(f"inner_steps must be between 1 and 100, not {inner_steps}.")
        hardware = (hardware or Lorentzian()).assumed
        self.names, first = hardware.names, [*hardware.first_steps, *[1.0] * inner_steps]
        self.log_steps = nn.Parameter(torch.tensor(first).log().repeat(num_layers, 1))
        self.momenta = nn.Parameter(torch.full((num_layers, inner_steps), 0.5))

    def layer(self, index: int, point: Point, memory: None) -> tuple[Point, None]:
        steps, blocks = self.log_steps[index].exp().unbind(), len(self.names)
        weights = point.error_weights[..., None]
        wanted = point.received_gradient / 2 + weights * (received := point.channel @ point.beams)
        gain = (point.received_gradient.conj() * received).real.sum((1, 2, 3), keepdim=True)
        multiplier = gain.clamp_min(1e-15) / (2 * point.problem.power)

        gradients = [point.element_gradient(block) for block in range(blocks)]
        for block, gradient in enumerate(gradients):
            point = point.moved(block, steps[block] * self.damped(gradient / rms(gradient)))

        # The weighted error has the gradient H^H (wanted - weights H beams) - multiplier beams.
        channel, beams = point.channel, point.beams
        gains = (weights * (channel.conj() * channel).real).sum((2, 3), keepdim=True)
        strength = point.subband_mean(gains) + multiplier
        change: Tensor | float = 0.0
        for step, momentum in zip(steps[blocks:], self.momenta[index].unbind(), strict=True):
            gradient = (
                point.subband_mean(channel.mH @ (wanted - weights * (channel @ beams)))
                - multiplier * beams
            )
            change = step * self.damped(gradient / strength) + momentum * change
            beams = beams + change
        return point.with_beams(beams), memory

    def steps(self) -> dict[str, Tensor]:
        names = [*self.names, *(f"inner_{n + 1}" for n in range(self.momenta.shape[1]))]
        return dict(zip(names, self.log_steps.exp().T, strict=True))

    def check(self, problem: Problem) -> None:
        if problem.objective.utility != "rate" or problem.objective.goal != "utility":
            raise InputError("WMMSE needs objective.utility=rate, and objective.goal=utility.")
        if self.names != problem.hardware.names:
            raise InputError("this model is for other elements: train one for this hardware.")
        super().check(problem)
