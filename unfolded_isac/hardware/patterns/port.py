"""One port's pattern on a regular grid, about its own centre, and what the checks need of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unfolded_isac.channels.sphere import Grid
from unfolded_isac.channels.system import SPEED_OF_LIGHT
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.patterns.embedded import CUBIC, FREE_SPACE_OHM
from unfolded_isac.io.pattern_files.text import Raw

_ROUNDING_DEG = 2e-3
_FITTED_FREQUENCIES = 3
_POLE_SCATTER = 0.2
"""A measured field may vary with φ at the pole by this share of its mean size."""


@dataclass(frozen=True)
class Summary:
    """In plain values. Lists have an entry for each frequency.

    `turns` is the phase that all directions share. `roughness` estimates the error between the
    grid's points, and `bends` that between frequencies. Both are shares of the field.
    """

    grid: list[float]
    frequencies_hz: list[float]
    centre_m: list[float]
    radiated_w: list[float]
    powers_w: list[list[float]]
    frame: list[float]
    turns: list[float]
    roughness: list[float]
    bends: list[float]


def prepared(raw: Raw) -> tuple[np.ndarray, Summary]:
    """The fields as [direction, sample, 2], without the centre's phase and without `turns`."""
    order = raw.frequencies_hz.argsort()
    hertz, (fields, grid) = raw.frequencies_hz[order], _on_grid(raw)
    if (np.diff(hertz) <= 0).any():
        raise InputError("it has a frequency twice. Do two files have the same port number?")
    if hertz[0] < 1e6:
        raise InputError(f"it has a frequency of {hertz[0]:g}: they must be in hertz.")
    fields, wavenumbers = fields[order], 2 * np.pi * hertz / SPEED_OF_LIGHT
    if not fields.any():
        raise InputError("its field is 0 everywhere. Was its port excited?")
    some = np.unique(np.linspace(0, len(hertz) - 1, _FITTED_FREQUENCIES).round().astype(int))
    centre, angles = _centre(fields[some], wavenumbers[some], grid), grid.solid_angles[..., None]
    lengths, turns = (grid.directions @ centre).astype(np.float32), [0.0]
    for number, field in enumerate(fields):
        field *= _turned(-np.float32(wavenumbers[number]) * lengths)[..., None]
        if number:
            turn = float(np.angle(np.vdot(fields[number - 1] * angles.astype(np.float32), field)))
            turns.append(turns[-1] + (turn - turns[-1] + np.pi) % (2 * np.pi) - np.pi)
            field *= np.exp(-1j * turn)
    powers = np.array([_power(x, angles) for x in fields]) + 1e-300
    summary = Summary(
        [grid.thetas, grid.widest, grid.phis, grid.first_phi],
        hertz.tolist(),
        centre.tolist(),
        (powers / (2 * FREE_SPACE_OHM)).tolist(),
        raw.powers_w[order].tolist() if len(raw.powers_w) else [],
        list(raw.frame),
        turns,
        np.sqrt([_roughness(x, angles) for x in fields] / powers).tolist(),
        np.sqrt(_bends(fields, hertz, angles) / powers).tolist(),
    )
    return np.ascontiguousarray(fields.reshape(len(hertz), -1, 2).swapaxes(0, 1)), summary


def _turned(phase: np.ndarray) -> np.ndarray:
    return np.cos(phase) + 1j * np.sin(phase)


def _power(field: np.ndarray, angles: np.ndarray) -> float:
    parts = np.ascontiguousarray(field).view(np.float32).reshape(len(field), -1)
    return float(np.einsum("ij,ij->i", parts, parts) @ angles.ravel())


def _on_grid(raw: Raw) -> tuple[np.ndarray, Grid]:
    """A negative θ is the same direction as -θ at φ + 180°, with both unit vectors turned round."""
    rows, columns = raw.thetas.argsort(), raw.phis.argsort()
    fields, thetas, phis = raw.fields[:, rows][:, :, columns], raw.thetas[rows], raw.phis[columns]
    if any(len(x) < CUBIC or np.ptp(np.diff(x)) > 2 * _ROUNDING_DEG for x in (thetas, phis)):
        raise InputError(f"its θ and φ must each be evenly spaced, with {CUBIC} values or more.")
    _check_not_elevation(fields, thetas, phis)
    step, middle = np.diff(phis).mean(), len(thetas) // 2
    if abs(thetas[middle]) + abs(thetas[0] + thetas[-1]) < _ROUNDING_DEG:
        half = round(180 / step)
        if len(phis) >= half and abs(half * step - 180) < 0.01:
            ahead, behind = fields[:, middle:, :half], -fields[:, middle::-1, :half]
            fields, thetas = np.concatenate([ahead, behind], 2), thetas[middle:]
    count = round(360 / step)
    is_round = fields.shape[2] >= count and abs(count * step - 360) < 0.01
    if not is_round or abs(thetas[0]) > _ROUNDING_DEG or thetas[-1] > 180 + _ROUNDING_DEG:
        raise InputError(
            f"it covers θ from {thetas[0]:g}° to {thetas[-1]:g}°, and φ from {phis[0]:g}° to "
            f"{phis[-1]:g}°. Export θ from 0°, and φ round the whole circle."
        )
    widest, first = np.radians(np.round([thetas[-1], phis[0]], 3)).tolist()
    return fields[:, :, :count], Grid(len(thetas), widest, count, first)


