"""Networks and terms as users write them. They need only what the earlier releases have."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import unfolded_isac as isac


@dataclass(frozen=True)
class EvenEcho(isac.Term):
    """A reward for an echo that is flat over the band. It is smooth, and not concave."""

    def value(self, signal: isac.Signal) -> Tensor:
        echo = signal.target_snr[..., 0]
        return -300 * (echo / echo.sum(1, keepdim=True)).var(1)


class Recurrent(isac.Unrolled):
    """A learned optimiser: one recurrent cell turns each element's gradients into its steps."""

    def __init__(self, num_layers: int = 10, width: int = 8, cell: str = "GRUCell") -> None:
        super().__init__(num_layers)
        self.cell, self.head = getattr(nn, cell)(2, width), nn.Linear(width, 2)
        self.log_steps = nn.Parameter(torch.tensor([0.01, 0.001, 0.2]).log().repeat(num_layers, 1))

    def layer(self, index: int, point: isac.Point, memory: Any) -> tuple[isac.Point, Any]:
        steps, gradients = self.log_steps[index].exp(), map(point.element_gradient, (0, 1))
        features = torch.stack([self.damped(x / isac.rms(x)) for x in gradients], -1)
        memory = self.cell(features.flatten(0, 1), memory)
        hidden = memory[0] if isinstance(memory, tuple) else memory
        changes = features + self.head(hidden).view_as(features)
        for block in (0, 1):
            point = point.moved(block, steps[block] * changes[..., block])
        gradient = (point := point.projected()).precoder_gradient()
        step = steps[2] * isac.rms(point.precoder) * self.damped(gradient / isac.rms(gradient))
        return point.with_precoder(point.precoder + step).projected(), memory


class Attentive(isac.Unrolled):
    """Attention over the users and the target gives each beam's step its own length."""

    def __init__(self, num_layers: int = 10, width: int = 8) -> None:
        super().__init__(num_layers)
        self.embedding, self.head = nn.Linear(2, width), nn.Linear(width, 1)
        self.attention = nn.MultiheadAttention(width, 2, batch_first=True)
        self.log_steps = nn.Parameter(torch.tensor([0.01, 0.001, 0.2]).log().repeat(num_layers, 1))

    def layer(self, index: int, point: isac.Point, memory: Any) -> tuple[isac.Point, Any]:
        steps = self.log_steps[index].exp()
        for block in (0, 1):
            gradient = point.element_gradient(block)
            point = point.moved(block, steps[block] * self.damped(gradient / isac.rms(gradient)))
        point = point.projected()
        ratios = torch.cat([point.target_snr, point.sinr], -1).log1p()
        tokens = self.embedding(torch.stack([ratios.mean(1), ratios.amax(1)], -1))
        tokens = self.attention(tokens, tokens, tokens, need_weights=False)[0]
        lengths = 2 * self.head(tokens).sigmoid().mT[:, None]
        gradient = point.precoder_gradient()
        step = steps[2] * isac.rms(point.precoder) * self.damped(gradient / isac.rms(gradient))
        return point.with_precoder(point.precoder + lengths * step).projected(), memory
