"""One table from a problem's features to the settings of the search.

The steps are learned on smooth elements and a radiated budget. Each row is for problems on which
the same search would lose more than 1.5% of the objective or two points of QoS, or take a quarter
longer. `python -m benchmarks.presets` measures that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from unfolded_isac.common.classes import declared
from unfolded_isac.problem.problem import Problem
from unfolded_isac.structured.steps import Steps


def times(**factors: float) -> Steps:
    """Factors on the learned steps. The others are 1."""
    return Steps(**(dict.fromkeys(Steps._fields, 1.0) | factors))


class Course(NamedTuple):
    """The long race comes first. The rest of the layers run only where QoS is costly."""

    layers: float
    """The first race's share of all layers."""
    starts: float
    """Its share of `num_starts`."""
    factors: Steps = times()
    pace: int = 1
    """So many layers count as one iteration."""


@dataclass(frozen=True)
class Preset:
    """The settings of a search. The defaults are those with which the steps are learned."""

    kinds: tuple[str, ...] = ("aimed", "aimed", "aimed", "spread", "mixed")
    """Of the starts, in turn."""
    selects_users: bool = False
    """Whether the starts differ in the users that they leave out, and not in their elements."""
    starts: int = 1
    """Multiplies `num_starts`."""
    spare_starts: int = 1
    """Multiplies it again if there are `retries`, and so no deadline."""
    factors: Steps = times()  # noqa: RUF009 It is a tuple.
    """They multiply the learned steps."""
    refits: int = 1
    """Precoder steps in each layer."""
    always_jumps: bool = False
    """Whether elements may jump in every layer, and not only in every third."""
    may_settle: bool = True
    """Whether a realisation may stop after the short race."""
    course: Course | None = None
    """It takes the place of the two races, if the solver has `courses`."""
    races_new_start: bool = True
    """Whether a design that continues from another one must beat a new start."""


class Row:
    """Where it applies, it sets these fields of `Preset`, and multiplies these `Steps`."""

    def __init__(self, applies: Callable[[Problem], Any], **changes: Any) -> None:
        self.applies, self.changes = applies, changes


def _is_linear(problem: Problem) -> bool:
    return not problem._serves_everyone


def _has_only_beams(problem: Problem) -> bool:
    """With no element to tune, all mixed and spread starts would be the same."""
    has_choice = problem.num_users > 1 and problem.objective.goal == "utility"
    is_fixed = not problem.hardware.names or problem.held is not None
    return is_fixed and has_choice and problem._serves_everyone


def _trust_between_states(problem: Problem) -> float:
    assert problem.hardware.quantiser
    return min(1.0, 0.08 * problem.hardware.quantiser.count**0.5)


def _limits_each_feed(problem: Problem) -> bool:
    return problem.budget_name == "per_feed" and problem.num_chains > 1


def _is_crowded(problem: Problem) -> bool:
    return problem.num_users > 2 * problem.num_chains


def _gains_from_sharpness(problem: Problem) -> bool:
    """A sharp resonance on the ideal feed radiates far more than it is fed, on one subcarrier."""
    is_resonant = bool(problem.hardware.names) and not problem.hardware.usual_budget
    return is_resonant and problem.budget_name == "fed" and not problem.feed.is_physical


def _is_loaded(problem: Problem) -> bool:
    return declared(problem.feed, "kind") == "loaded"


def _filters_clutter(problem: Problem) -> bool:
    return problem.radar.uses_feeds and problem.clutter is not None


def _serves_among_clutter(problem: Problem) -> bool:
    return _filters_clutter(problem) and problem._serves_everyone


def _chases_echo(problem: Problem) -> bool:
    """Where the feeds listen, the echo grows as the fourth power of the elements' gain."""
    return problem.radar.uses_feeds and _is_linear(problem)


def _fights_sidelobes(problem: Problem) -> bool:
    """A linear utility pulls hard against the limit, and the multipliers lag behind."""
    return problem.objective.max_sidelobe_db is not None and _is_linear(problem)


def _steers_nulls(problem: Problem) -> bool:
    """Smooth elements need many short steps to keep the nulls on the clutter."""
    is_smooth = problem.hardware.names and not problem.hardware.quantiser and problem.held is None
    return bool(is_smooth) and _filters_clutter(problem) and _is_linear(problem)


FOR_EVERYONE = ("mixed", "mixed", "aimed", "mixed", "spread")
# fmt: off
TABLE = {
    "concave utility": Row(lambda x: x._serves_everyone,
        kinds=FOR_EVERYONE),
    "nothing to tune": Row(_has_only_beams,
        selects_users=True, may_settle=False),
    "rugged elements": Row(lambda x: x.hardware.is_rugged,
        may_settle=False),
    "few states": Row(lambda x: x.hardware.quantiser,
        always_jumps=True, trust=_trust_between_states),
    "multiport": Row(lambda x: not x.feed.elements_are_weights,
        starts=8, trust=0.5, races_new_start=False),
    "budget on the input": Row(lambda x: x.budget_name != "radiated",
        step=0.7, trust=2.0, may_settle=False),
    "budget for each feed": Row(_limits_each_feed,
        refits=2, spare_starts=2),
    "sharp resonances": Row(_gains_from_sharpness,
        spare_starts=3),
    "many users": Row(_is_crowded,
        trust=1.4, soft_weight=2.0, spare_starts=2),
    "another goal": Row(lambda x: x.objective.goal != "utility",
        spare_starts=2),
    "errors": Row(lambda x: x.is_robust,
        soft_weight=6.0),
    "subbands": Row(lambda x: x.system.subband_size > 1,
        step=0.3, trust=0.5, may_settle=False),
    "feeds listen": Row(lambda x: _chases_echo(x) or _filters_clutter(x),
        trust=0.5),
    "loaded line": Row(lambda x: _is_loaded(x) and not _chases_echo(x),
        course=Course(0.475, 1.5, times(step=0.8, jump_curvature=0.1))),
    "clutter": Row(_serves_among_clutter,
        course=Course(0.55, 0.25, times(jump_curvature=0.4))),
    "clutter, loaded line": Row(lambda x: _serves_among_clutter(x) and _is_loaded(x),
        course=Course(0.9, 0.25, times(jump_curvature=0.4))),
    "clutter, linear utility": Row(_steers_nulls,
        course=Course(0.75, 1, times(step=0.5), pace=2)),
    "sidelobes": Row(_fights_sidelobes,
        kinds=FOR_EVERYONE, refits=2, trust=0.35, over_relaxation=0.1, price_damping=10.0,
        may_settle=False, course=Course(1, 1)),
    "sidelobes, feeds listen": Row(lambda x: _fights_sidelobes(x) and _chases_echo(x),
        course=Course(0.9, 0.75, times(step=0.7, trust=2.0, jump_curvature=0.4), pace=3)),
}
# fmt: on


def preset_for(problem: Problem) -> Preset:
    """The factors of all rows that apply multiply. Of any other setting, the last one counts."""
    settings: dict[str, Any] = {}
    factors = Preset.factors._asdict()
    for row in (x for x in TABLE.values() if x.applies(problem)):
        for name, value in row.changes.items():
            if name in factors:
                factors[name] *= value(problem) if callable(value) else value
            else:
                settings[name] = value
    return Preset(factors=Steps(**factors), **settings)
