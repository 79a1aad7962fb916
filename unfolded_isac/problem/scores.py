"""How good a design is."""

from dataclasses import dataclass

from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.problem.utility import Rate


@dataclass(frozen=True)
class Scores:
    """The figures of a design, all linear. `ceiling` bounds `utility`; see `digital_ceiling`."""

    objective: Float[Tensor, "realisation"]
    utility: Float[Tensor, "realisation"]
    ceiling: Float[Tensor, "realisation"]
    sinr: Float[Tensor, "realisation subcarrier user"]
    radar_snr: Float[Tensor, "realisation subcarrier"]
    power: Float[Tensor, "realisation subcarrier"]
    qos_met: Bool[Tensor, "realisation user"]

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        """Whether every user meets its QoS."""
        return self.qos_met.all(1)

    @property
    def sum_rate(self) -> Float[Tensor, "realisation"]:
        """Bit/s/Hz, summed over users and subcarriers."""
        return Rate().value(self.sinr).sum((1, 2))


def score(problem: Problem, design: Design) -> Scores:
    """Score a design as it stands. Differentiable, but for `ceiling` and `qos_met`."""
    point = Point.at(problem, design)
    return Scores(
        objective=point.objective,
        utility=point.utility,
        ceiling=problem.ceiling,
        sinr=point.sinr,
        radar_snr=point.radar_snr,
        power=point.subcarrier_power,
        qos_met=point.margin >= 0,
    )
