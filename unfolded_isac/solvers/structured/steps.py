"""What a layer learns. No step has a unit or a size, so the steps serve any scenario."""

from typing import Any, NamedTuple

from unfolded_isac.problem.problem import Problem


def is_crowded(problem: Problem) -> bool:
    return problem.num_users > 2 * problem.num_chains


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

    def adapted(self, problem: Problem) -> "Steps":
        """The steps are learned on smooth elements, a radiated budget, and without errors."""
        budget, stepping, steps = problem.budget, problem.element.stepping, self
        if not budget.counts_radiation:
            # The curvature then overstates what a jump costs, and sharper resonances pay.
            steps = steps._replace(
                step=0.7 * steps.step,
                trust=2 * steps.trust,
                jump_curvature=0.3 * steps.jump_curvature,
            )
        if budget.shares(problem.num_chains) > 1:
            # Feed prices lag behind the elements.
            steps = steps._replace(trust=0.7 * steps.trust)
        if problem.is_robust:
            # Its barrier is lighter, and would let a user go unheard.
            steps = steps._replace(soft_weight=6 * steps.soft_weight)
        if is_crowded(problem):
            # More elements must move far before every user is heard.
            steps = steps._replace(trust=1.4 * steps.trust, soft_weight=2 * steps.soft_weight)
        if stepping.always_searches:
            # Elements that jump at once, layer after layer, would swing back and forth.
            steps = steps._replace(jump_curvature=1.15 * steps.jump_curvature)
        return steps._replace(trust=stepping.trust * steps.trust)


FOLLOWING = Steps(step=0.7, momentum=0.6, price_damping=0.5, softness=0.0)
"""For a design that continues from another. The learned steps explore, and would overshoot."""
