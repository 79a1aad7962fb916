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
    r"""What a design maximises, eq. (14a): the settings under `objective`.

    .. math:: \xi \sum_{m,k} u(\gamma_{mk}) + (1 - \xi) \sum_{m,t} u(\rho_{mt})
        + \omega \sum_k \ln\left(\sum_m \gamma_{mk} - \Gamma_k\right)

    γ is a user's ratio of signal to interference and noise (SINR) on subcarrier m, and ρ is a
    target's signal-to-noise ratio (SNR). The first two terms are the utility. The last is a
    barrier for each user's quality of service (QoS). A level or a weight is one value for all
    receivers, or a list with one for each.

    Args:
        weight: ξ. With 1 only the users count, and with 0 only the radar.
        min_sinr_db: Γ in dB, the level for a user's SINR summed over the subcarriers.
        utility: u. It is `sinr` for u(x) = x as in the paper, `rate` for log₂(1 + x), or a
            `Utility` of your own as `module.Class`.
        barrier_weight: ω. With 0, QoS plays no part in the design.
        barrier_floor: Below this margin, the logarithm continues along its tangent. So it is also
            defined for a user who misses its level.
        min_radar_snr_db: A level in dB for each target's SNR, summed over the subcarriers. It is
            under the same barrier, and stays a constraint under every goal.
        position_weight: η, for the further term -η Σ log₂(position bound in metres).
        terms: Your own terms. Each is a `Term`, or its settings with a `kind`.
        goal: `utility`, `fairness` (serve the worst user best) or `least_power` (meet all levels
            with the least power).
        qos: `soft` is the barrier. `strict` makes the levels a constraint.
        user_weights: A weight for each user's utility. It does not steer the other goals.
        min_rate: In place of `min_sinr_db`, a level for a user's rate summed over the
            subcarriers, in bits for each OFDM symbol.
        max_sidelobe_db: A limit in dB on the range sidelobes of each target, such as -20.

    Example:
        >>> objective = isac.Objective(utility="rate", min_sinr_db=(0, 0, 10))
        >>> isac.make_problem(isac.make_channels(count=1), objective).min_sinr
        tensor([ 1.,  1., 10.])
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
