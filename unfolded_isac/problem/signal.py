"""What the receivers get. Every term of the objective is a function of it.

With the targets as further receivers, the small matrix Y = vW holds every SINR and radar SNR.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.physics.operations import abs2
from unfolded_isac.problem.fisher import Fisher

if TYPE_CHECKING:
    from unfolded_isac.problem.problem import Problem

Received = Complex[Tensor, "realisation subcarrier receiver column"]
ByUser = Float[Tensor, "realisation subcarrier user"]
ByColumn = Float[Tensor, "realisation subcarrier column"]


def own_columns(values: Tensor, users: int) -> ByUser:
    """Each user's entry in its own column."""
    return values[:, :, :users, -users:].diagonal(0, -2, -1)


@dataclass(frozen=True)
class Signal:
    """`error_power` is the variance of Y under the errors that the design allows for."""

    problem: "Problem"
    received: Received
    error_power: Float[Tensor, "realisation subcarrier receiver column"]
    power_share: Float[Tensor, "realisation"] | None = None
    """The share of the budget that is used, if this is a whole design's signal."""

    def heard_by(self, term: Any) -> Received:
        """The rows of Y for a term's own `channels`."""
        return self.received[:, :, self.problem.rows_of(term)]

    @cached_property
    def power(self) -> Float[Tensor, "realisation subcarrier receiver column"]:
        return abs2(self.received)

    @property
    def wanted(self) -> Float[Tensor, "user column"]:
        """1 where a column is the user's own."""
        return self.problem.wanted_columns(self.received.shape[-1])

    @cached_property
    def disturbance(self) -> ByUser:
        """Interference and noise, A in Theorem 1. Under errors, its mean."""
        users = self.problem.users
        heard = self.power[:, :, users] + self.error_power[:, :, users]
        # Masked, not subtracted from the total: that would cancel at high SINR.
        return (heard * (1 - self.wanted)).sum(-1) + 1

    @cached_property
    def sinr(self) -> ByUser:
        """Eq. (12)."""
        return own_columns(self.power, self.problem.num_users) / self.disturbance

    @cached_property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        """Eq. (10)."""
        return self.problem.echo_gain * self.power[:, :, self.problem.targets].sum(-1)

    @cached_property
    def fisher(self) -> Fisher:
        """It needs the rows of the position term, which follow the targets'."""
        problem, system = self.problem, self.problem.system
        heard = self.received[:, :, system.num_users : system.num_users + 4 * system.num_targets]
        return Fisher(heard, problem.derivatives[1], 2 * system.num_symbols * problem.echo_gain)


@dataclass(frozen=True)
class BeamGains:
    """What new beams of unit power would give. `before` is the signal that they replace."""

    before: Signal
    unit: Signal

    @cached_property
    def wanted(self) -> ByUser:
        return own_columns(self.unit.power, self.unit.problem.num_users)

    @cached_property
    def leak(self) -> Float[Tensor, "realisation subcarrier user column"]:
        unit, users = self.unit, self.unit.problem.users
        return (unit.power[:, :, users] + unit.error_power[:, :, users]) * (1 - unit.wanted)

    @cached_property
    def echo(self) -> Float[Tensor, "realisation subcarrier target column"]:
        problem = self.unit.problem
        return problem.echo_gain[..., None] * self.unit.power[:, :, problem.targets]


@dataclass(frozen=True)
class Allocation:
    """Fixed beams at these powers: the figures of `Signal`, in real arithmetic."""

    gains: BeamGains
    power: ByColumn

    @property
    def problem(self) -> "Problem":
        return self.gains.unit.problem

    @property
    def signal(self) -> Signal:
        unit, power = self.gains.unit, self.power[:, :, None]
        return Signal(self.problem, unit.received * power.sqrt(), unit.error_power * power)

    @cached_property
    def disturbance(self) -> ByUser:
        return (self.gains.leak * self.power[:, :, None]).sum(-1) + 1

    @cached_property
    def sinr_per_power(self) -> ByUser:
        return self.gains.wanted / self.disturbance

    @cached_property
    def sinr(self) -> ByUser:
        return self.sinr_per_power * self.power[..., -self.problem.num_users :]

    @cached_property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        return (self.gains.echo * self.power[:, :, None]).sum(-1)
