"""From channels and settings to a problem, refusing what does not go together."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels import link
from unfolded_isac.channels.base import MAX_SEED, Channels, Conventions
from unfolded_isac.channels.radar import Radar
from unfolded_isac.common.building import kind_of
from unfolded_isac.common.errors import InputError, check_choice, check_range
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.hardware.feeds.base import Antenna
from unfolded_isac.hardware.feeds.groups import check_groups
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.hardware.feeds.microstrip import Substrate, waveguide_response
from unfolded_isac.problem.objective import Objective, entries
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem, draw_spread
from unfolded_isac.problem.range_profile import check_limit
from unfolded_isac.problem.uncertainty import NO_ERRORS, Errors

PRECISIONS = {"single": torch.float32, "double": torch.float64}
MAX_LINK_DB = 100
"""How far from 0 dB the SNR of one element may be under a physical link budget."""


@torch.inference_mode(False)  # Or no solver could take a gradient on it.
def make_problem(
    channels: Channels,
    objective: Objective | None = None,
    *,
    hardware: ElementModel | None = None,
    feed: Antenna | None = None,
    errors: Errors = NO_ERRORS,
    substrate: Substrate | None = None,
    radar: Radar | None = None,
    seed: int = 0,
    precision: str = "single",
    device: str | torch.device = "cpu",
) -> Problem:
    """Join channels, an objective and hardware into the problem that a solver takes.

    Args:
        channels: From `make_channels` or `load_channels`.
        objective: What a design maximises. By default, the paper's `Objective`.
        hardware: The element. By default, the paper's `Lorentzian`.
        feed: The structure that feeds the elements. By default, the paper's `IdealFeed`.
        errors: The errors of the channel and of the elements. By default there are none.
        substrate: The microstrip's cross section.
        radar: The radar's receiver and its clutter.
        seed: It fixes the solvers' random start.
        precision: `single` or `double`.
        device: Any device of PyTorch that has complex tensors.

    Returns:
        The `Problem`, which is a batch with one entry for each realisation.

    Example:
        >>> channels, objective = isac.make_channels(count=8), isac.Objective(utility="rate")
        >>> problem = isac.make_problem(
        ...     channels, objective, hardware=isac.Varactor(bits=3), feed=isac.LoadedFeed()
        ... )
        >>> len(problem), problem[:2].gains.shape
        (8, torch.Size([2, 11, 4, 50]))
    """
    objective, feed, system = objective or Objective(), feed or IdealFeed(), channels.system
    hardware = (hardware or Lorentzian()).fitted(system.carrier_hz, channels.frequencies_hz)
    hardware = feed.holding(hardware, system)
    check_choice("precision", precision, PRECISIONS)
    check_device(device, precision)
    check_range("seed", seed, 0, MAX_SEED)
    if hardware.is_physical or feed.is_physical:
        channels = channels.physical()
    _check_time_sign(hardware, channels)
    if hardware.needs_ports and feed.elements_are_weights:
        raise InputError(f"hardware={kind_of(hardware)} needs feed=multiport.")
    if hardware.chain_per_element or not (hardware.has_microstrip and feed.elements_are_weights):
        waveguide = np.ones((system.num_subcarriers, system.num_elements), complex)
    else:
        waveguide = waveguide_response(system, substrate or Substrate(), channels.frequencies_hz)
    real, scale, positions = PRECISIONS[precision], _scale(channels), _target_positions(channels)
    positions = positions if feed.elements_are_weights else None  # The bound needs a plain array.
    _check_objective(objective, channels, positions)
    _check_radar(radar := radar or Radar(), objective, channels)
    _check_subbands(channels, objective)
    _check_precision(channels, scale, objective, precision)
    if errors.resonance and "resonance" not in hardware.names:
        raise InputError(
            f"errors.resonance does not apply to hardware {type(hardware).__name__.lower()}, which "
            "has no resonance to miss. Use hardware=varactor or lorentzian."
        )

    def tensor(values: np.ndarray) -> Tensor:
        dtype = real.to_complex() if np.iscomplexobj(values) else real
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

    def times(values: np.ndarray, factor: float) -> np.ndarray:
        return values if factor == 1 and np.iscomplexobj(values) else values * complex(factor)

    def scaled(values: np.ndarray | None, factor: float) -> Tensor | None:
        return None if values is None else tensor(times(values, factor))

    frequencies = tensor(channels.frequencies_hz / system.carrier_hz)
    line = tensor(waveguide.conj() if channels.conjugated else waveguide)
    if system.budget not in (None, *feed.budgets):
        raise InputError(
            f"system.budget={system.budget} does not apply to feed={kind_of(feed)}, whose elements "
            "radiate from every feed. Use fed or per_feed."
        )
    check_groups(hardware.groups, feed.element_numbers(system))
    feed = feed.fitted(channels, hardware, line)
    problem = Problem(
        gains=tensor(times(channels.gains, scale)),
        reflection=tensor(channels.reflection / complex(scale)),
        waveguide=line,
        frequencies=frequencies,
        spread=tensor(draw_spread(np.random.default_rng(seed), feed.sizes(system, hardware)[1])),
        system=system,
        objective=objective,
        hardware=hardware,
        feed=feed,
        conventions=Conventions(*(getattr(channels, name) for name in Conventions._fields)),
        errors=errors,
        target_positions_m=None if positions is None else tensor(positions),
        true_gains=scaled(channels.true_gains, scale),
        origin=channels.origin,
        radar=radar,
        clutter=scaled(channels.clutter, scale),
        clutter_reflection=scaled(channels.clutter_reflection, 1 / scale),
    )
    if objective.terms:
        _check_repeatable(problem)
    return problem


@torch.no_grad()
def _check_repeatable(problem: Problem) -> None:
    """A term that draws random numbers would give one design several scores."""
    signal = Point.start(problem).signal
    for term in problem.objective.terms:
        for method, argument in (("channels", problem), ("value", signal)):
            first, second = (getattr(term, method)(argument) for _ in range(2))
            if first is not None and not torch.allclose(first, second, atol=0, equal_nan=True):
                raise InputError(
                    f"objective.terms: {type(term).__name__}.{method} gives other values at each "
                    "call, so a design would have no one score. Draw random numbers from a "
                    "generator with a fixed seed, and the same ones for every realisation."
                )


def check_device(device: str | torch.device, precision: str) -> None:
    try:
        torch.ones(1, dtype=PRECISIONS[precision].to_complex(), device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:120]
        setting = f"device={device}" + (" with precision=double" if precision == "double" else "")
        raise InputError(f"{setting} cannot be used: {cause}") from None


def _check_time_sign(hardware: ElementModel, channels: Channels) -> None:
    name = type(hardware).__name__
    if hardware.time_sign not in (None, -1, 1):
        raise InputError(f"{name}.time_sign must be +1 or -1, not {hardware.time_sign!r}.")
    if hardware.time_sign is None and (channels.conjugated or channels.element_sign < 0):
        warnings.warn(
            f"{name} has no time_sign, so its response is taken to be for exp(-jωt). Set time_sign "
            "= +1 in the class if it is for exp(+jωt), as in most textbooks, and -1 otherwise.",
            stacklevel=4,
        )


def _scale(channels: Channels) -> float:
    system, scale = channels.system, link.channel_scale(channels.system)
    if system.power_dbm is not None:
        gain = np.mean(abs(channels.gains) ** 2) * scale**2 * system.power
        level = 10 * math.log10(gain + 1e-300)
        if abs(level) > MAX_LINK_DB:
            raise InputError(
                f"system.power_dbm={system.power_dbm:g} gives one element an SNR of "
                f"{level:.0f} dB, outside ±{MAX_LINK_DB} dB. The channels must be physical."
            )
    return scale


def _check_precision(
    channels: Channels, scale: float, objective: Objective, precision: str
) -> None:
    """Solvers square gradients, which are about as large as the utility."""
    system, limit = channels.system, torch.finfo(PRECISIONS[precision]).max ** 0.45
    gains = np.vecdot(channels.gains, channels.gains, dtype=complex).real
    gain = torch.tensor(gains.max(initial=0)) * scale**2
    echo = gain * (abs(channels.reflection).max(initial=0) / scale) ** 2 / system.num_elements
    ratio = system.power * gain * echo.clamp_min(1)
    if ratio > limit and (ratio > limit**2 or objective.function.value(ratio) > limit):
        advice = "Use precision=double, or check" if precision == "single" else "Check"
        raise InputError(
            f"the channels allow an SNR of {10 * ratio.log10():.0f} dB, which overflows in "
            f"{precision} precision. {advice} their scale."
        )


def _target_positions(channels: Channels) -> np.ndarray | None:
    if channels.positions_m is None:
        return None
    positions = channels.positions_m[:, channels.system.num_users :]
    return positions if np.isfinite(positions).all() else None


def _check_radar(radar: Radar, objective: Objective, channels: Channels) -> None:
    if radar.scatterers and channels.clutter is None:
        raise InputError("these channels have no clutter: give radar to make_channels too.")
    limit, system = objective.max_sidelobe_db, channels.system
    has_echo = channels.gains[:, :, -system.num_targets :].any() and channels.reflection.any()
    if not has_echo and (radar.scatterers or radar.uses_feeds or limit is not None):
        raise InputError("there is no target, so radar and objective.max_sidelobe_db do not apply.")
    if limit is not None:
        check_limit(limit, torch.tensor(channels.frequencies_hz))


def _check_subbands(channels: Channels, objective: Objective) -> None:
    size, count = channels.system.subband_size, channels.system.num_subcarriers
    if size == 1:
        return
    if size > count:
        raise InputError(f"system.subband_size is {size}, but there are only {count} subcarriers.")
    steps = np.diff(channels.frequencies_hz)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            "system.subband_size joins neighbouring subcarriers, but these are not in the order "
            "of their frequencies. Sort them."
        )
    if objective.max_sidelobe_db is not None:
        raise InputError(
            "objective.max_sidelobe_db shapes the echo on each subcarrier, so it needs "
            "system.subband_size=1."
        )


def _check_objective(
    objective: Objective, channels: Channels, positions: np.ndarray | None
) -> None:
    system = channels.system
    by_user = dict.fromkeys(("min_sinr_db", "min_rate", "user_weights"), "users")
    for name, receivers in {**by_user, "min_radar_snr_db": "targets"}.items():
        count, needed = len(entries(getattr(objective, name))), getattr(system, f"num_{receivers}")
        if count not in (1, needed) and getattr(objective, name) is not None:
            raise InputError(f"objective.{name} has {count} entries for {needed} {receivers}.")
    if objective.user_weights is not None and objective.goal != "utility":
        warnings.warn(
            f"Under objective.goal={objective.goal}, objective.user_weights count only in the "
            "reported utility. To favour a user, raise its level.",
            stacklevel=3,
        )
    has_target = channels.gains[:, :, -system.num_targets :].any()
    rewards_target = objective.weight != 1 and objective.goal == "utility"
    if not has_target and (rewards_target or objective.min_radar_snr_db is not None):
        raise InputError(
            "there is no target (channels.target=null), so objective.weight must be 1, with no "
            "objective.min_radar_snr_db."
        )
    if objective.position_weight and positions is None:
        raise InputError(
            "objective.position_weight needs the targets' positions: use generated channels, or "
            "channels.target_position_m. It does not apply to feed=multiport."
        )
    if (
        objective.position_weight
        and min(system.num_microstrips, system.elements_per_microstrip) < 2
    ):
        raise InputError(
            "objective.position_weight needs a planar array: one row cannot locate in space."
        )
