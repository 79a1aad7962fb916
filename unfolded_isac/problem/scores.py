"""How good a design is, and how much power a transmitter draws for it."""

import warnings
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_isac.channels import link
from unfolded_isac.channels.system import System
from unfolded_isac.common.building import standard_kind
from unfolded_isac.common.classes import declared
from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.common.sampling import PASSIVITY_SLACK
from unfolded_isac.problem.design import Design, warn_if_not_shared
from unfolded_isac.problem.metrics import METRICS, position_bound_m
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, as_scored, checked_problem

USUAL = {"efficiency": 0.5, "chain_w": 0.1, "element_w": 0.005, "fixed_w": 0.2}
ELEMENT_W = {"phase_shifter": 0.02, "digital": 0.0}


@dataclass(frozen=True)
class Scores:
    """The figures of a design, all linear.

    `radar_snr` is summed over the targets. `power` is what is radiated. After the users,
    `qos_met` has the targets, if they have a floor.

    Each of `METRICS` is an attribute too, such as `sum_rate` or `ceiling`. It has one value for
    each realisation, or is None where it does not apply.
    """

    objective: Float[Tensor, "realisation"]
    utility: Float[Tensor, "realisation"]
    sinr: Float[Tensor, "realisation subcarrier user"]
    radar_snr: Float[Tensor, "realisation subcarrier"]
    power: Float[Tensor, "realisation subcarrier"]
    qos_met: Bool[Tensor, "realisation constraint"]
    point: Point = field(repr=False, compare=False)

    def __getattr__(self, name: str) -> Any:
        if name not in METRICS or METRICS[name].value is None:
            raise AttributeError(f"Scores has no figure {name!r}")
        return vars(self).setdefault(name, METRICS[name].of(self.point))

    @property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        return self.point.target_snr

    @property
    def beams(self) -> Complex[Tensor, "realisation subcarrier element column"]:
        """What the elements send. For a channel file it is in the file's order and phasors.

        Under a link budget it is in √W. The channel times this, beside `noise_power`, gives `sinr`.
        """
        problem, origin = self.point.problem, self.point.problem.origin
        sent = (
            self.point.aperture.sent(self.point.precoder) * link.power_unit(problem.system) ** 0.5
        )
        if origin is None:
            return sent
        sent = sent[:, :, origin.file_element.argsort()]
        return torch.conj_physical(sent) if origin.is_conjugated else sent

    @property
    def noise_power(self) -> float:
        """On each subcarrier, in the scale of the channel file."""
        problem = self.point.problem
        return (
            link.noise_power(problem.system) / (problem.origin.scale if problem.origin else 1) ** 2
        )

    @cached_property
    def position_bound_m(self) -> Float[Tensor, "realisation target"] | None:
        """The Cramér-Rao bound. Infinite where it is singular, and None without positions."""
        return position_bound_m(self.point)

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        """Whether every user meets its QoS, and every target its floor."""
        return self.qos_met.all(1)


def _warn_if_active(point: Point) -> None:
    share = (point.subcarrier_power.sum(1) / point.chain_power.sum((1, 2))).max().item()
    if share > 1 + PASSIVITY_SLACK:
        warnings.warn(
            f"{type(point.problem.feed).__name__} is not passive: its transfer radiates more than "
            "it is fed. A real antenna would not reach these figures.",
            stacklevel=3,
        )


def score(problem: Problem, design: Design) -> Scores:
    """Score a design as it stands, and after pilots on the truth.

    It is differentiable, but for `ceiling` and `qos_met`.
    """
    point = Point.at(as_scored(checked_problem(problem)), design)
    warn_if_not_shared(design, problem)
    if not declared(problem.feed, "kind"):  # Nothing is known of its transfer.
        _warn_if_active(point)
    return Scores(
        objective=point.objective,
        utility=point.utility,
        sinr=point.sinr,
        radar_snr=point.radar_snr,
        power=point.subcarrier_power,
        qos_met=point.margin >= 0,
        point=point,
    )


@dataclass(frozen=True)
class Consumption:
    """The `consumption` section: used power / efficiency + C · chain_w + N · element_w + fixed_w.

    A value that is not set is the usual one for the hardware.
    """

    efficiency: float | None = None
    chain_w: float | None = None
    element_w: float | None = None
    fixed_w: float | None = None

    def __post_init__(self) -> None:
        for name, value in self._given.items():
            limits = (1e-3, 1.0) if name == "efficiency" else (0.0, 1e6)
            check_range(f"consumption.{name}", value, *limits)

    @property
    def _given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def check(self, system: System) -> None:
        if system.power_dbm is None and self._given:
            raise InputError(f"consumption.{next(iter(self._given))} needs system.power_dbm.")

    def consumed_w(self, scores: Scores) -> Float[Tensor, "realisation"]:
        problem = scores.point.problem
        if problem.system.power_dbm is None:
            raise InputError("consumption needs system.power_dbm.")
        element_w = ELEMENT_W.get(standard_kind(problem.hardware), USUAL["element_w"])
        values = {**USUAL, "element_w": element_w, **self._given}
        circuits = (
            problem.num_chains * values["chain_w"] + len(problem.spread) * values["element_w"]
        )
        used = scores.power_share * link.power_w(problem.system.power_dbm)
        return used / values["efficiency"] + circuits + values["fixed_w"]
