"""The figures of an evaluation. A new one is one more entry of `METRICS`.

It is then in `Scores`, results.json, sweep.csv and `plot.y`, and with a heading in the table.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.element_pattern import coupling_by_offset, far_field_power
from unfolded_isac.channels.radar import detection_probability
from unfolded_isac.channels.throughput import throughput_bps
from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.hardware.patterns.embedded import strongest_beam
from unfolded_isac.problem.fisher import Fisher, derivative_rows
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import echo_gain, with_realisations
from unfolded_isac.problem.range_profile import has_profile, sidelobe_db
from unfolded_isac.problem.utility import Rate

USELESS_BOUND_M = 100.0
"""A position bound above this locates nothing, and is not printed."""
AMBIGUOUS_DB = -6
"""Noise easily lifts a sidelobe of half the peak's height above the peak."""
CLEARLY_OVER = 1.05
"""A far field of more than this share of the counted power is pointed out."""


def short(value: float) -> str:
    """Three digits or more, and no exponent up to a million."""
    return f"{value:.0f}" if 999 <= abs(value) < 1e6 else f"{value:.3g}"


def precise(value: float) -> str:
    """Two decimals if it is small, and else one."""
    return f"{value:.{2 if abs(value) < 100 else 1}f}"


@dataclass(frozen=True)
class Metric:
    """`value` gives it for each realisation, or None where it does not apply to the problem.

    A metric without a `value` describes a run and not a design, and the evaluation supplies it.
    Files hold it as it is, and plots show it `in_unit`. The table's `cell` is given that value.
    """

    name: str
    label: str
    unit: str = ""
    value: Callable[[Point], Tensor | None] | None = None
    in_unit: Callable[[Any], Any] = lambda x: x
    heading: str = ""
    cell: Callable[[Any], str] = precise
    is_shown: Callable[[Mapping[str, Any]], bool] = lambda results: True
    """Whether it means something in these results. The files always have it."""
    is_usual: Callable[[Mapping[str, Any]], Any] = lambda results: True
    """Whether the problem makes it so relevant that the default table has it."""
    shows_interval: bool = False
    notes: Callable[[dict[str, Any]], Iterator[str]] = lambda by_solver: iter(())
    """What to say below the table, given each solver's figure."""
    is_median: bool = False
    """Otherwise it is reported as a mean."""
    is_share: bool = False
    """Whether it lies between 0 and 1. Its interval is then Wilson's, which stays there."""
    is_mean_ratio: bool = False
    """Whether it is in decibels, and the mean is taken of the ratios."""
    in_latex: bool = True
    """Whether its column is in the default table.tex too, which has to fit a page."""
    under_errors: bool = False
    """Whether it is also reported on draws of the truth."""
    is_optional: bool = False
    """Whether an evaluation reports it only if it is asked to."""

    def of(self, point: Point) -> Any:
        return None if self.value is None else self.value(point)


def _sum_rate(point: Point) -> Tensor:
    return Rate().value(point.sinr).sum((1, 2))


def _spectral_efficiency(point: Point) -> Tensor:
    return _sum_rate(point) / point.problem.system.num_subcarriers


def _net(rate: Callable[[Point], Tensor], point: Point) -> Tensor | None:
    """Without the time that the pilots take."""
    probing = point.problem.probing
    return None if not probing or probing.data_share is None else probing.data_share * rate(point)


def _throughput_bps(point: Point) -> Tensor:
    return throughput_bps(point.sinr, point.problem.system).sum(1)


def _estimate_nmse_db(point: Point) -> Tensor | None:
    nmse = point.problem.estimate_nmse
    return None if nmse is None else 10 * (nmse + TINY).log10()


def _power_share(point: Point) -> Tensor:
    return point.spent / point.problem.power


def _used_power(point: Point, is_physical: bool) -> Tensor | None:
    system, is_saving = point.problem.system, point.problem.objective.goal == "least_power"
    if not is_saving or is_physical == (system.power_dbm is None):
        return None
    return (
        getattr(system, "power_dbm" if is_physical else "power_db")
        + 10 * _power_share(point).log10()
    )


