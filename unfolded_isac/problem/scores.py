"""How good a design is."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_isac.physics import link
from unfolded_isac.physics.pattern import coupling_by_offset, far_field_power
from unfolded_isac.problem.fisher import Fisher
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.problem.utility import Rate


@dataclass(frozen=True)
class Scores:
    """The figures of a design, all linear. `ceiling` bounds `utility`; see `digital_ceiling`.

    `radar_snr` is summed over the targets. `power` is what is radiated. After the users,
    `qos_met` has the targets, if they have a floor.
    """

    objective: Float[Tensor, "realisation"]
    utility: Float[Tensor, "realisation"]
    ceiling: Float[Tensor, "realisation"]
    sinr: Float[Tensor, "realisation subcarrier user"]
    radar_snr: Float[Tensor, "realisation subcarrier"]
    power: Float[Tensor, "realisation subcarrier"]
    qos_met: Bool[Tensor, "realisation constraint"]
    point: Point | None = field(default=None, repr=False, compare=False)

    @property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        assert self.point is not None
        return self.point.target_snr

    @property
    def beams(self) -> Complex[Tensor, "realisation subcarrier element column"]:
        """What the elements send. For a channel file it is in the file's order and phasors.

        Under a link budget it is in √W. The channel times this, beside `noise_power`, gives `sinr`.
        """
        assert self.point is not None
        problem, origin = self.point.problem, self.point.problem.origin
        sent = (
            self.point.aperture.sent(self.point.precoder) * link.power_unit(problem.system) ** 0.5
        )
        if origin is None:
            return sent
        sent = sent[:, :, origin.file_element.argsort()]
        return torch.conj_physical(sent) if origin.is_conjugated else sent

    @property
    def worst_user(self) -> Float[Tensor, "realisation"]:
        """The least of the users' totals over their levels. QoS is met from 1."""
        assert self.point is not None
        return self.point.problem.terms.constraints[0].worst(self.point.signal)

    @property
    def power_share(self) -> Float[Tensor, "realisation"]:
        """The share of the budget that is used."""
        assert self.point is not None
        return self.point.spent / self.point.problem.power

    @property
    def far_field_share(self) -> Float[Tensor, "realisation"] | None:
        """The power in the far field, over that which the budget counts. It needs the pattern."""
        assert self.point is not None
        point, problem = self.point, self.point.problem
        if problem.conventions.pattern is None:
            return None
        band = problem.frequencies.numpy(force=True).astype(float) * problem.system.carrier_hz
        coupling = coupling_by_offset(problem.system, band, problem.conventions.element_pattern)
        power = far_field_power(coupling, point.aperture.sent(point.precoder).numpy(force=True))
        return point.spent.new_tensor(power.sum(1)) / point.spent

    @property
    def noise_power(self) -> float:
        """On each subcarrier, in the scale of the channel file."""
        assert self.point is not None
        problem = self.point.problem
        return (
            link.noise_power(problem.system) / (problem.origin.scale if problem.origin else 1) ** 2
        )

    @cached_property
    def position_bound_m(self) -> Float[Tensor, "realisation target"] | None:
        """The Cramér-Rao bound. Infinite where it is singular, and None without positions."""
        assert self.point is not None
        problem = self.point.problem
        if problem.target_positions_m is None:
            return None

        def double(values: Tensor) -> Tensor:
            return values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64))

        # The range is far less certain than the direction, which single precision would blur.
        exact = replace(problem, start=None, frequencies=double(problem.frequencies)).mapped(double)
        derivatives, aperture = exact.derivatives
        rows = torch.cat([exact.gains[:, :, problem.targets], derivatives], 2)
        heard = rows.conj() @ double(self.point.aperture.sent(self.point.precoder))
        return Fisher(heard, aperture, 2 * problem.system.num_symbols * exact.echo_gain).bound_m

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        """Whether every user meets its QoS, and every target its floor."""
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
        point=point,
    )
