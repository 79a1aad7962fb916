"""Labels that do not overlap."""

from collections.abc import Sequence
from itertools import pairwise, takewhile
from textwrap import fill
from typing import Any

from matplotlib.figure import Figure

_GAP_PIXELS = 2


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
