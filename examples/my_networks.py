"""Three networks and a loss of one's own. docs/own_network.md goes from here to a figure."""

from typing import Any

import torch
from torch import Tensor, nn

import unfolded_isac as isac


class Gated(isac.Unrolled):
    """The layer of `gauss_newton`, in which a small network rescales each element's step."""

    def __init__(self, num_layers: int = 10, width: int = 8) -> None:
        super().__init__(num_layers)
        self.gate = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.log_relaxations = nn.Parameter(torch.zeros(num_layers))

    def start(self, problem: isac.Problem) -> isac.Point:
        return isac.Point.start(problem, "auto")

    def layer(self, index: int, point: isac.Point, memory: Any) -> tuple[isac.Point, Any]:
        model = isac.Surrogate(point, memory)
        changes = [self.gated(step) for step in model.element_steps()]
        relaxation = self.log_relaxations[index].exp()
        return model.refit(changes, jumps=index % 2 == 0, over_relaxation=relaxation)

    def gated(self, step: Tensor) -> Tensor:
        size = (step / isac.rms(step)).square().log1p()
        return step * 2 * self.gate(size[..., None])[..., 0].sigmoid()


class Momentum(isac.Unrolled):
    """Gradient ascent with momentum, on each parameter of the elements and on the precoder."""

    def __init__(self, num_layers: int = 10, hardware: isac.ElementModel | None = None) -> None:
        super().__init__(num_layers)
        first_steps = [*(hardware or isac.Lorentzian()).assumed.first_steps, 0.2]
        self.log_steps = nn.Parameter(torch.tensor(first_steps).log().repeat(num_layers, 1))
        self.momenta = nn.Parameter(torch.full((num_layers, len(first_steps)), 0.5))

    def layer(
        self, index: int, point: isac.Point, memory: tuple[Tensor, ...] | None
    ) -> tuple[isac.Point, tuple[Tensor, ...]]:
        steps, momenta, velocities = self.log_steps[index].exp(), self.momenta[index], []

        def change(block: int, slope: Tensor) -> Tensor:
            velocity = self.damped(slope / isac.rms(slope))
            if memory is not None:
                velocity = velocity + momenta[block] * memory[block]
            velocities.append(velocity)
            return steps[block] * velocity

        for block in range(len(point.problem.hardware.names)):
            point = point.moved(block, change(block, point.element_gradient(block))).projected()
        step = isac.rms(point.precoder) * change(-1, point.precoder_gradient())
        return point.with_precoder(point.precoder + step).projected(), tuple(velocities)


class PowerSplit(nn.Module):
    """A plain module: it keeps the common start, and predicts the power of each beam."""

    def __init__(self, width: int = 32, dropout: float = 0.0) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2, width), nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, 1)
        )

    def forward(self, problem: isac.Problem) -> isac.Design:
        point = isac.Point.start(problem)
        ratios = torch.cat([point.target_snr, point.sinr], -1)  # In the order of the columns.
        features = torch.stack([ratios, ratios / isac.rms(ratios)], -1).log1p()
        amplitudes = self.layers(features).tanh().mul(3).exp().mT
        return isac.Design(point.design.parameters, point.precoder * amplitudes)


def worst_rate(solution: isac.Solution) -> Tensor:
    """A loss: the negative rate of the worst user."""
    sinr = isac.score(solution.problem, solution.design).sinr
    return -torch.log2(1 + sinr).sum(1).amin(1).mean()
