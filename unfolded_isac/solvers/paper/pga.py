"""Projected gradient ascent, Algorithm 1: with learned steps, fixed steps or a linear precoder."""

from typing import Any

from torch import Tensor

from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.lorentzian import Lorentzian
from unfolded_isac.physics.operations import TINY, abs2
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.errors import InputError
from unfolded_isac.solvers import precoders
from unfolded_isac.solvers.layered import LayeredSolver, State

PAPER_TOLERANCE = 1e-4
FIRST_PRECODER_STEP = 0.2
# Raw steps begin near the best constant ones of the default scenario. The element scale applies
# once more to each later parameter: a longer raw step drives the damping to its floor.
_RAW_ELEMENT_SCALE = 1e-2
_RAW_PRECODER_SCALE = 1e-4


def spread_start(problem: Problem) -> Point:
    """Elements tuned at random over the band, under a regularised zero-forcing precoder."""
    if problem.start is not None:
        return Point.at(problem, problem.start).projected()
    spread = problem.spread.expand(len(problem), -1)
    aperture = problem.tuned(problem.element.start(spread, problem.frequencies))
    beams = precoders.regularised_zero_forcing(problem, aperture)
    return Point.sending(problem, aperture, beams).projected()


def element_direction(point: Point, block: int, normalise: bool) -> Tensor:
    """The gradient in one element parameter; if normalised, with an RMS of 1."""
    gradient = point.element_gradient(block)
    if not normalise:
        return gradient
    return gradient * (gradient.square().mean(1, keepdim=True) + TINY).rsqrt()


def precoder_direction(point: Point, normalise: bool) -> Tensor:
    """The gradient in the precoder; if normalised, as long as the precoder."""
    gradient = point.precoder_gradient()
    if not normalise:
        return gradient
    length = (point.chain_power.sum((1, 2)) + TINY).sqrt()
    scale = length * (abs2(gradient).sum((1, 2, 3)) + TINY).rsqrt()
    return gradient * scale[:, None, None, None]


class _Ascent(LayeredSolver[State]):
    """Gradient steps on each element parameter in turn, then an update of the precoder."""

    def __init__(
        self,
        hardware: ElementModel | None,
        normalise: bool,
        precoder_step: dict[str, float],
        num_layers: int,
        iterations: int | None,
        tolerance: float = 0.0,
    ) -> None:
        hardware = hardware or Lorentzian()
        scale = 1 if normalise else _RAW_ELEMENT_SCALE
        first = (scale**n * step for n, step in enumerate(hardware.assumed.first_steps, 1))
        steps = {**dict(zip(hardware.assumed.names, first, strict=True)), **precoder_step}
        super().__init__(steps, num_layers, iterations, tolerance)
        self.element_names, self.normalise = hardware.assumed.names, normalise

    @property
    def options(self) -> tuple[Any, ...]:
        return (self.normalise,)

    def check(self, problem: Problem) -> None:
        if problem.hardware.names != self.element_names:
            raise InputError(
                f"this model tunes {' and '.join(self.element_names) or 'no element parameter'}, "
                f"but the hardware has {' and '.join(problem.hardware.names) or 'none'}: "
                "train one with the same hardware setting."
            )
        super().check(problem)

    def begin(self, problem: Problem, seed: tuple[Tensor, ...]) -> State:
        return State(spread_start(problem))

    def layer(self, state: State, row: Tensor, searches: bool) -> State:
        point, (*element_steps, precoder_step) = state.point, row.unbind()
        for block, step in enumerate(element_steps):  # (15), (19)
            change = step * self.damped(element_direction(point, block, self.normalise))
            point = point.with_aperture(point.aperture.moved(block, change))
        return State(self.update_precoder(point, precoder_step))

    def update_precoder(self, point: Point, step: Tensor) -> Point:
        """Eqs. (23) and (24)."""
        change = step * self.damped(precoder_direction(point, self.normalise))
        return point.with_precoder(point.precoder + change).projected()


def _first_precoder_step(normalise: bool) -> dict[str, float]:
    return {"precoder": FIRST_PRECODER_STEP * (1 if normalise else _RAW_PRECODER_SCALE)}


class Unfolded(_Ascent):
    """The paper's network: `num_layers` iterations of Algorithm 1, each with its own steps.

    With `normalise`, each gradient is divided by its RMS, realisation by realisation, so that a
    step is a length. Without, the network follows the paper to the letter.
    """

    def __init__(
        self,
        num_layers: int = 20,
        normalise: bool = True,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        step = _first_precoder_step(normalise)
        super().__init__(hardware, normalise, step, num_layers, iterations)


class Classical(_Ascent):
    """The same iteration with one set of steps throughout."""

    def __init__(
        self,
        iterations: int = 200,
        tolerance: float = PAPER_TOLERANCE,
        normalise: bool = False,
        hardware: ElementModel | None = None,
    ) -> None:
        step = _first_precoder_step(normalise)
        super().__init__(hardware, normalise, step, 1, iterations, tolerance)


class MaximumRatio(_Ascent):
    """Unfolded element updates under MRT. It also learns the radar-to-user power ratio."""

    beams = staticmethod(precoders.maximum_ratio)

    def __init__(
        self,
        num_layers: int = 20,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        super().__init__(hardware, True, {"radar_ratio": 0.5}, num_layers, iterations)

    def update_precoder(self, point: Point, step: Tensor) -> Point:
        beams = self.beams(point.problem, point.aperture, step / (1 + step))
        return Point.sending(point.problem, point.aperture, beams)


class ZeroForcing(MaximumRatio):
    """Unfolded element updates under zero forcing, with the same learned power ratio."""

    beams = staticmethod(precoders.zero_forcing)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.num_users > problem.num_chains:
            raise InputError(
                f"zero forcing needs an RF chain for each user, but system.num_users is "
                f"{problem.num_users} and system.num_microstrips gives {problem.num_chains}."
            )
