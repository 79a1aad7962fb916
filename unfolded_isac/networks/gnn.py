"""A graph neural network. Its weights do not depend on the numbers of users or elements."""

import torch
from torch import Tensor, nn

from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.networks import black_box_parts as parts
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem


class _Exchange(nn.Module):
    """One round of messages: a node hears the means over some axes, and its neighbours."""

    def __init__(self, width: int, groups: list[tuple[int, ...]], has_neighbours: bool) -> None:
        super().__init__()
        self.groups, self.norm = groups, nn.LayerNorm(width)
        self.own, self.out = nn.Linear(width, width), nn.Linear(width, width)
        count = len(groups) + has_neighbours
        self.heard = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(count))

    def forward(self, nodes: Tensor, neighbours: Tensor | None = None) -> Tensor:
        normal = self.norm(nodes)
        messages = [normal.mean(axes, keepdim=True) for axes in self.groups]
        messages += [] if neighbours is None else [neighbours @ normal]
        heard = sum(linear(x) for linear, x in zip(self.heard, messages, strict=True))
        return nodes + self.out(nn.functional.silu(self.own(normal) + heard))


class _Graph(nn.Module):
    def __init__(
        self,
        sizes: tuple[int, int, int],
        depth: int,
        groups: list[tuple[int, ...]],
        has_neighbours: bool,
    ) -> None:
        super().__init__()
        features, width, outputs = sizes
        self.first, self.last = nn.Linear(features, width), nn.Linear(width, outputs)
        self.rounds = nn.ModuleList(_Exchange(width, groups, has_neighbours) for _ in range(depth))
        self.last.weight.data *= 0.1

    def forward(self, features: Tensor, neighbours: Tensor | None = None) -> Tensor:
        nodes = self.first(features)
        for exchange in self.rounds:
            nodes = exchange(nodes, neighbours)
        return self.last(nodes)


class Gnn(nn.Module):
    """A black-box baseline of two graph networks. It runs at any size of the system.

    One graph has a node for each pair of a receiver and an element, and sets the elements. A second
    has one for each pair of a subcarrier and a receiver. It sees the channel through those
    elements, and sets the powers and the weights of a regularised zero-forcing precoder.

    Args:
        num_layers: The number of rounds in which the nodes pass messages.
        width: The number of features of a node.
        hardware: The element, which says how many parameters to set. By default `Lorentzian`.
    """

    def __init__(
        self, num_layers: int = 3, width: int = 32, hardware: ElementModel | None = None
    ) -> None:
        super().__init__()
        if not (1 <= num_layers <= 100 and 1 <= width <= 4096):
            raise InputError("num_layers must be between 1 and 100, and width between 1 and 4096.")
        self.names, self.elements = (hardware or Lorentzian()).assumed.names, None
        if self.names:  # The axes are the receivers, the chains, and the positions along them.
            sizes = (parts.ELEMENT_FEATURES, width, len(self.names))
            self.elements = _Graph(sizes, num_layers, [(1,), (3,), (2, 3)], has_neighbours=False)
        sizes = (parts.BEAM_FEATURES, width, 2)
        self.beams = _Graph(sizes, num_layers, [(1,), (2,)], has_neighbours=True)

    def forward(self, problem: Problem) -> Design:
        problem, outputs = problem.by_stream(), None
        if self.elements is not None:
            outputs = self.elements(parts.element_features(problem)).mean(1).flatten(1, 2)
        point = parts.with_elements(problem, outputs)
        features, likeness = parts.beam_features(point)
        others = 1 - torch.eye(likeness.shape[-1]).to(likeness)
        return parts.with_powers_and_weights(point, self.beams(features, likeness * others))

    def check(self, problem: Problem) -> None:
        if self.names != problem.hardware.names:
            raise InputError("this model is for other elements: train one for this hardware.")
        if problem.gains.shape[-1] != len(problem.spread):
            raise InputError("gnn needs elements along their feeds, and feed=multiport has none.")
