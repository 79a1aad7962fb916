"""Our unfolded network: Gauss-Newton steps on the elements, each with a new fit of the precoder.

It uses only public names. Copy this file to begin a network of your own.
"""

from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.surrogate import Surrogate

FIRST_STEPS = {
    "step": 1.5,
    "momentum": 0.7,
    "trust": 0.4,
    "over_relaxation": 0.3,
    "damping": 0.1,
    "softness": 0.7,
}
"""What each layer learns, and its value before training. `Surrogate` explains each."""


class GaussNewton(Unrolled):
    """Our unfolded network. Each layer maximises a `Surrogate`, in the elements and the precoder.

    It learns six numbers in each layer. They have no unit and no size, so one network runs on any
    antenna and for any users.

    Args:
        num_layers: The depth.
        jumps: Whether an element may also jump to a distant state, in every second layer.
        iterations: How many layers run. Iterations past the last layer repeat it.
    """

    designs_on_samples = True

    def __init__(
        self, num_layers: int = 10, jumps: bool = True, iterations: int | None = None
    ) -> None:
        super().__init__(num_layers, iterations)
        first = torch.tensor(list(FIRST_STEPS.values())).log().repeat(num_layers, 1)
        first[:, -1] -= torch.linspace(0, 7, num_layers)  # The barrier hardens from layer to layer.
        self.log_steps = nn.Parameter(first)
        self.jumps = jumps

    def start(self, problem: Problem) -> Point:
        return Point.start(problem, "auto")

    def layer(self, index: int, point: Point, memory: Any) -> tuple[Point, Any]:
        steps = self.log_steps[index].to(point.problem.frequencies).exp()
        step, momentum, trust, over_relaxation, damping, softness = steps.unbind()
        model = Surrogate(point, memory)
        changes = [self.damped(x) for x in model.element_steps(step, momentum, trust)]
        return model.refit(
            changes,
            jumps=self.jumps and index % 2 == 0,
            over_relaxation=over_relaxation,
            damping=damping,
            softness=softness.clamp_max(1),
        )

    def steps(self) -> dict[str, Tensor]:
        return dict(zip(FIRST_STEPS, self.log_steps.exp().T, strict=True))