def _radiated_share(point: Point) -> Tensor | None:
    if not point.problem.feed.is_physical:
        return None
    return point.subcarrier_power.sum(1) / point.chain_power.sum((1, 2))


def _peak_gain_dbi(point: Point) -> Tensor | None:
    if (patterns := point.problem.feed.embedded) is None:
        return None
    beams = np.array([strongest_beam(x) for x in point.sinr.numpy(force=True)])
    chosen = (range(len(beams)), beams[:, 0], slice(None), beams[:, 1])
    sent, fed = (
        x.numpy(force=True)[chosen] for x in (point.aperture.sent(point.precoder), point.precoder)
    )
    waves = sent / (np.linalg.norm(fed, axis=1, keepdims=True) + TINY)
    waves, gains = (
        waves if point.problem.conventions.time_sign > 0 else waves.conj(),
        np.zeros(len(beams)),
    )
    for subcarrier in np.unique(beams[:, 0]):
        rows = beams[:, 0] == subcarrier
        gains[rows] = patterns.peak(waves[rows], subcarrier)[0]
    return torch.from_numpy(decibels(gains + TINY))


def _far_field_share(point: Point) -> Tensor | None:
    """The power in the far field, over that which the budget counts. It needs the pattern."""
    problem = point.problem
    if problem.conventions.pattern is None:
        return None
    band = problem.frequencies.numpy(force=True).astype(float) * problem.system.carrier_hz
    coupling = coupling_by_offset(problem.system, band, problem.conventions.element_pattern)
    power = far_field_power(coupling, point.aperture.sent(point.precoder).numpy(force=True))
    return point.spent.new_tensor(power.sum(1)) / point.spent


def _far_field_notes(shares: dict[str, Any]) -> Iterator[str]:
    if shares and shares[worst := max(shares, key=shares.__getitem__)] > CLEARLY_OVER:
        yield (
            f"{worst} really radiates {shares[worst]:.2f} times the power that this model "
            "counts. For a real antenna's figures, use hardware=varactor feed=coupled."
        )


def position_bound_m(point: Point) -> Tensor | None:
    """For each target. The range is far less certain than the direction, hence the precision."""
    problem = point.problem
    if problem.target_positions_m is None:
        return None

    def double(values: Tensor) -> Tensor:
        return values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64))

    exact = with_realisations(replace(problem, frequencies=double(problem.frequencies)), double)
    derivatives, aperture = derivative_rows(exact)
    rows = torch.cat([exact.gains[:, :, problem.targets], derivatives], 2)
    heard = rows.conj() @ double(point.aperture.sent(point.precoder))
    symbols = 2 * problem.system.num_symbols
    if problem.radar.uses_feeds:
        energy = symbols * abs2(exact.reflection).view(*rows.shape[:2], -1)
        return Fisher.two_way(heard, rows.conj() @ double(point.aperture.listening), energy).bound_m
    return Fisher(heard, aperture, symbols * echo_gain(exact)).bound_m


def _range_sidelobe_db(point: Point) -> Tensor | None:
    problem = point.problem
    if not (has_profile(problem.frequencies) and echo_gain(problem).any()):
        return None
    return sidelobe_db(point.target_snr, problem.frequencies).amax(1)


def _sidelobe_notes(levels: dict[str, Any]) -> Iterator[str]:
    if names := [name for name, level in levels.items() if level > AMBIGUOUS_DB]:
        yield (
            f"The range is ambiguous for {', '.join(names)}: sidelobes are above {AMBIGUOUS_DB} "
            "dB, so no position bound can be reached. Set objective.max_sidelobe_db=-20."
        )


def _detection_probability(point: Point) -> Tensor:
    problem, ratios = point.problem, point.target_snr.sum(1).numpy(force=True).astype(float)
    found = detection_probability(ratios, problem.system.num_symbols, problem.radar.false_alarm)
    return torch.from_numpy(found).mean(1)


