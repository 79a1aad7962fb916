"""An upper bound on the objective that knows the limits of the elements.

Every weight lies in one half plane. So a beam x lies in a cone: on each microstrip, after one
common rotation, every x_n / h_n has an imaginary part that is not negative. Without interference,
and with each barrier replaced by its tangent of slope ν_k, the objective is at most

    P · max over k and m of μ_km(ν_k)  +  Σ_k [ω ln(ω / ν_k) - ω - ν_k Γ_k],

where μ is the most that a unit beam in the cone makes of (ξ + ν_k) |g_kᴴx|² + (1 - ξ) ρ |g_rᴴx|².
"""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.building import kind_of
from unfolded_isac.common.classes import behaves_as, declared
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.problem.problem import Problem, as_scored, echo_gain
from unfolded_isac.problem.utility import Sinr

ROUNDS = 5
"""Every round gives a true bound, and better tangents for the next."""
LEVELS = 5
"""How often the cells are halved. The last ones leave a slack of 0.03%."""
ROUNDING = 1e-5
"""Covers the rounding of an objective that was computed in single precision."""
_BATCH_ENTRIES = 2**19
_IN_A_HALF_PLANE = ("lorentzian", "varactor", "flat", "flat_deployed", "digital")
_TINY = 1e-300


def check_bound(problem: Problem) -> None:
    """Refuse a problem for which the bound does not hold."""
    if not behaves_as(problem.objective.function, Sinr):
        raise InputError(
            f"bound applies only to objective.utility=sinr, not to {problem.objective.utility}."
        )
    if declared(problem.hardware, "kind") not in _IN_A_HALF_PLANE:
        raise InputError(
            f"bound does not apply to hardware {type(problem.hardware).__name__}: it needs "
            "elements whose weights are known to lie in a half plane."
        )
    for setting, is_set in {
        f"feed={kind_of(problem.feed)}": not behaves_as(problem.feed, IdealFeed),
        f"system.budget={problem.budget_name}": not problem.budget.counts_radiation,
        "system.user_antennas above 1": problem.system.user_antennas > 1,
        "system.num_targets above 1": problem.system.num_targets > 1,
        "objective.min_radar_snr_db": problem.objective.min_radar_snr_db is not None,
        f"objective.goal={problem.objective.goal}": problem.objective.goal != "utility",
        "objective.qos=strict": problem.objective.qos == "strict",
        "objective.user_weights": problem.objective.user_weights is not None,
        "objective.min_rate": problem.objective.min_rate is not None,
        "radar.receiver=feeds": problem.radar.uses_feeds,
        "clutter": problem.clutter is not None,
        "objective.max_sidelobe_db": problem.objective.max_sidelobe_db is not None,
        "objective.terms": problem.objective.terms,
        "objective.position_weight": problem.objective.position_weight,
    }.items():
        if is_set:
            raise InputError(f"bound does not apply with {setting}.")


def objective_bound(problem: Problem) -> Float[Tensor, "realisation"]:
    """Prove how high the objective of any design for this hardware can be.

    It needs the utility `sinr`, one target, users with one antenna, the ideal feed and the
    radiated budget. It refuses other problems by name.

    Args:
        problem: The channels and the scenario.

    Returns:
        A tensor [realisation] that no design's objective exceeds.
    """
    check_bound(problem := as_scored(problem))
    bounds = [_bound(problem[row : row + 1]) for row in range(len(problem))]
    return torch.tensor(bounds, dtype=torch.float64)


def _bound(problem: Problem) -> float:
    objective, levels = problem.objective, problem.min_sinr.numpy(force=True).astype(float)
    turned = problem.gains[0].conj() * problem.waveguide.sgn()[:, None]
    rows = turned.unflatten(-1, (problem.num_chains, -1)).numpy(force=True).astype(complex)
    echo = (1 - objective.weight) * echo_gain(problem)[0, :, 0].numpy(force=True).astype(float)
    users, target = rows[:, :-1], np.sqrt(echo)[:, None, None] * rows[:, -1]

    def barriers(slopes: np.ndarray) -> np.ndarray:
        weight = objective.barrier_weight
        return (weight * np.log(weight / slopes) - weight - slopes * levels).sum(-1)

    steepest = objective.barrier_weight / objective.barrier_floor
    slopes, best, lines = np.full(len(levels), steepest), math.inf, []
    for _ in range(ROUNDS if steepest else 1):
        most, line = _most(users, target, objective.weight + slopes)
        tangents = float(barriers(slopes)) if steepest else 0.0
        best = min(
            best, problem.power * most * (1 + ROUNDING) + tangents + ROUNDING * abs(tangents)
        )
        # Each beam found is a line below μ_k(ν). Try the slopes that are best under those lines.
        lines.append(line)
        at_user, at_radar = np.moveaxis(np.array(lines), 1, 0)
        at_zero = objective.weight * at_user + at_radar
        multipliers = (
            at_zero.max() + np.geomspace(1e-9, 1, 400)[:, None, None] * steepest * at_user.max()
        )
        tried = (
            ((multipliers - at_zero) / (at_user + _TINY)).min(1).clip(1e-12 * steepest, steepest)
        )
        if steepest:
            slopes = tried[np.argmin(problem.power * multipliers.ravel() + barriers(tried))]
    return float(best)


