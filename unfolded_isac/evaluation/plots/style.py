"""One look for every plot: a solver keeps its colour and marker wherever it appears."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle, pairwise, takewhile
from pathlib import Path
from textwrap import fill, wrap
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from unfolded_isac.io.atomic import replacing

COLUMN_INCHES = 252 / 72.27
"""The width of one column of IEEEtran."""
LEGEND_LETTERS = 52
"""About so many fit in one column."""
_RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "text.parse_math": False,  # Users' names stay text.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 200,
}
_QUICK_PNG: Any = {"pil_kwargs": {"compress_level": 2}, "dpi": 150}
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_LOOKS = {
    "structured": ("#D55E00", "D"),
    "gauss_newton": ("#AA3377", "8"),
    "unfolded": ("#0072B2", "o"),
    "classical": ("#009E73", "s"),
    "line_search": ("#E69F00", "^"),
    "mrt": ("#CC79A7", "v"),
    "zf": ("#56B4E9", "P"),
    "reference": ("#000000", "*"),
    "wmmse": ("#332288", "X"),
    "unfolded_wmmse": ("#6699CC", "p"),
    "gnn": ("#44AA99", "h"),
    "mlp": ("#882255", "d"),
    "sca": ("#777777", "X"),
    "unfolded_raw": ("#332288", "<"),
    "classical_normalised": ("#999933", ">"),
    "constant": ("#882255", "h"),
    # The paper's figures also have a curve for each kind of hardware.
    "fully digital": ("#000000", "s"),
    "selective": ("#0072B2", "o"),
    "selective, one knob": ("#CC79A7", "P"),
    "flat, ideal hardware": ("#009E73", "^"),
    "flat, deployed": ("#E69F00", "v"),
}
_COLOURS = tuple(colour for colour, _ in _LOOKS.values())
_SPARE_COLOURS = ("#117733", "#AA4499", "#DDAA33", "#44AA99", "#661100")
_SPARE_MARKERS = "sv^oD<>Pp"
_GAP_PIXELS = 2


class Margins(NamedTuple):
    """Around the panels, in inches; and between them, as shares of a panel."""

    left: float
    right: float
    bottom: float
    top: float
    across: float = 0.3
    down: float = 0.3


def look(name: str) -> dict[str, Any]:
    return distinct_looks([name])[name]


def distinct_looks(names: list[str]) -> dict[str, dict[str, Any]]:
    """Each name's own look, or else one that no other of these has."""
    taken = {_LOOKS[name][0] for name in names if name in _LOOKS}
    colours = [x for x in dict.fromkeys(_SPARE_COLOURS + _COLOURS) if x not in taken]
    free = zip(cycle(colours), cycle(_SPARE_MARKERS))
    chosen = {name: _LOOKS.get(name) or next(free) for name in names}
    return {name: {"color": colour, "marker": marker} for name, (colour, marker) in chosen.items()}


@contextmanager
def drawing(
    width: float, height: float, *paths: Path, margins: Margins | None = None
) -> Iterator[Figure]:
    """A figure of this size in inches, saved to each path when the block ends.

    With `margins` it is drawn twice as fast, since nothing has to be measured first.
    """
    with matplotlib.rc_context(_RC):
        figure = Figure(figsize=(width, height), layout=None if margins else "constrained")
        if margins:
            left, right, bottom, top, across, down = margins
            edges = (left / width, bottom / height, 1 - right / width, 1 - top / height)
            figure.subplots_adjust(*edges, wspace=across, hspace=down)
        yield figure
        for path in paths:
            with replacing(path) as temporary:
                figure.savefig(
                    temporary, **(_QUICK_PNG if margins and path.suffix == ".png" else {})
                )
            figure.set_layout_engine("none")  # The first file's layout serves the others.


