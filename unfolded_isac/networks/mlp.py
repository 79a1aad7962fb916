"""A multilayer perceptron, for the sizes that it was built for."""

from dataclasses import replace

import torch
from torch import nn

from unfolded_isac.common.errors import InputError
from unfolded_isac.networks import black_box_parts as parts
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem


def _perceptron(inputs: int, width: int, depth: int, outputs: int) -> nn.Sequential:
    layers = nn.Sequential()
    for size in (inputs, *[width] * (depth - 1)):
        layers.extend([nn.Linear(size, width), nn.LayerNorm(width), nn.SiLU()])
    last = nn.Linear(width, outputs)
    last.weight.data *= 0.1
    return layers.append(last)


def _sizes(problem: Problem) -> tuple[object, ...]:
    shape = (
        problem.gains.shape[1],
        problem.num_users + problem.system.num_targets,
        problem.gains.shape[3],
    )
    return (*shape, problem.num_users, problem.num_chains, problem.hardware.names)


class Mlp(nn.Module):
    """A black-box baseline of two multilayer perceptrons. It runs only at its training sizes.

    It reads and predicts what `Gnn` does, but knows nothing of the symmetries. One perceptron sets
    the elements of a feed, and serves every feed in turn. Another sets the powers and the weights
    of a subcarrier, and serves every subcarrier.

    Args:
        problem: It gives the sizes.
        num_layers: The depth of each perceptron.
        width: The width of the hidden layers.
    """

    def __init__(self, problem: Problem, num_layers: int = 3, width: int = 128) -> None:
        super().__init__()
        if not (1 <= num_layers <= 100 and 1 <= width <= 8192):
            raise InputError("num_layers must be between 1 and 100, and width between 1 and 8192.")
        problem = replace(problem.by_stream(), hardware=problem.hardware.assumed)
        self.sizes, self.elements, receivers = _sizes(problem), None, problem.gains.shape[2]
        if names := problem.hardware.names:
            features = parts.element_features(problem)[0].movedim(1, 0)
            outputs = len(names) * len(problem.spread) // len(features)
            self.elements = _perceptron(features[0].numel(), width, num_layers, outputs)
        inputs = receivers * (parts.BEAM_FEATURES + receivers)
        self.beams = _perceptron(inputs, width, num_layers, 2 * receivers)

    def forward(self, problem: Problem) -> Design:
        problem, outputs = problem.by_stream(), None
        if self.elements is not None:
            by_feed = parts.element_features(problem).transpose(1, 2).flatten(2)
            outputs = self.elements(by_feed).flatten(1).unflatten(1, (len(problem.spread), -1))
        point = parts.with_elements(problem, outputs)
        features = torch.cat(parts.beam_features(point), -1).flatten(2)
        return parts.with_powers_and_weights(point, self.beams(features).unflatten(2, (-1, 2)))

    def check(self, problem: Problem) -> None:
        if _sizes(problem) != self.sizes:
            raise InputError("mlp runs only with the sizes and the hardware that it was built for.")
