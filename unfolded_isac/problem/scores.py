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
    """The figures of a design, as `score` returns them. Ratios are linear, and not in dB.

    These figures of results.json are attributes too: `ceiling`, `sum_rate`, `spectral_efficiency`,
    `net_sum_rate`, `throughput_bps`, `worst_user`, `power_share`, `far_field_share`,
    `estimate_nmse_db`, `range_sidelobe_db`, `detection_probability` and `peak_gain_dbi`. Each is a
    tensor [realisation], or None where it does not apply.

    Args:
        objective: The objective [realisation].
        utility: The objective without the barrier and any further terms [realisation].
        sinr: The ratio of signal to interference and noise [realisation, subcarrier, user].
        radar_snr: The radar's signal-to-noise ratio, summed over the targets [realisation,
            subcarrier].
        power: The radiated power [realisation, subcarrier], in units of the noise power.
        qos_met: Whether each level is reached [realisation, level]. The users come first, and
            then the targets that have a level.
        point: The design as a `Point`.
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
        """The signal-to-noise ratio of each target [realisation, subcarrier, target]."""
        return self.point.target_snr

    @property
    def beams(self) -> Complex[Tensor, "realisation subcarrier element column"]:
        """What the elements send, complex [realisation, subcarrier, element, column].

        For a channel file, it is in the file's order and phasors. Under a link budget, it is in √W.
        The channel times this, beside `noise_power`, gives `sinr`.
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
        """The noise power on each subcarrier, in the scale of the channel file."""
        problem = self.point.problem
        return (
            link.noise_power(problem.system) / (problem.origin.scale if problem.origin else 1) ** 2
        )

    @cached_property
    def position_bound_m(self) -> Float[Tensor, "realisation target"] | None:
        """The Cramér-Rao bound on each target's position [realisation, target], in metres.

        It is infinite where it is singular, and None if the positions are not known.
        """
        return position_bound_m(self.point)

    @property
    def feasible(self) -> Bool[Tensor, "realisation"]:
        """Whether all users and targets reach their levels [realisation]."""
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
    """Measure a design as it stands. After pilots, it is measured on the true channel.

    Args:
        problem: The channels and the scenario.
        design: The design. Its precoder is not scaled to the budget here.

    Returns:
        The `Scores`. They are differentiable in the design, but for `ceiling` and `qos_met`.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=4))
        >>> scores = isac.score(problem, isac.Point.start(problem).design)
        >>> scores.sinr.shape, bool((scores.utility < scores.ceiling).all())
        (torch.Size([4, 11, 3]), True)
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
    r"""The power that a transmitter draws: the settings under `consumption`.

    .. math:: P_\text{used} / \eta + C \, P_\text{chain} + N \, P_\text{element} + P_\text{fixed}

    It has C chains and N elements, and needs `system.power_dbm`. The defaults are usual values of
    the literature, and docs/goals.md names their sources.

    Args:
        efficiency: The amplifier's efficiency η. By default it is 0.5.
        chain_w: The watts of one radio chain. By default 0.1.
        element_w: The watts of one element. By default 0.005 for a tunable element, 0.02 for a
            phase shifter, and 0 for a digital array.
        fixed_w: The watts of the baseband. By default 0.2.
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
        """Compute the power that a design draws.

        Args:
            scores: The design's `Scores`.

        Returns:
            A tensor [realisation], in watts.
        """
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
