"""The paper's network: projected gradient ascent, Algorithm 1, with learned steps in each layer."""

import torch
from torch import Tensor, nn

from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import rms
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem

FIRST_PRECODER_STEP = 0.2
# Raw steps begin near the best constant ones of the default scenario. The element scale applies
# once more to each later parameter: a longer raw step drives the damping to its floor.
RAW_ELEMENT_SCALE, RAW_PRECODER_SCALE = 1e-2, 1e-4


class Unfolded(Unrolled):
    r"""The paper's network: projected gradient ascent with a learned step in each layer.

    .. math:: \theta \leftarrow \operatorname{clamp}(\theta + \mu_l \nabla_\theta f), \qquad
        W \leftarrow \operatorname{project}(W + \nu_l \nabla_W f)

    Layer l steps in each parameter θ of the elements, and then in the precoder W.

    Args:
        num_layers: The depth.
        normalise: Whether each gradient is divided by its root mean square, so that a step is a
            length. Without it, the network follows the paper to the letter.
        iterations: How many layers run. Iterations past the last layer repeat it.
        hardware: The element, which says how many steps to learn. By default `Lorentzian`.
    """

    designs_on_samples = _gives_legal_points = True

    def __init__(
        self,
        num_layers: int = 20,
        normalise: bool = True,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        super().__init__(num_layers, iterations)
        hardware = (hardware or Lorentzian()).assumed
        scale, precoder_scale = (1, 1) if normalise else (RAW_ELEMENT_SCALE, RAW_PRECODER_SCALE)
        first = [scale**n * step for n, step in enumerate(hardware.first_steps, 1)]
        first.append(precoder_scale * FIRST_PRECODER_STEP)
        self.log_steps = nn.Parameter(torch.tensor(first).log().repeat(num_layers, 1))
        self.step_names, self.normalise = (*hardware.names, "precoder"), normalise

    def layer(self, index: int, point: Point, memory: None) -> tuple[Point, None]:
        steps = self.log_steps[index].to(point.problem.frequencies).exp()
        *element_steps, precoder_step = steps.unbind()
        for block, step in enumerate(element_steps):  # Eqs. (15) and (19).
            point = point.moved(block, step * self.direction(point.element_gradient(block)))
        return self.update_precoder(point, precoder_step), memory

    def update_precoder(self, point: Point, step: Tensor) -> Point:
        """Eqs. (23) and (24)."""
        direction = self.direction(point.precoder_gradient(), rms(point.precoder))
        return point.with_precoder(point.precoder + step * direction).projected()

    def direction(self, gradient: Tensor, length: Tensor | float = 1.0) -> Tensor:
        """The gradient; if it is normalised, with this RMS."""
        return self.damped(gradient * (length / rms(gradient)) if self.normalise else gradient)

    def steps(self) -> dict[str, Tensor]:
        return dict(zip(self.step_names, self.log_steps.exp().T, strict=True))

    def check(self, problem: Problem) -> None:
        own, needed = self.step_names[:-1], problem.hardware.names
        if own != needed:
            raise InputError(
                f"this model tunes {' and '.join(own) or 'no element parameter'}, but the hardware "
                f"has {' and '.join(needed) or 'none'}: train one with the same hardware setting."
            )
        super().check(problem)
