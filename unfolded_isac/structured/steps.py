"""What a layer learns. No step has a unit or a size, so the steps serve any scenario."""

from typing import Any, NamedTuple

from unfolded_isac.solvers.precoder_step import PowerSteps


class Steps(NamedTuple):
    """Each is positive. The defaults are those of an untrained layer."""

    step: Any = 1.5
    """The length of the element step, in Gauss-Newton steps."""
    momentum: Any = 0.7
    braking: Any = 0.2
    """How much momentum an element loses when its gradient turns against it."""
    trust: Any = 0.4
    """The most that one step changes an element's weight, as a share of that weight."""
    jump_curvature: Any = 1.0
    """Multiplies the curvature of the surrogate by which an element decides to jump."""
    over_relaxation: Any = 0.3
    """How far the beams' powers go on past their first step."""
    price_damping: Any = 0.1
    """How much of its old value a Lagrange multiplier keeps."""
    soft_weight: Any = 5.0
    """A fully soft barrier is this many times √Γ heavier."""
    softness: Any = 1.0
    """Multiplies the planned softness of the barrier."""

    @property
    def power_steps(self) -> PowerSteps:
        return PowerSteps(self.over_relaxation, self.price_damping, self.softness, self.soft_weight)


FOLLOWING = Steps(step=0.7, momentum=0.6, price_damping=0.5, softness=0.0)
"""For a design that continues from another. The learned steps explore, and would overshoot."""
