"""The layer of our best solvers, as a part for any network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range, what
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.problem.point import Point
from unfolded_isac.solvers.element_step import at_rest, gauss_newton_steps, stepped, with_jumps
from unfolded_isac.solvers.precoder_step import PowerSteps, refitted
from unfolded_isac.solvers.quadratic import Multipliers, model_at

MAX_REFITS, LARGE = 100, 1e9
FIRST_REFIT = PowerSteps(softness=1.0)
"""For a new start, whose users may still be far below their QoS."""


class Memory(NamedTuple):
    """What one layer hands to the next: the multipliers of `Quadratic`, and the last `Move`."""

    multipliers: Multipliers
    feed_multipliers: Tensor | None
    changes: Parameters
    remainders: Parameters


def first_fit(
    point: Point, steps: PowerSteps = FIRST_REFIT, refits: int = 1
) -> tuple[Point, Memory]:
    """A start has no multipliers yet. Fitting its precoder finds them."""
    formulation = point.formulation
    multipliers = tuple(x.first_multipliers(point.signal) for x in formulation.terms.constraints)
    by_feed = formulation.budget.imbalance(torch.ones_like(point.chain_power))
    model = model_at(point, multipliers, by_feed)
    for _ in range(refits):
        model = refitted(model, point.aperture, steps)
    rest = at_rest(formulation.element, point.aperture.parameters)
    memory = Memory(model.multipliers, model.feed_multipliers, rest.changes, rest.remainders)
    return model.point, memory


def _check_numbers(low: float, high: float, **settings: Tensor | float) -> None:
    """Tensors pass, since a look at their values would keep a network from being compiled."""
    for name, value in settings.items():
        if not isinstance(value, Tensor):
            check_range(name, value, low, high)


class Surrogate:
    r"""A concave quadratic model of the objective around a point: the layer of our best solvers.

    .. math:: 2 \operatorname{Re} \langle T, Y \rangle - \sum_r c_r \| Y_r \|^2 - \| X \|^2

    X are the beams, and Y is what the receivers hear. docs/structured.md derives T and c. The model
    knows the power budget, and the Lagrange multipliers of the quality of service (QoS). A layer
    asks it for the elements' steps, changes them as it likes, and lets it fit the precoder.

    No setting has a unit. Each is a number, or a tensor that a network learns.

    Args:
        point: The present design.
        memory: What the last `refit` returned. In the first layer it is None, and the point's
            precoder is then fitted once, which finds the multipliers.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=4))
        >>> start = point = isac.Point.start(problem, "auto")
        >>> memory = None
        >>> for _ in range(5):
        ...     model = isac.Surrogate(point, memory)
        ...     point, memory = model.refit(model.element_steps())
        >>> bool((point.objective > start.objective).all())
        True
    """

    def __init__(self, point: Point, memory: Any = None) -> None:
        if not isinstance(point, Point):
            raise InputError(f"Surrogate needs a Point, and not {what(point)}.")
        if memory is None:
            point, memory = first_fit(point)
        elif not isinstance(memory, Memory):
            raise InputError(
                f"Surrogate needs None or the memory that refit returned, and not {what(memory)}."
            )
        self._memory = memory
        self._model = model_at(point, memory.multipliers, memory.feed_multipliers)

    @property
    def point(self) -> Point:
        """The design around which the model is built."""
        return self._model.point

    def element_steps(
        self,
        step: Tensor | float = 1.5,
        momentum: Tensor | float = 0.7,
        trust: Tensor | float = 0.4,
        braking: Tensor | float = 0.2,
    ) -> Parameters:
        """The Gauss-Newton step of every element, eq. (7).

        A setting that is a tensor must broadcast to [realisation, element].

        Args:
            step: The length, in Gauss-Newton steps.
            momentum: The share of its last change that an element adds.
            trust: The most that an element's response may change, as a share of that response.
            braking: How much momentum an element loses when its gradient turns against it.

        Returns:
            A change [realisation, element] for each of `hardware.names`, in that parameter's unit.
        """
        _check_numbers(0, LARGE, step=step, momentum=momentum, braking=braking)
        _check_numbers(1 / LARGE, LARGE, trust=trust)
        return gauss_newton_steps(self._model, self._memory.changes, step, momentum, trust, braking)

    def refit(
        self,
        changes: Sequence[Tensor],
        *,
        jumps: bool = False,
        jump_curvature: Tensor | float = 1.0,
        over_relaxation: Tensor | float = 0.3,
        damping: Tensor | float = 0.1,
        softness: Tensor | float = 0.0,
        soft_weight: Tensor | float = 5.0,
        refits: int = 1,
    ) -> tuple[Point, Any]:
        """Move the elements, and fit the precoder to them, eqs. (8) to (11).

        A setting that is a tensor must hold one number.

        Args:
            changes: A tensor [realisation, element] for each of `hardware.names`. The elements
                stay within their ranges.
            jumps: Whether an element may jump to a distant state that is better than its step.
            jump_curvature: Below 1, elements jump more often. It gets no gradient.
            over_relaxation: How far the beams' powers go on past their first step.
            damping: How much of its old value a multiplier keeps.
            softness: From 0 to 1. A soft barrier has a lower level and a higher weight, so that
                every user is heard before the elements settle.
            soft_weight: A fully soft barrier is this many times √Γ heavier.
            refits: The number of precoder steps.

        Returns:
            The new point, which is at the power budget, and the memory for the next layer.
        """
        _check_numbers(0, LARGE, over_relaxation=over_relaxation, damping=damping)
        _check_numbers(0, LARGE, jump_curvature=jump_curvature, soft_weight=soft_weight)
        _check_numbers(0, 1, softness=softness)
        check_range("refits", refits, 1, MAX_REFITS)
        model, move = (
            self._model,
            stepped(self.point, self._memory.remainders, self._checked(changes)),
        )
        if jumps and move.parameters:
            move = with_jumps(model, move, jump_curvature)
        aperture = self.point.formulation.tuned(move.parameters)._noted_in_range()
        steps = PowerSteps(over_relaxation, damping, softness, soft_weight)
        for _ in range(refits):
            model = refitted(model, aperture, steps)
        memory = Memory(model.multipliers, model.feed_multipliers, move.changes, move.remainders)
        return model.point._noted_at_budget(), memory

    def _checked(self, changes: Sequence[Tensor]) -> Parameters:
        present = self.point.aperture.parameters
        if not (
            isinstance(changes, tuple | list)
            and len(changes) == len(present)
            and all(isinstance(x, Tensor) and x.shape == present[0].shape for x in changes)
        ):
            raise InputError(
                f"refit needs a change for each parameter, like {what(present)}, and not "
                f"{what(changes)}."
            )
        dtype = self.point.problem.frequencies.dtype
        return tuple(x if x.dtype is dtype else x.to(dtype) for x in changes)
