"""Networks and losses as users write them, right and wrong."""

import torch
from torch import nn

import unfolded_isac as isac


class Ascent(isac.Unrolled):
    def __init__(self, num_layers: int = 3, first_step: float = 0.05):
        super().__init__(num_layers)
        self.log_steps = nn.Parameter(torch.full((num_layers,), first_step).log())

    def layer(self, index, point, memory):
        slope = self.damped(point.precoder_gradient())
        change = self.log_steps[index].exp() * isac.rms(point.precoder) / isac.rms(slope) * slope
        return point.with_precoder(point.precoder + change).projected(), memory


class HandsOn(Ascent):
    def __init__(self, budget="Mine", **others):
        super().__init__(**others)
        self.budget = budget


class Box(nn.Module):
    """It has batch norm, dropout, a lazy layer and complex weights, and breaks every limit."""

    def __init__(self, width=8, gain=100.0):
        super().__init__()
        self.gain = gain
        self.turn = nn.Parameter(torch.ones((), dtype=torch.cfloat))
        parts = nn.LazyLinear(width), nn.BatchNorm1d(width), nn.Dropout(0.3), nn.Linear(width, 1)
        self.layers = nn.Sequential(*parts)

    def forward(self, problem):
        start = isac.Point.start(problem).design
        found = self.layers(problem.gains.abs().mean((1, 3))).tanh()
        parameters = tuple(x * (1 + 0.3 * found) for x in start.parameters)
        radar = start.precoder[..., :1] * self.turn * found.exp()[..., None, None]
        return isac.Design(parameters, self.gain * torch.cat([radar, start.precoder[..., 1:]], -1))


class Sized(nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.powers = nn.Parameter(torch.zeros(problem.gains.shape[2]))

    def forward(self, problem):
        start = isac.Point.start(problem).design
        return isac.Design(start.parameters, start.precoder * self.powers.exp())


class Around(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = Ascent()

    def forward(self, problem):
        return self.inner(problem)


class Faulty(nn.Module):
    def __init__(self, fault: str):
        super().__init__()
        self.fault = fault
        self.weight = nn.Parameter(torch.ones(()), requires_grad=fault != "frozen")

    def forward(self, problem):
        start = isac.Point.start(problem).design
        precoder = start.precoder * self.weight
        return {
            "type": lambda: precoder,
            "shape": lambda: isac.Design(start.parameters, precoder.mT[:, 0]),
            "real": lambda: isac.Design(start.parameters, precoder.abs()),
            "parameters": lambda: isac.Design(start.parameters[:1], precoder),
            "nan": lambda: isac.Design(start.parameters, precoder * torch.nan),
            "unused": lambda: start,
            "frozen": lambda: start,
            "bug": lambda: precoder @ torch.ones(77),
        }[self.fault]()


class FaultyLayer(Ascent):
    def __init__(self, fault: str):
        super().__init__()
        self.fault = fault

    def layer(self, index, point, memory):
        point, _ = super().layer(index, point, memory)
        return {
            "alone": lambda: point,
            "design": lambda: (point.design, None),
            "nan": lambda: (point.with_precoder(point.precoder / (index - 1)), None),
            "strong": lambda: (point.with_precoder(3 * point.precoder), None),
            "far": lambda: (point.with_design(point.design.mapped(lambda x: 2 * x)), None),
        }[self.fault]()


def weak_radar(solution):
    return isac.score(solution.problem, solution.design).radar_snr.sum(1).log()


def not_a_tensor(solution):
    return 1.0
