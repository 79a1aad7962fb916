"""A controller's tables, read back after someone may have edited them."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.files.columns import Numbers, Row, read_rows
from unfolded_isac.files.controller import feeds_of, places_of
from unfolded_isac.files.designs import check_settings, setting_names
from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings.errors import InputError

ROUNDING = 6e-3
"""A spreadsheet saves what it shows, which may be three digits."""
_UNITS = {"bias_v": "v", "phase_deg": "°"}


def _name(heading: str) -> str:
    return re.sub(r"\W+", "_", heading.lower()).strip("_").replace("realization", "realisation")


class _Table:
    """Its rows, under the line that has all of `keys` among its headings."""

    def __init__(self, path: Path, keys: Sequence[str]) -> None:
        def heading_in(rows: list[Row]) -> int | None:
            found = (n for n, row in enumerate(rows[:50]) if {*keys} <= {*map(_name, row[1])})
            return next((n for n in found if len(rows[n][1]) > 1), None)

        if (rows := read_rows(path, lambda x: heading_in(x) is not None)) is None:
            raise InputError(f"it needs a line of headings with {' and '.join(keys)}.")
        first = heading_in(rows) or 0
        self.headings = [_name(x) for x in rows[first][1]]
        self.rows = [
            x for x in rows[first + 1 :] if not x[1][0].startswith("#") and x[1] != rows[first][1]
        ]
        if not self.rows:
            raise InputError("it has no rows.")
        for line, cells in self.rows:
            if any(cells[len(self.headings) :]):
                raise InputError(
                    f"line {line} has more cells than headings. Is a decimal comma in it?"
                )
        self.numbers = Numbers.of(self.rows)

    def _column(self, name: str) -> int:
        if self.headings.count(name) != 1:
            raise InputError(f"it needs one column {name}, and has {', '.join(self.headings)}.")
        return self.headings.index(name)

    def texts(self, name: str) -> list[str]:
        column = self._column(name)
        return ["".join(cells[column : column + 1]) for _, cells in self.rows]

    def values(self, name: str) -> np.ndarray:
        column = self._column(name)
        found = [self.numbers.at(row, column, name) for row in self.rows]
        for (line, _), (_, unit) in zip(self.rows, found, strict=True):
            if unit.lower() not in ("", _UNITS.get(name)):
                raise InputError(
                    f"line {line}: {name} has the unit {unit!r}. Write only the number."
                )
        return np.array([value for value, _ in found])

    def arranged(
        self, keys: dict[str, Sequence[object]], wanted: list[tuple[object, ...]]
    ) -> np.ndarray:
        """[realisation, place]: the row of each wanted key. Each must be there once."""
        has_rows = "realisation" in self.headings
        numbers, owners = np.unique(
            self.values("realisation") if has_rows else [0] * len(self.rows), return_inverse=True
        )
        places, found = (
            {key: n for n, key in enumerate(wanted)},
            np.full((len(numbers), len(wanted)), -1),
        )

        def named(key: tuple[object, ...]) -> str:
            return ", ".join(
                f"{x} {y:g}" if isinstance(y, float) else f"{x} {y}"
                for x, y in zip(keys, key, strict=True)
            )

        for row, (owner, key) in enumerate(
            zip(owners, zip(*keys.values(), strict=True), strict=True)
        ):
            if key not in places or found[owner, places[key]] >= 0:
                cause = "is there twice" if key in places else "is not one of this scenario's"
                raise InputError(f"line {self.rows[row][0]}: {named(key)} {cause}.")
            found[owner, places[key]] = row
        for owner, place in np.argwhere(found < 0)[:1]:
            raise InputError(
                f"realisation {numbers[owner]:g} has no row for {named(wanted[place])}."
            )
        if (np.diff(numbers) != 1).any():
            raise InputError("its realisations have a gap.")
        return found


def read_settings(path: Path, problem: Problem) -> Parameters:
    places = {x: y.tolist() for x, y in places_of(problem).items() if x != "file_element"}
    table, names = _Table(path, list(places)), setting_names(problem)
    rows = table.arranged(
        {x: table.values(x).tolist() for x in places}, list(zip(*places.values(), strict=True))
    )
    columns = {x: torch.tensor(table.values(x)[rows]) for x in names if x in table.headings}
    hardware, carrier = problem.hardware, problem.system.carrier_hz
    # Each of these says the whole setting by itself. The first is what a controller uses.
    views: list[dict[str, Tensor]] = [{x: columns[x]} for x in ("bias_v", "state") if x in columns]
    views += (
        [rest]
        if (rest := {x: y for x, y in columns.items() if x not in ("bias_v", "state")})
        else []
    )
    try:
        readings = [hardware.imported(view, carrier) for view in views or [{}]]
    except KeyError as name:
        raise InputError(f"this hardware needs the column {name}.") from None
    lines = np.array([line for line, _ in table.rows])[rows]
    stale = torch.zeros(rows.shape, dtype=torch.long)
    if "label" in table.headings and "state" in columns and len(views) == 2:
        labels, texts = (
            dict(enumerate(hardware.labels(carrier))),
            np.array(table.texts("label"))[rows],
        )
        stale += torch.tensor(np.vectorize(labels.get, [object])(columns["state"].numpy()) == texts)
    parameters = _as_edited(problem, views, readings, stale, lines)
    check_settings(problem, parameters)
    return parameters


def _as_edited(
    problem: Problem,
    views: list[dict[str, Tensor]],
    readings: list[Parameters],
    stale: Tensor,
    lines: np.ndarray,
) -> Parameters:
    """Where the columns of a row disagree, the edited one is that with the least support.

    `stale` is 1 where the label still supports the first of two views.
    """

    def support(reading: Parameters) -> Tensor:
        own = problem.hardware.export(reading, problem.system.carrier_hz)
        fits = (
            torch.stack(
                [
                    torch.isclose(
                        own[x].to(y),
                        y,
                        0 if x == "state" else ROUNDING,
                        1e-3 * y.abs().max().item(),
                    )
                    for x, y in view.items()
                ]
            ).all(0)
            for view in views
        )
        return torch.stack(list(fits)).sum(0)

    supports = torch.stack([support(x) for x in readings]).double()
    is_edited = supports[0] < len(views)
    if not is_edited.any():
        return readings[0]
    supports[0] += stale
    chosen = torch.where(is_edited, supports.argmin(0), 0)
    used = " and ".join(views[int(chosen[is_edited][0])])
    warnings.warn(
        f"In {int(is_edited.sum())} of the table's rows the columns disagree, first in line "
        f"{lines[is_edited.numpy()][0]}. There, {used} is taken for the one that was edited. To be "
        "sure, keep only the column that you edit.",
        stacklevel=1,
    )
    return tuple(torch.stack(x).gather(0, chosen[None])[0] for x in zip(*readings, strict=True))


def read_feeds(path: Path, problem: Problem) -> Tensor:
    """The precoder, up to its scale."""
    (feed, numbers), system = feeds_of(problem), problem.system
    table = _Table(path, ["subcarrier", "beam", feed])
    beams = [x.lower() for x in table.texts("beam")]
    radar = max(len({x for x in beams if x.startswith("radar")}), system.num_targets)
    names = [*(f"radar {x}" for x in range(radar)), *(f"user {x}" for x in range(system.num_users))]
    keys = {
        "subcarrier": table.values("subcarrier").tolist(),
        feed: table.values(feed).tolist(),
        "beam": beams,
    }
    wanted = [
        (m, c, beam) for m in range(system.num_subcarriers) for c in numbers for beam in names
    ]
    rows = table.arranged(keys, wanted)  # type: ignore[arg-type]
    sizes = table.values(
        next((x for x in table.headings if x.startswith("amplitude")), "amplitude_sqrt_w")
    )
    values = sizes * np.exp(
        1j * problem.conventions.time_sign * np.radians(table.values("phase_deg"))
    )
    if not values[rows].any(1).all():
        raise InputError("a realisation has no power.")
    return torch.tensor(values[rows]).view(len(rows), system.num_subcarriers, len(numbers), -1)