def _check_not_elevation(fields: np.ndarray, thetas: np.ndarray, phis: np.ndarray) -> None:
    """An elevation ends at 90°, as θ may. Only at the true pole do all φ give one field."""
    if abs(thetas[-1] - 90) > _ROUNDING_DEG:
        return
    size, turn = np.sqrt(np.mean(abs(fields) ** 2)), np.radians(phis)

    def scatter(row: int) -> float:
        along, across = fields[:, row, :, 0], fields[:, row, :, 1]
        x = along * np.cos(turn) - across * np.sin(turn)
        y = along * np.sin(turn) + across * np.cos(turn)
        return float(np.sqrt((x.var(1) + y.var(1)).mean()))

    zero = int(abs(thetas).argmin())
    at_zero, at_end = (np.sqrt(np.mean(abs(fields[:, x]) ** 2)) for x in (zero, -1))
    # Over a ground plane, the horizon has no field, and so looks like a pole.
    is_inverted = at_zero < 0.01 * at_end and scatter(-1) < 0.01 * at_end
    if scatter(zero) > _POLE_SCATTER * size or is_inverted:
        raise InputError(
            f"its θ runs from {thetas[0]:g}° to 90°, but its field at θ = 0° is not that of one "
            "direction. If θ is an elevation, call that array elevation, or export 90° minus it."
        )


def _centre(fields: np.ndarray, wavenumbers: np.ndarray, grid: Grid) -> np.ndarray:
    """The point about which the phase changes least from one direction to the next.

    The first fit uses only the short steps in φ near the poles, whose phase cannot wrap.
    """
    directions, angles = grid.directions, np.broadcast_to(grid.solid_angles, fields.shape[1:3])
    pairs: list[Any] = [(np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])]
    moves = np.concatenate([(directions[x] - directions[y]).reshape(-1, 3) for x, y in pairs])
    shares = np.concatenate([angles[x].ravel() for x, _ in pairs])
    products = np.array(
        [np.concatenate([(z[x] * z[y].conj()).sum(-1).ravel() for x, y in pairs]) for z in fields]
    )
    weights, lengths, centre = abs(products) * shares, np.linalg.norm(moves, axis=1), np.zeros(3)
    phases, scale = np.angle(products), wavenumbers[:, None]
    for longest in (0.3 * grid.steps[1], 0.6 * grid.steps[1], np.inf, np.inf):
        used = weights * (lengths < longest)
        left = (phases - scale * (moves @ centre) + np.pi) % (2 * np.pi) - np.pi
        normal = (moves.T * (scale**2 * used).sum(0)) @ moves
        centre += np.linalg.lstsq(normal, (scale * used * left).sum(0) @ moves, rcond=1e-4)[0]
    return centre


def _roughness(field: np.ndarray, angles: np.ndarray) -> float:
    """A cubic misses the middle of a step by 3/128 of the fourth difference."""
    around = np.diff(np.concatenate([field, field[:, :4]], 1), 4, 1)
    down = _power(np.diff(field, 4, 0), angles[2:-2]) if len(field) > 4 else 0.0
    return (3 / 128) ** 2 * (_power(around, angles) + down)


def _bends(fields: np.ndarray, hertz: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A straight line misses the middle of a step by a quarter of what it misses over two steps."""
    if len(hertz) < 3:
        return np.full(len(hertz), _power(fields[-1] - fields[0], angles) / 16)
    shares = (np.diff(hertz)[:-1] / (hertz[2:] - hertz[:-2])).tolist()
    lines = (fields[n] + x * (fields[n + 2] - fields[n]) for n, x in enumerate(shares))
    return np.pad(
        [_power(x - y, angles) / 16 for x, y in zip(lines, fields[1:], strict=False)], 1, "edge"
    )
