"""One run of the layers: candidates race as the schedule says, and the best design is kept."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from unfolded_isac.problem.deployment import with_parts
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem, without_truth
from unfolded_isac.solvers.search import Candidate, Round, Search
from unfolded_isac.solvers.surrogate import Surrogate
from unfolded_isac.structured.schedule import JUMPS, Schedule
from unfolded_isac.structured.selection import Selections
from unfolded_isac.structured.start import Continued, Fresh
from unfolded_isac.structured.steps import Steps


def as_known(problem: Problem) -> Problem:
    """The problem for a solver that searches the hardware's own states, and allows for errors."""
    hardware, errors = problem.hardware, problem.errors
    hardware = hardware if hardware.quantiser else hardware.assumed
    known = with_parts(without_truth(problem), hardware, problem.feed.assumed())
    has_errors = errors.channel or errors.resonance or problem.estimate_error is not None
    is_aware = errors.aware and has_errors
    return replace(known, is_robust=True) if is_aware and not known.is_robust else known


def layer(point: Point, memory: Any, steps: Steps, jumps: bool, refits: int) -> Candidate:
    model = Surrogate(point, memory)
    return model.refit(
        model.element_steps(steps.step, steps.momentum, steps.trust, steps.braking),
        jumps=jumps,
        jump_curvature=steps.jump_curvature,
        refits=refits,
        **steps.power_steps._asdict(),
    )


@dataclass(frozen=True)
class StructuredSearch(Search):
    """`refits` counts the precoder steps of a layer."""

    starts: Fresh | Continued | Selections
    refits: int
    schedule: Schedule
    cheap: float = Search.cheap

    @property
    def rounds(self) -> tuple[Round, ...]:
        return self.schedule.rounds

    @property
    def iterations(self) -> int:
        return self.schedule.iterations

    def assumed(self, problem: Problem) -> Problem:
        return as_known(problem)

    def seeds(self, formulation: Formulation, start: Design | None) -> tuple[Tensor, ...]:
        return self.starts.seeds(formulation, start)

    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        return self.starts.begin(formulation, *seed)

    def advance(self, number: int, point: Point, memory: Any) -> Candidate:
        steps = Steps(*self.schedule.steps[number].unbind())
        return layer(point, memory, steps, self.rounds[number].stage == JUMPS, self.refits)
