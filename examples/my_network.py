"""An unfolded network of one's own: gradient ascent with momentum."""

import torch
from torch import Tensor, nn

import unfolded_isac as isac


class Momentum(isac.Unrolled):
    """Each layer learns a step and a momentum. It runs on any hardware."""

    def __init__(self, num_layers: int = 10) -> None:
        super().__init__(num_layers)
        self.log_step = nn.Parameter(torch.full((num_layers,), -2.0))
        self.momentum = nn.Parameter(torch.full((num_layers,), 0.5))

    def layer(
        self, index: int, point: isac.Point, memory: Tensor | None
    ) -> tuple[isac.Point, Tensor]:
        step = self.log_step[index].exp()
        for block, unit in enumerate(point.problem.hardware.first_steps):
            slope = point.element_gradient(block)
            point = point.moved(block, 5 * unit * step * self.damped(slope / isac.rms(slope)))
        slope = point.precoder_gradient()
        change = step * isac.rms(point.precoder) * self.damped(slope / isac.rms(slope))
        if memory is not None:
            change = change + self.momentum[index] * memory
        return point.with_precoder(point.precoder + change).projected(), change