def _most(users: np.ndarray, target: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """An upper bound on every μ_km, and what each user's best beam gives the user and the radar.

    With B the two weighted rows, √μ is the most of ‖projection of Bᴴz on the cone‖ over unit z in
    C². At an angle θ from the best z, that length is still at least √μ · cos θ. So a cell's centre
    bounds μ if the best z is in the cell, and a cell whose bound is too low cannot hold it.
    """
    subcarriers, count = users.shape[:2]
    step = np.array([math.pi / 8, math.pi / 4])
    m, k, *place = np.indices((subcarriers, count, 4, 8)).reshape(4, -1)
    centre = (np.stack(place, 1) + 0.5) * step
    found, lines, size = (
        np.zeros(count),
        np.zeros((2, count)),
        max(1, _BATCH_ENTRIES // target[0].size),
    )
    for level in range(LEVELS):
        if level:
            step = step / 2
            corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * step / 2
            m, k, centre = m.repeat(4), k.repeat(4), (centre[:, None] + corners).reshape(-1, 2)
        first = np.cos(centre[:, 0]) * np.sqrt(weights[k])
        second = np.sin(centre[:, 0]) * np.exp(1j * centre[:, 1])
        length, heard = np.empty(len(m)), np.empty((2, len(m)))
        for part in (slice(start, start + size) for start in range(0, len(m), size)):
            pair = np.stack([users[m[part], k[part]], target[m[part]]])
            mixture = np.stack([first[part], second[part]])[..., None, None]
            beam = _projection((mixture * pair.conj()).sum(0))
            length[part] = (abs(beam) ** 2).sum((1, 2))
            heard[:, part] = abs((pair * beam).sum((2, 3))) ** 2 / (length[part] + _TINY)
        reached = weights[k] * heard[0] + heard[1]
        for user in np.unique(k):
            cell = np.argmax(np.where(k == user, reached, -1))
            if reached[cell] >= found[user]:
                found[user], lines[:, user] = reached[cell], heard[:, cell]
        widest = np.cos(np.maximum(abs(2 * centre[:, 0] - math.pi / 2) - step[0], 0))
        upper = length / np.cos(np.hypot(step[0] / 2, widest * step[1] / 4)) ** 2
        may_hold = upper > found[k]
        m, k, centre = m[may_hold], k[may_hold], centre[may_hold]
        if not len(m):
            break
    return max(upper.max(), found.max()), lines


def _projection(wanted: np.ndarray) -> np.ndarray:
    """The nearest point of the cone, with the exact best rotation of each microstrip.

    A rotation by φ loses Σ Im(b e^jφ)² over the entries b that it turns below the real axis. That
    set changes at two angles for each entry, and between those the loss is a sinusoid in 2φ.
    """
    angle, turn = np.angle(wanted), 2 * math.pi
    events = np.concatenate([(math.pi - angle) % turn, -angle % turn], -1)
    is_below = np.greater(*np.split(events, 2, -1))
    order = events.argsort(-1)
    begins = np.take_along_axis(events, order, -1)
    ends = np.concatenate([begins[..., 1:], begins[..., :1] + turn], -1)

    def below(values: np.ndarray) -> np.ndarray:
        changes = np.take_along_axis(np.concatenate([values, -values], -1), order, -1)
        return (values * is_below).sum(-1, keepdims=True) + changes.cumsum(-1)

    power, square = below(abs(wanted) ** 2), below(wanted**2)
    phase = np.angle(square)
    least = np.minimum(begins + (-phase / 2 - begins) % math.pi, ends)
    loss = power - abs(square) * np.cos(2 * least + phase)
    rotation = np.exp(1j * np.take_along_axis(least, loss.argmin(-1)[..., None], -1))
    rotated = wanted * rotation
    return (rotated.real + 1j * np.maximum(rotated.imag, 0)) / rotation
