"""An antenna and a term of one's own. Autograd supplies every gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

import unfolded_isac as isac


@dataclass(frozen=True)
class Crosstalk(isac.Antenna):
    """The paper's microstrips, behind a board in which each feed leaks into its neighbours."""

    leakage_db: float = -15.0

    def transfer(self, responses: Tensor, scene: isac.Scene) -> Tensor:
        """[realisation, subcarrier, element, feed], from [realisation, subcarrier, element]."""
        feeds = torch.arange(scene.num_chains, device=responses.device)
        distance = (feeds[:, None] - feeds).abs()
        board = (distance == 0) + 1j * 10 ** (self.leakage_db / 20) * (distance == 1)
        return responses[..., None] * (scene.feed_waves @ board.to(responses))


@dataclass(frozen=True)
class QuietSpot(isac.Term):
    """A penalty on the power that reaches one point, such as another system's receiver."""

    position_m: tuple[float, float, float] = (0.0, 0.0, 1.0)
    weight: float = 1.0

    def channels(self, problem: isac.Problem) -> Tensor:
        """exp(-jkd) / d in line of sight, as [realisation, subcarrier, receiver, element]."""
        elements = problem.element_positions_m
        distance = (elements.new_tensor(self.position_m) - elements).norm(dim=-1)
        wavenumber = 2 * torch.pi * problem.frequencies * problem.system.carrier_hz / 299_792_458
        return (torch.exp(-1j * wavenumber[:, None] * distance) / distance)[None, :, None]

    def value(self, signal: isac.Signal) -> Tensor:
        heard = signal.heard_by(self)  # [realisation, subcarrier, receiver, column]
        return -self.weight * (heard.real**2 + heard.imag**2).sum((1, 2, 3))
