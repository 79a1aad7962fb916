"""Every rule for a special case. `python -m benchmarks.rules` measures what each is worth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from unfolded_isac.problem.problem import Problem


@dataclass(frozen=True)
class Tuning:
    """How the search differs from that of the problems on which its steps were learned."""

    step: float = 1.0
    trust: float = 1.0
    soft_weight: float = 1.0
    """These three multiply the `Steps` of the same names."""
    final_trust: float = 1.0
    """Multiplies the trust region once a race's winner runs alone."""
    refits: int = 1
    """Precoder steps in each layer."""
    always_searches: bool = False
    """Whether elements may jump in every layer, and not only in every third."""
    kinds: tuple[str, ...] = ("aimed", "aimed", "aimed", "spread", "mixed")
    """Of the starts, in turn."""
    selects_users: bool = False
    """Whether the starts differ in the users that they leave out, and not in their elements."""
    starts: int = 1
    """Multiplies `num_starts`."""
    spare_starts: int = 1
    """Multiplies it again, if there are `retries`, and so no deadline."""
    draft_layers: int = 1
    draft_starts: int = 1
    """These two multiply the layers and the starts of a draft on the antenna's sketch."""
    decides_late: bool = False
    """Whether the candidates race for twice as long."""
    may_settle: bool = True
    """Whether a realisation may stop after the first race."""
    has_rival: bool = True
    """Whether a design that continues from another races a new start, and so cannot fall behind."""


class Rule:
    """Where it applies, these fields of `Tuning` change. Real factors of several rules multiply."""

    def __init__(self, applies: Callable[[Problem], Any], **changes: Any) -> None:
        self.applies, self.changes = applies, changes


def _limits_input(problem: Problem) -> bool:
    return problem.budget_name != "radiated"


def limits_each_feed(problem: Problem) -> bool:
    return problem.budget_name == "per_feed" and problem.num_chains > 1


def _gains_from_sharpness(problem: Problem) -> bool:
    """A sharp resonance on the ideal feed radiates far more than it is fed, on one subcarrier."""
    is_resonant = problem.hardware.names and not problem.hardware.usual_budget
    return bool(is_resonant) and problem.budget_name == "fed" and not problem.feed.is_physical


def is_crowded(problem: Problem) -> bool:
    return problem.num_users > 2 * problem.num_chains


def _has_states(problem: Problem) -> bool:
    return problem.hardware.quantiser is not None


def _trust_between_states(problem: Problem) -> float:
    assert problem.hardware.quantiser
    return min(1.0, 0.08 * problem.hardware.quantiser.count**0.5)


def _cannot_aim(problem: Problem) -> bool:
    return not problem.feed.elements_are_weights


def _only_selects(problem: Problem) -> bool:
    """With nothing to tune, all mixed and spread starts are the same."""
    has_choice = problem.num_users > 1 and problem.objective.goal == "utility"
    is_fixed = not problem.hardware.names or problem.held is not None
    return is_fixed and has_choice and problem._serves_everyone


def filters_clutter(problem: Problem) -> bool:
    return problem.radar.uses_feeds and problem.clutter is not None


def fights_limit(problem: Problem) -> bool:
    return problem.objective.max_sidelobe_db is not None and not problem._serves_everyone


RULES = {
    "concave: mixed starts": Rule(
        lambda x: x._serves_everyone, kinds=("mixed", "mixed", "aimed", "mixed", "spread")
    ),
    "digital: users left out": Rule(_only_selects, selects_users=True, may_settle=False),
    "held elements: both races": Rule(lambda x: x.held is not None, may_settle=False),
    "input budget: step": Rule(_limits_input, step=0.7),
    "input budget: trust": Rule(_limits_input, trust=2.0),
    "input budget: both races": Rule(_limits_input, may_settle=False),
    # The feeds' prices lag behind the elements.
    "each feed: refits": Rule(limits_each_feed, refits=2),
    "each feed: starts": Rule(limits_each_feed, spare_starts=2),
    # The barrier of a design for errors is lighter, and would let a user go unheard.
    "errors: soft weight": Rule(lambda x: x.is_robust, soft_weight=6.0),
    # More elements must move far before every user is heard.
    "crowded": Rule(is_crowded, trust=1.4, soft_weight=2.0, spare_starts=2),
    "goal: starts": Rule(lambda x: x.objective.goal != "utility", spare_starts=2),
    "sharp resonance: starts": Rule(_gains_from_sharpness, spare_starts=3),
    # Between a few states, a search chooses better than a gradient.
    "states: search": Rule(_has_states, always_searches=True),
    "states: trust": Rule(_has_states, trust=_trust_between_states),
    # The echo grows as the fourth power of the elements' gain, and the filter's nulls are narrow.
    "feeds listen: final trust": Rule(lambda x: x.radar.uses_feeds, final_trust=0.5),
    "feeds listen: among clutter": Rule(filters_clutter, trust=0.5, step=0.7),
    # A linear utility pulls hard against the limit, and the prices lag behind the elements.
    "sidelobes, linear utility": Rule(fights_limit, trust=0.35, refits=2, may_settle=False),
    # A design can settle far below the best.
    "many optima: both races": Rule(lambda x: x.hardware.is_rugged, may_settle=False),
    # A wider search makes up for what a sketch leaves out.
    "draft: layers": Rule(lambda x: x.feed.sketch(), draft_layers=2),
    "draft: starts": Rule(lambda x: x.feed.sketch(), draft_starts=3),
    # Random starts must be more, and show only later which of them is good. Such an antenna has
    # sharp resonances of its own, which the learned steps would overshoot.
    "multiport: starts": Rule(_cannot_aim, starts=5),
    "multiport: patience": Rule(_cannot_aim, decides_late=True, final_trust=0.4),
    # A random start would need many layers to win, and it doubles the time of each.
    "multiport: no rival": Rule(_cannot_aim, has_rival=False),
}


def tuning_for(problem: Problem) -> Tuning:
    chosen: dict[str, Any] = {}
    for rule in RULES.values():
        for name, value in rule.changes.items() if rule.applies(problem) else ():
            value = value(problem) if callable(value) else value
            chosen[name] = value * chosen.get(name, 1) if isinstance(value, float) else value
    return Tuning(**chosen)
