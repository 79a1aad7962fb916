"""The near-field beam map of a saved design."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from unfolded_isac.channels.element_pattern import pattern_of
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.channels.system import System
from unfolded_isac.evaluation.plots.style import Margins, drawing
from unfolded_isac.io.npz import read_row

_MAX_USERS = 4
_MAX_TARGETS = 3
_GRID = 81
_FLOOR_DB = -25


def sent_by(folder: Path, solver: str, row: int) -> np.ndarray:
    """[subcarrier, element, column]: what the elements of a saved design send."""
    design = folder / "designs" / f"{solver}.npz"
    precoder = np.asarray(read_row(design, "precoder", row))
    if (transfer := read_row(design, "transfer", row)) is not None:
        return transfer @ precoder
    with np.load(folder / "problem.npz") as problem:
        weights = problem["waveguide"] * read_row(design, "element_weights", row)
    return weights[..., None] * precoder.repeat(weights.shape[1] // precoder.shape[1], 1)


def draw_beams(folder: Path, config: dict[str, Any], solver: str, row: int) -> None:
    """Each user's beam, and all that the target hears, on the subcarrier that serves it best.

    Drawn only for generated channels, since a file has no positions. Each panel has its own peak
    at 0 dB, because a weak user's beam may have a thousandth of the power.
    """
    positions = read_row(folder / "problem.npz", "positions_m", row)
    if positions is None or not np.isfinite(positions).all():
        return
    system = System(**config["system"])
    design = folder / "designs" / f"{solver}.npz"
    sinr, snr = (np.asarray(read_row(design, name, row)) for name in ("sinr", "radar_snr"))
    with np.load(folder / "problem.npz") as problem:
        frequencies = problem["frequencies_hz"]
        element = pattern_of(str(problem.get("pattern")), float(problem["pattern_exponent"]))
    sent, users = sent_by(folder, solver, row), system.num_users
    by_target = (
        snr[:, None] if system.num_targets == 1 else np.asarray(read_row(design, "target_snr", row))
    )
    own = np.arange(-system.num_streams, 0).reshape(users, -1).tolist()
    panels = [(f"User {k}", k, sinr[:, own[k]].sum(1), own[k]) for k in range(users)][:_MAX_USERS]
    for t in range(min(system.num_targets, _MAX_TARGETS)):
        name = "Target" + (f" {t}" if system.num_targets > 1 else "")
        panels.append((name, users + t, by_target[:, t], list(range(sent.shape[-1]))))
    labels = [*map(str, range(users)), *(f"T{t}" for t in range(system.num_targets))]
    labels[-1] = "T" if system.num_targets == 1 else labels[-1]

    if (clutter := read_row(folder / "problem.npz", "clutter_positions_m", row)) is not None:
        positions, labels = np.concatenate([positions, clutter]), [*labels, *["C"] * len(clutter)]
    width, margins = 2.2 * len(panels) + 0.9, Margins(0.6, 0.85, 0.4, 0.65, across=0.38)
    with drawing(width, 4.5, folder / "beams.png", margins=margins) as figure:
        axes = figure.subplots(2, len(panels), squeeze=False)
        for (title, receiver, ratios, columns), top, bottom in zip(panels, *axes, strict=True):
            m = ratios.argmax()
            radiated = sent[m][:, columns]

            def pattern(points: np.ndarray, m: int = m, radiated: np.ndarray = radiated) -> Any:
                parts = np.array_split(points.astype(np.float32), 1 + len(radiated) // 64)
                hertz = frequencies[[m]].astype(np.float32)
                rows = (near_field_channel(system, hertz, x, element)[:, 0] for x in parts)
                power = np.concatenate([(abs(x @ radiated.conj()) ** 2).sum(-1) for x in rows])
                power *= (points**2).sum(-1)
                return 10 * np.log10(power / (np.nanmax(power) + 1e-30) + 1e-12)

            image = _directions(top, pattern, positions, receiver, labels)
            _range_cut(bottom, pattern, positions[receiver], labels[receiver])
            level = (
                f"{'SINR' if receiver < users else 'SNR'} {10 * np.log10(ratios[m] + 1e-30):.1f} dB"
            )
            top.set_title(f"{title}, {frequencies[m] / 1e9:.2f} GHz\n{level}")
        bar = figure.add_axes((1 - 0.72 / width, 0.15, 0.12 / width, 0.65))
        figure.colorbar(image, bar, label="Power × range², dB below the panel's peak")
        figure.suptitle(
            f"{solver}, realisation {row}: by direction, and in the plane of boresight and receiver"
            + (". C is clutter" if clutter is not None else "")
        )


def _show(axis: Any, x: np.ndarray, y: np.ndarray, level: np.ndarray) -> Any:
    axis.grid(False)
    axis.locator_params(nbins=3)
    place = {"extent": (x.min(), x.max(), y.min(), y.max()), "origin": "lower"}
    return axis.imshow(level, "magma", vmin=_FLOOR_DB, vmax=0, interpolation="nearest", **place)


def _mark(axis: Any, x: float, y: float, label: str) -> None:
    colour = "lime" if label == "C" else "cyan"
    style = {"color": colour, "path_effects": [withStroke(linewidth=2, foreground="black")]}
    axis.plot(
        x, y, {"T": "x", "C": "s"}.get(label[0], "o"), fillstyle="none", markersize=6, **style
    )
    axis.annotate(label, (x, y), (4, 3), textcoords="offset points", **style)


def _directions(
    axis: Any, pattern: Any, positions: np.ndarray, receiver: int, labels: list[str]
) -> Any:
    """The hemisphere at the receiver's range, with every receiver's direction marked."""
    ranges = np.linalg.norm(positions, axis=-1)
    u, v = np.meshgrid(*[np.linspace(-1, 1, _GRID)] * 2)
    w = np.sqrt(np.maximum(1 - u**2 - v**2, 0))
    level = pattern(ranges[receiver] * np.stack([u, v, w + 1e-6], -1))
    image = _show(axis, u, v, np.where(w > 0, level, np.nan))
    for label, position in zip(labels, positions / ranges[:, None], strict=True):
        _mark(axis, position[0], position[1], label)
    axis.set(xlabel="x / range", ylabel="y / range")
    return image


def _range_cut(axis: Any, pattern: Any, position: np.ndarray, label: str) -> None:
    x, y, z = position
    reach, azimuth = 1.3 * np.linalg.norm(position), np.arctan2(y, x)
    across, depth = np.meshgrid(
        np.linspace(-0.3, 1, _GRID) * reach, np.linspace(0.03, 1, _GRID) * reach
    )
    points = np.stack([across * np.cos(azimuth), across * np.sin(azimuth), depth], -1)
    _show(axis, across, depth, pattern(points))
    _mark(axis, np.hypot(x, y), z, label)
    axis.set(xlabel="Off boresight (m)", ylabel="z (m)")
