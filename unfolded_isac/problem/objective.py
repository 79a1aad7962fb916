"""The `objective` section, and the list of terms that it stands for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfolded_isac.channels.system import System
from unfolded_isac.common.building import build_kind, find_class, section_of
from unfolded_isac.common.classes import with_attributes
from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.problem.terms.base import Term
from unfolded_isac.problem.terms.constraint import Barrier, Constraint, Limit, Reported, barrier
from unfolded_isac.problem.terms.goals import MaxMin, Proportional, Saving, Strict
from unfolded_isac.problem.terms.position import Position
from unfolded_isac.problem.terms.service import Service, Targets, Users
from unfolded_isac.problem.terms.sidelobes import Sidelobes
from unfolded_isac.problem.uncertainty import Margin, OutageMargin
from unfolded_isac.problem.utility import UTILITIES, Rate, Sinr, Utility, Weighted

GOALS = ("utility", "fairness", "least_power")
_ONLY_FOR_UTILITY = (
    "barrier_weight",
    "barrier_floor",
    "position_weight",
    "terms",
    "max_sidelobe_db",
)
SHARPENING = 20
"""With a margin for known errors, the barrier is this much lower and closer to its limit."""
BETWEEN_SAMPLES = 0.87
"""Beams fit their samples better than the rest of a subband. So levels count only this share."""


class Terms(NamedTuple):
    """The objective is the sum of `rewards` and `constraints`. `utilities` are what is reported."""

    utilities: tuple[Service, ...]
    rewards: tuple[Term, ...]
    constraints: tuple[Any, ...]
    """Each is a `Limit`. The first is the users' `Constraint`."""

    @property
    def summands(self) -> tuple[Term, ...]:
        return (*self.rewards, *self.constraints)


def entries(setting: Any) -> tuple[float, ...]:
    """Of a setting that is nothing, one value, or a list."""
    return () if setting is None else tuple(np.ravel(setting).tolist())