def plain_log_axis(axis: Any) -> None:
    """Ticks such as 0.1 and 10, since mathematical text is off."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter("")


def iteration_axis(axis: Any) -> None:
    """Logarithmic from iteration 1 on, so that 10 layers and 1,000 iterations both show."""
    axis.set_xscale("symlog", linthresh=1, linscale=0.3)
    axis.set_xlim(0, 1.2 * max(axis.dataLim.x1, 1))
    plain_log_axis(axis.xaxis)


def legend(figure: Any, handles: list[Any], names: list[str]) -> None:
    figure.legend(handles, names, loc="upper right")


def with_legend(width: float, height: float, names: list[str], *paths: Path) -> Any:
    """A drawing whose panels have this width, with room for the names beside them."""
    legend = 0.55 + 0.066 * max(map(len, names))
    margins = Margins(0.7, legend, 0.45, 0.3)
    return drawing(width + legend, max(height, 0.2 + 0.15 * len(names)), *paths, margins=margins)


def legend_columns(names: Iterable[str], letters: int = LEGEND_LETTERS) -> int:
    return max(1, letters // (7 + max(map(len, names))))


@contextmanager
def in_a_column(names: list[str], *paths: Path) -> Iterator[Any]:
    """One panel for a paper. Below it is a legend of its lines, which may have these names."""
    columns = legend_columns(names)
    rows = -(-sum(len(wrap(x, LEGEND_LETTERS)) for x in names) // columns)
    below = 0.5 + 0.15 * rows
    with drawing(
        COLUMN_INCHES, 2.2 + below, *paths, margins=Margins(0.58, 0.1, below, 0.22)
    ) as figure:
        yield (axis := figure.subplots())
        labels = [fill(str(x.get_label()), LEGEND_LETTERS) for x in axis.get_lines()]
        figure.legend(axis.get_lines(), labels, loc="lower center", ncols=columns, borderaxespad=0)


def short_names(names: Sequence[str]) -> list[str]:
    """Paths lose the folders and the file name that they all share."""
    parts = [name.split("/") for name in names]
    columns = (zip(*(x[::way] for x in parts), strict=False) for way in (1, -1))
    head, tail = (len(list(takewhile(lambda x: len(set(x)) == 1, each))) for each in columns)
    return [fill("/".join(x[head : len(x) - tail] or x[-1:]), 24) for x in parts]


def untangle(figure: Figure, are_names: bool) -> None:
    """Crowded names on the x axis are turned upright. Of crowded numbers, some are hidden."""
    figure.draw_without_rendering()
    axes = [x for x in figure.axes if x.get_visible()]
    for axis in axes:
        _thin_out(list(axis.texts))
        if not are_names:
            labels = axis.get_xticklabels()
            _thin_out(labels[:1] + labels[:0:-1])
    if are_names and any(_are_crowded(x.get_xticklabels()) for x in axes):
        _turn_upright(figure, axes)


def _box(label: Any) -> Any:
    return label.get_window_extent().padded(_GAP_PIXELS / 2)


def _are_crowded(labels: list[Any]) -> bool:
    return any(_box(x).overlaps(_box(y)) for x, y in pairwise(labels))


def _thin_out(labels: list[Any]) -> None:
    kept: list[Any] = []
    for label in labels:
        if any(_box(label).overlaps(x) for x in kept):
            label.set_visible(False)
        else:
            kept.append(_box(label))


def _turn_upright(figure: Figure, axes: list[Any]) -> None:
    boxes = [_box(x) for axis in axes for x in axis.get_xticklabels()]
    needed = 1.1 * max(x.height for x in boxes) * (len(axes[0].get_xticklabels()) + 1)
    rows = axes[0].get_gridspec().nrows
    width, height = figure.get_size_inches()
    figure.set_size_inches(
        width * max(1, needed / axes[0].bbox.width),
        height + rows * max(x.width for x in boxes) / figure.dpi,
    )
    for axis in axes:
        axis.tick_params("x", labelrotation=90)
