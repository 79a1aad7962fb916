"""The realised gain of a saved design, from the ports' embedded patterns."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from unfolded_isac.channels import sphere
from unfolded_isac.evaluation.plots.style import drawing
from unfolded_isac.hardware.patterns.embedded import Patterns, strongest_beam
from unfolded_isac.io.npz import read_row

_SPAN_DB = 30
_MAP_STEP_DEG = 2.0
_OUTLINED: Any = {"path_effects": [withStroke(linewidth=2, foreground="black")]}


def draw_pattern(folder: Path, patterns: Patterns, solver: str, row: int) -> None:
    """The strongest user's beam: a map, and the two cuts through its peak."""
    design, problem = folder / "designs" / f"{solver}.npz", folder / "problem.npz"
    sinr, precoder, transfer = (
        np.asarray(read_row(design, x, row)) for x in ("sinr", "precoder", "transfer")
    )
    subcarrier, column = strongest_beam(sinr)
    fed = precoder[subcarrier, :, column]
    waves = (transfer[subcarrier] @ fed / (np.linalg.norm(fed) + 1e-30))[None]
    with np.load(problem) as arrays:
        waves = waves if arrays["time_sign"] > 0 else waves.conj()

    def dbi(theta: Any, phi: Any) -> np.ndarray:
        directions = sphere.direction_of(np.radians(theta), np.radians(phi))
        gain = patterns.gain(waves, directions.reshape(-1, 3), subcarrier)
        return 10 * np.log10(gain + 1e-12).reshape(directions.shape[:-1])

    (gain,), (towards,) = patterns.peak(waves, subcarrier)
    peak, widest = 10 * np.log10(gain + 1e-12), np.degrees(patterns.grid.widest)
    (theta, phi), marks = np.degrees(sphere.angles_of(towards)), _marks(problem, sinr.shape[1], row)
    with drawing(7.2, 4.6, folder / "pattern.png") as figure:
        axes = figure.subplot_mosaic([["map", "map"], ["theta", "phi"]], height_ratios=[3, 2])
        _map(axes["map"], dbi, widest, peak, marks)
        axes["map"].axvline(phi, color="white", linestyle=":", linewidth=0.8)
        axes["map"].axhline(theta, color="white", linestyle=":", linewidth=0.8)
        down, around = np.linspace(-widest, widest, 721), np.linspace(-180, 180, 721)
        axes["theta"].plot(down, dbi(down, phi))
        axes["theta"].set(xlabel=f"θ (°), in the plane φ = {phi:z.0f}°", xlim=(-widest, widest))
        axes["phi"].plot(around, dbi(theta, around))
        axes["phi"].set(xlabel=f"φ (°), on the cone θ = {theta:.0f}°", xlim=(-180, 180))
        for axis in (axes["theta"], axes["phi"]):
            axis.set(ylabel="Realised gain (dBi)", ylim=(peak - _SPAN_DB, peak + 3))
        figure.suptitle(
            f"{solver}, realisation {row}: the beam of user {column % sinr.shape[1]} at "
            f"{patterns.frequencies_hz[subcarrier] / 1e9:.3f} GHz, with a peak of {peak:.1f} dBi"
        )


def _marks(problem: Path, users: int, row: int) -> list[tuple[str, np.ndarray]]:
    """A channel file has no positions."""
    receivers, clutter = (read_row(problem, x, row) for x in ("positions_m", "clutter_positions_m"))
    places = [] if receivers is None else list(receivers)
    names = [f"User {n}" if n < users else "Target" for n in range(len(places))]
    found = [
        *zip(names, places, strict=True),
        *(("Clutter", x) for x in ([] if clutter is None else clutter)),
    ]
    return [(name, place) for name, place in found if np.isfinite(place).all()]


def _map(
    axis: Any, dbi: Any, widest: float, peak: float, marks: list[tuple[str, np.ndarray]]
) -> None:
    thetas = np.linspace(0, widest, round(widest / _MAP_STEP_DEG) + 1)
    phis = np.linspace(-180, 180, round(360 / _MAP_STEP_DEG) + 1)
    colours = {"cmap": "magma", "vmin": peak - _SPAN_DB, "vmax": peak, "shading": "gouraud"}
    image = axis.pcolormesh(phis, thetas, dbi(thetas[:, None], phis), **colours)
    axis.figure.colorbar(image, ax=axis, label="Realised gain (dBi)", pad=0.02)
    axis.set(xlabel="φ (°)", ylabel="θ (°)", ylim=(widest, 0), xticks=range(-180, 181, 60))
    axis.grid(False)
    for name, place in marks:
        theta, phi = np.degrees(sphere.angles_of(place))
        style = {"color": "lime" if name == "Clutter" else "cyan", **_OUTLINED}
        marker = {"T": "x", "C": "s"}.get(name[0], "o")
        axis.plot(phi, theta, marker, fillstyle="none", markersize=6, clip_on=False, **style)
        side = {"xytext": (-5, 4), "ha": "right"} if phi > 120 else {"xytext": (5, 4)}
        axis.annotate(name, (phi, theta), textcoords="offset points", **side, **style)