@dataclass(frozen=True)
class Objective:
    """ξ Σ u(SINR) + (1 - ξ) Σ u(radar SNR) + ω Σ_k ln(Σ_m SINR - Γ_k), eq. (14a).

    `weight` is ξ and `barrier_weight` is ω. `min_sinr_db` is Γ, for all users or for each.
    The logarithm is undefined for a user who misses its QoS, so below `barrier_floor` it
    continues along its tangent.

    `min_radar_snr_db` puts each target's SNR, summed over subcarriers, under the same barrier.
    `position_weight` is η, for a further term -η Σ log₂(position bound in metres). `terms` are
    users' own: each a `Term`, or its settings. `max_sidelobe_db` limits each range profile.

    docs/goals.md explains `goal`, `qos`, `user_weights` and `min_rate`.
    """

    weight: float = 0.4
    min_sinr_db: float | tuple[float, ...] = 0.0
    utility: str = "sinr"
    barrier_weight: float = 1.0
    barrier_floor: float = 0.02
    min_radar_snr_db: float | tuple[float, ...] | None = None
    position_weight: float = 0.0
    terms: tuple[Any, ...] = ()
    goal: str = "utility"
    qos: str = "soft"
    user_weights: float | tuple[float, ...] | None = None
    min_rate: float | tuple[float, ...] | None = None
    max_sidelobe_db: float | None = None

    def __post_init__(self) -> None:
        check_range("objective.weight", self.weight, 0, 1)
        for name in ("min_sinr_db", "min_radar_snr_db"):
            for level in entries(getattr(self, name)):
                check_range(f"objective.{name}", level, -100, 100)
        if self.max_sidelobe_db is not None:
            check_range("objective.max_sidelobe_db", self.max_sidelobe_db, -100, -0.1, "Try -20.")
        check_range("objective.position_weight", self.position_weight, 0, 1e9)
        check_range("objective.barrier_weight", self.barrier_weight, 0, 1e4)
        check_range("objective.barrier_floor", self.barrier_floor, 1e-6, 1e3)
        own = (
            x if isinstance(x, Term) else build_kind(x, {}, Term, "objective.terms")
            for x in self.terms
        )
        object.__setattr__(self, "terms", tuple(own))
        _ = self.function
        check_choice("objective.goal", self.goal, GOALS)
        check_choice("objective.qos", self.qos, ("soft", "strict"))
        for name, least in (("user_weights", 0), ("min_rate", 1e-6)):
            for value in entries(getattr(self, name)):
                check_range(f"objective.{name}", value, least, 1e6)
        self._check_combinations()

    def _check_combinations(self) -> None:
        def is_set(name: str) -> bool:
            return getattr(self, name) != getattr(Objective, name)

        if is_set("min_rate") and is_set("min_sinr_db"):
            raise InputError("objective.min_rate replaces objective.min_sinr_db: set only one.")
        if self.qos == "strict" and self.goal == "fairness":
            raise InputError("objective.qos=strict does not apply to objective.goal=fairness.")
        if self.qos == "strict" and not self.barrier_weight:
            raise InputError("objective.qos=strict contradicts objective.barrier_weight=0.")
        for name in filter(is_set, _ONLY_FOR_UTILITY if self.goal != "utility" else ()):
            raise InputError(f"objective.{name} does not apply to objective.goal={self.goal}.")

    @property
    def needs_search(self) -> str | None:
        """The setting for which no gradient leads to the answer, if there is one."""
        if self.goal == "least_power":
            return "objective.goal=least_power"
        return "objective.qos=strict" if self.qos == "strict" else None

    def for_balance(self) -> "Objective":
        """That of `least_power`: at the full budget, it lifts the lowest total over its level."""
        unused = {name: getattr(Objective, name) for name in _ONLY_FOR_UTILITY}
        return replace(self, goal="least_power", **unused)

    @cached_property
    def function(self) -> Utility:
        return find_class(self.utility, UTILITIES, Utility, "objective.utility")()

    def section(self) -> dict[str, Any]:
        """The settings that build it again."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {**values, "terms": [section_of(term) for term in self.terms]}

    def sharpened(self) -> "Objective":
        """With a barrier that adds little to a margin for errors."""
        weight, floor = self.barrier_weight / SHARPENING, self.barrier_floor / (2 * SHARPENING)
        return with_attributes(self, barrier_weight=weight, barrier_floor=max(floor, 1e-6))

    def barrier(self, margin: Tensor) -> Tensor:
        return barrier(margin, self.barrier_weight, self.barrier_floor)

    def as_terms(
        self,
        system: System,
        min_sinr: Tensor,
        outage: float | None,
        frequencies: Tensor,
        _weight: float = 1.0,
    ) -> Terms:
        """With an `outage`, the levels have a margin for errors, and share that outage.

        Each subcarrier counts `_weight` times.
        """
        tensor = min_sinr.new_tensor
        weights = self.weight * np.array(1.0 if self.user_weights is None else self.user_weights)
        users = Users(system.streams_per_user)
        weights = np.repeat(weights, users.streams) if weights.size > 1 else weights
        utilities = (
            Service(users, self.function, tensor(_weight * weights)),
            Service(Targets(), self.function, tensor(_weight * (1 - self.weight))),
        )
        floors = 10 ** (np.array(entries(self.min_radar_snr_db)) / 10)
        safety = Margin() if outage is None else OutageMargin.of(outage / (1 + bool(len(floors))))
        parts: list[tuple[Any, ...]] = [(users, Sinr(), min_sinr, safety)]
        if self.min_rate is not None:
            parts = [(users, Rate(), tensor(np.resize(self.min_rate, len(min_sinr))), safety)]
        if len(floors):
            parts.append((Targets(), Sinr(), tensor(np.resize(floors, system.num_targets)), safety))
        if _weight != 1:
            share = BETWEEN_SAMPLES if self.goal == "utility" else 1.0
            parts = [
                (who, Weighted(measure, _weight, share), *rest) for who, measure, *rest in parts
            ]
        if self.goal == "fairness":
            return Terms(utilities, (), (MaxMin(*parts[0]), *(Strict(*x) for x in parts[1:])))
        if self.goal == "least_power":
            worst = MaxMin(*parts[0])
            followers = (Proportional(*x, leaders=worst) for x in parts[1:])  # type: ignore[misc]
            return Terms(utilities, (Saving(),), (worst, *followers))
        position = (Position(self.position_weight),) if self.position_weight else ()
        constraints: tuple[Limit, ...] = tuple(self._constraint(*x) for x in parts)
        if self.max_sidelobe_db is not None:
            constraints += (Sidelobes.of(utilities, self.max_sidelobe_db, frequencies),)
        return Terms(utilities, (*utilities, *position, *self.terms), constraints)

    def _constraint(
        self, receivers: Users, measure: Utility, levels: Tensor, safety: Margin
    ) -> Constraint:
        if self.qos == "strict":
            return Strict(receivers, measure, levels, safety)
        if not self.barrier_weight:
            return Reported(receivers, measure, levels, safety)
        return Barrier(receivers, measure, levels, safety, self.barrier_weight, self.barrier_floor)