def _position_notes(bounds: dict[str, Any]) -> Iterator[str]:
    if not bounds:
        yield "No position bound: it needs the target's position, and does not cover a multiport."
    elif any((x or math.inf) >= USELESS_BOUND_M for x in bounds.values()):
        yield "A position bound of none is (nearly) singular: the target cannot be located."


def decibels(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def _percent(value: float) -> str:
    """Rounded, but 100 only for all."""
    return f"{min(round(value), 100 if value == 100 else 99)}%"


def _has_goal(results: Mapping[str, Any]) -> bool:
    objective = results["config"]["objective"]
    return (objective["goal"], objective["qos"]) != ("utility", "soft")


def _asks_for_qos(results: Mapping[str, Any]) -> bool:
    """Levels that play no part in the design are still reported, if the user has set them."""
    objective = results["config"]["objective"]
    levels = (
        objective[x] for x in ("min_sinr_db", "min_rate", "min_radar_snr_db", "max_sidelobe_db")
    )
    return bool(objective["barrier_weight"]) or list(levels) != [0, None, None, None]


def _has_radar(results: Mapping[str, Any]) -> bool:
    return any(x["radar_snr"] for x in results["solvers"].values())


def _if_set(section: str, *names: str, usual: Any = None) -> Callable[[Mapping[str, Any]], bool]:
    """Whether one of these settings differs from its usual value."""
    return lambda results: any(results["config"][section][x] not in (usual, None) for x in names)


def _never(results: Mapping[str, Any]) -> bool:
    return False


def _has_task(results: Mapping[str, Any]) -> bool:
    return bool(results["config"].get("task"))


# fmt: off
_IN_THE_TABLES_ORDER = (
    Metric("objective", "Objective", "", lambda x: x.objective,
           heading="Objective\n± 95% CI", shows_interval=True, under_errors=True),
    Metric("share_of_best", "Share of the best known", "%", None, lambda x: 100 * x,
           heading="Share of\nthe best", cell="{:.1f}%".format),
    Metric("behind_best", "Behind the best", heading="Behind\nthe best", shows_interval=True,
           is_shown=lambda results: len(results["solvers"]) > 1, in_latex=False),
    Metric("worst_user", "Worst user over its level", "",
           lambda x: x.formulation.terms.constraints[0].worst(x.signal),
           heading="Worst\nuser", cell="{:.3g}".format, is_shown=_has_goal, under_errors=True),
    Metric("power_share", "Used share of the budget", "%", _power_share,
           lambda x: 100 * np.clip(x, 0, 1), under_errors=True),
    Metric("used_power_db", "Least power", "dB", lambda x: _used_power(x, False),
           heading="Power\ndB", cell="{:.2f}".format, under_errors=True),
    Metric("used_power_dbm", "Least power", "dBm", lambda x: _used_power(x, True),
           heading="Power\ndBm", cell="{:.2f}".format, under_errors=True),
    Metric("utility", "Utility", "", lambda x: x.utility, under_errors=True),
    Metric("ceiling", "Digital ceiling", "", lambda x: x.problem.ceiling),
    Metric("share_of_ceiling", "Utility / ceiling",
           heading="Utility /\nceiling", cell="{:.3f}".format, is_usual=_never),
    Metric("user_sinr", "Sum of users' SINR", "dB", lambda x: x.sinr.sum((1, 2)), decibels,
           heading="SINR\ndB", cell="{:.1f}".format, is_usual=_never, under_errors=True),
    Metric("radar_snr", "Radar SNR", "dB", lambda x: x.radar_snr.sum(1), decibels,
           heading="Radar\nSNR dB", cell="{:.1f}".format, is_shown=_has_radar, under_errors=True),
    Metric("sum_rate", "Sum rate", "bit per OFDM symbol", _sum_rate, under_errors=True),
    Metric("spectral_efficiency", "Spectral efficiency", "bit/s/Hz", _spectral_efficiency,
           heading="Rate\nbit/s/Hz", under_errors=True),
    Metric("net_sum_rate", "Net sum rate", "bit per OFDM symbol", partial(_net, _sum_rate),
           under_errors=True),
    Metric("net_spectral_efficiency", "Net spectral efficiency", "bit/s/Hz",
           partial(_net, _spectral_efficiency), heading="Net rate\nbit/s/Hz", under_errors=True),
    Metric("estimate_nmse_db", "Error of the estimate", "dB", _estimate_nmse_db,
           heading="Estimate\nNMSE dB", cell="{:.1f}".format, is_mean_ratio=True),
    Metric("sum_rate_bps", "Sum rate", "Gbit/s",
           lambda x: _sum_rate(x) * x.problem.system.subcarrier_spacing_hz, lambda x: x / 1e9,
           heading="Rate\nMbit/s", cell=lambda x: short(1e3 * x), under_errors=True,
           is_shown=lambda results: results["config"]["system"]["power_dbm"] is not None),
    Metric("throughput_bps", "Throughput", "Gbit/s", _throughput_bps, lambda x: x / 1e9,
           heading="Throughput\nMbit/s", cell=lambda x: short(1e3 * x), under_errors=True,
           is_optional=True),
    Metric("consumed_w", "Consumed power", "W"),
    Metric("bits_per_joule", "Energy efficiency", "Gbit/J", None, lambda x: x / 1e9,
           heading="Energy\nMbit/J", cell=lambda x: short(1e3 * x),
           is_usual=_if_set("consumption", "efficiency", "chain_w", "element_w", "fixed_w")),
    Metric("feasible_share", "QoS met", "%", lambda x: x.feasible, lambda x: 100 * x, is_share=True,
           heading="QoS\nmet", cell=_percent, is_shown=_asks_for_qos, under_errors=True),
    Metric("position_bound_m", "Median position bound", "mm", position_bound_m, lambda x: 1e3 * x,
           heading="Position\nbound, m", notes=_position_notes, is_median=True,
           is_shown=_has_radar, is_usual=_if_set("objective", "position_weight", usual=0),
           cell=lambda x: f"{x / 1e3:.3g}" if x / 1e3 < USELESS_BOUND_M else "none"),
    Metric("range_sidelobe_db", "Range sidelobe", "dB", _range_sidelobe_db,
           heading="Sidelobe\ndB", cell="{:.1f}".format, notes=_sidelobe_notes,
           is_shown=_has_radar, is_usual=_if_set("objective", "max_sidelobe_db"),
           under_errors=True),
    Metric("detection_probability", "Probability of detection", "%", _detection_probability,
           lambda x: 100 * x, is_share=True, heading="Detection", cell=_percent,
           is_shown=_has_radar, is_usual=_if_set("radar", "receiver", usual="paper"),
           under_errors=True),
    Metric("radiated_share", "Radiated share", "%", _radiated_share, lambda x: 100 * x,
           heading="Radiated\nshare", cell=_percent, is_usual=_never, is_share=True,
           under_errors=True),
    Metric("peak_gain_dbi", "Peak realised gain", "dBi", _peak_gain_dbi,
           heading="Gain\ndBi", cell="{:.1f}".format),
    Metric("far_field_share", "Far field / counted power", "", _far_field_share,
           heading="Far field\n/ counted", cell="{:.2f}".format, notes=_far_field_notes,
           is_shown=lambda results: results["config"]["channels"]["kind"] != "rayleigh",
           is_usual=_never),
    Metric("iterations", "Iterations", heading="Iterations", cell="{:.0f}".format, is_usual=_never),
    Metric("parameters", "Learned parameters", heading="Parameters", cell="{:,.0f}".format,
           is_usual=_has_task),
    Metric("flops", "Operations for a design", "millions", None, lambda x: x / 1e6,
           heading="Million\nflops", cell=short, is_usual=_has_task),
    Metric("seconds_per_design", "Time for a design", "ms", None, lambda x: 1e3 * x,
           heading="ms per\ndesign", cell=short),
)
# fmt: on
METRICS = {metric.name: metric for metric in _IN_THE_TABLES_ORDER}


def reported(optional: Collection[str] = ()) -> list[Metric]:
    """The usual figures, and the optional ones of these names."""
    return [x for x in METRICS.values() if not x.is_optional or x.name in optional]
