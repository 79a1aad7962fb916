"""The two tables for a controller: the elements' settings, and the feeds' amplitudes and phases.

They are written beside a design, and can be read back after someone has edited them.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels import link
from unfolded_isac.common.errors import InputError
from unfolded_isac.evaluation.designs import check_settings, setting_names
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.hardware.feeds.multiport import MultiportFeed
from unfolded_isac.io.delimited import Numbers, Row, read_rows, split_unit, write_csv
from unfolded_isac.io.npz import read_row
from unfolded_isac.problem.problem import Problem

FEEDS_SUFFIX = ".feeds.csv"
ROUNDING = 6e-3
"""A spreadsheet saves what it shows, which may be three digits."""
_CONTROLS = ("bias_v", "state")
"""What a controller is given. Each says the whole setting by itself."""
_NO_LABEL, _UNKNOWN_LABEL = -1, -2
_UNITS = {"bias_v": "v", "phase_deg": "°"}


def export_tables(
    design: Path, problem: Problem, frequencies_hz: np.ndarray, realisations: range
) -> None:
    """Beside the design file."""
    _export_settings(design, problem, realisations)
    _export_feeds(design, problem, frequencies_hz, realisations)


def _export_settings(design: Path, problem: Problem, realisations: range) -> None:
    """A row for each element of each realisation."""
    names, labels = setting_names(problem), problem.hardware.labels(problem.system.carrier_hz)
    names.sort(key=lambda name: name != "state")
    places = places_of(problem)

    def rows() -> Iterator[dict[str, Any]]:
        for row, realisation in enumerate(realisations):
            settings = {name: np.ravel(np.asarray(read_row(design, name, row))) for name in names}
            for element in range(len(problem.spread)):
                cells = {name: x[element].item() for name, x in {**places, **settings}.items()}
                label = labels[cells["state"]] if labels else None
                yield {"realisation": realisation, **cells, "label": label}

    columns = ["realisation", *places, names[0], *(["label"] if labels else []), *names[1:]]
    columns.sort(key=lambda name: name == "file_element")
    write_csv(design.with_suffix(".csv"), columns, rows())


def places_of(problem: Problem) -> dict[str, np.ndarray]:
    """What tells a controller where each element is."""
    if isinstance(problem.feed, MultiportFeed):
        places = {"port": np.array(problem.feed.element_ports)}
        return {**places, "file_element": np.array(problem.feed.tuned_ports)}
    microstrip, position = np.indices(problem.spread.view(problem.num_chains, -1).shape).reshape(
        2, -1
    )
    places = {"microstrip": microstrip, "position": position}
    return {**places, "file_element": problem.origin.file_element} if problem.origin else places


def feeds_of(problem: Problem) -> tuple[str, list[int]]:
    """The column that names a feed, and its values."""
    if isinstance(problem.feed, MultiportFeed):
        return "port", list(problem.feed.ports)
    return "microstrip", list(range(problem.num_chains))


def beam_names(problem: Problem) -> list[str]:
    system = problem.system
    users = [f"user {x}" for x in range(system.num_users)]
    if system.streams_per_user > 1:
        users = [f"{x} stream {y}" for x in users for y in range(system.streams_per_user)]
    return [*(f"radar {x}" for x in range(system.num_targets)), *users]


def _export_feeds(
    design: Path, problem: Problem, frequencies_hz: np.ndarray, realisations: range
) -> None:
    """The amplitude is a root mean square, so its square is the power. Phases are for exp(+jωt)."""
    (feed, numbers), beams, system = feeds_of(problem), beam_names(problem), problem.system
    amplitude = "amplitude_sqrt_noise" if system.power_dbm is None else "amplitude_sqrt_w"
    columns = ["realisation", "subcarrier", "frequency_hz", "beam", feed, amplitude, "phase_deg"]

    def rows() -> Iterator[dict[str, Any]]:
        for row, realisation in enumerate(realisations):
            precoder = np.asarray(read_row(design, "precoder", row)).astype(complex)
            radar = precoder.shape[-1] - system.num_streams
            if precoder[..., : radar - system.num_targets].any():  # A stored design may have more.
                names = [*(f"radar {x}" for x in range(radar)), *beams[system.num_targets :]]
            else:
                names, precoder = beams, precoder[..., -len(beams) :]
            for (subcarrier, beam, chain), value in np.ndenumerate(precoder.swapaxes(1, 2)):
                size = abs(value) * link.power_unit(system) ** 0.5
                phase = problem.conventions.time_sign * np.angle(value, deg=True)
                place = (
                    realisation,
                    subcarrier,
                    frequencies_hz[subcarrier].item(),
                    names[beam],
                    numbers[chain],
                )
                yield dict(
                    zip(
                        columns, (*place, float(f"{size:.7g}"), round(float(phase), 4)), strict=True
                    )
                )

    write_csv(design.with_suffix(FEEDS_SUFFIX), columns, rows())


def _name(heading: str) -> str:
    return re.sub(r"\W+", "_", heading.lower()).strip("_").replace("realization", "realisation")


class _Table:
    """Its rows, under the line that has all of `keys` among its headings."""

    def __init__(self, path: Path, keys: Sequence[str]) -> None:
        def heading_in(rows: list[Row]) -> int | None:
            found = (n for n, row in enumerate(rows[:50]) if {*keys} <= {*map(_name, row.cells)})
            return next((n for n in found if len(rows[n].cells) > 1), None)

        if (rows := read_rows(path, lambda x: heading_in(x) is not None)) is None:
            raise InputError(f"it needs a line of headings with {' and '.join(keys)}.")
        first = heading_in(rows) or 0
        self.headings = [_name(x) for x in rows[first].cells]
        self.rows = [
            x for x in rows[first + 1 :] if not x.is_comment and x.cells != rows[first].cells
        ]
        if not self.rows:
            raise InputError("it has no rows.")
        for line, cells, _ in self.rows:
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
        return [row.cell(column) for row in self.rows]

    def values(self, name: str) -> np.ndarray:
        column = self._column(name)
        units = [_UNITS.get(name, "")]
        return np.array([self.numbers.read(row, column, name, units)[0] for row in self.rows])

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
                raise InputError(f"line {self.rows[row].line}: {named(key)} {cause}.")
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
    if "label" in table.headings and (labels := problem.hardware.labels(problem.system.carrier_hz)):
        columns["label"] = torch.tensor(_states_of(table, labels)[rows])
    parameters = _as_edited(problem, columns, np.array([x.line for x in table.rows])[rows])
    check_settings(problem, parameters)
    return parameters


def _states_of(table: _Table, labels: list[str]) -> np.ndarray:
    """The state that each row's label names, as a spreadsheet may have spelt it."""

    def spelling(label: str) -> object:
        digits, unit = split_unit(label) or ("", label)
        with suppress(ValueError):
            return float(digits.replace(",", ".")), unit.lower()
        return re.sub(r"[\s'.,]", "", label.lower())

    states = {spelling(label): state for state, label in enumerate(labels)}
    states[spelling("")] = _NO_LABEL
    return np.array([states.get(spelling(x), _UNKNOWN_LABEL) for x in table.texts("label")])


def _as_edited(problem: Problem, columns: dict[str, Tensor], lines: np.ndarray) -> Parameters:
    """Several columns say the same, and an edit may have left some of them as they were.

    The table does not tell which values are the old ones. A controller's own column is taken for
    the edit if it stands alone against the label and all others. Any other conflict is refused.
    """
    hardware, carrier = problem.hardware, problem.system.carrier_hz
    controls = [x for x in _CONTROLS if x in columns]
    physical = [x for x in columns if x not in (*_CONTROLS, "label")]

    def reading(names: list[str]) -> Parameters:
        try:
            return hardware.imported({x: columns[x] for x in names}, carrier)
        except KeyError as name:
            raise InputError(f"this hardware needs the column {name}.") from None

    def fits(parameters: Parameters, name: str) -> Tensor:
        exported, given = hardware.export(parameters, carrier), columns[name]
        if name == "label":
            return (exported["state"] == given) | (given == _NO_LABEL)
        if name == "state":
            return exported["state"] == given
        return torch.isclose(
            exported[name].to(given), given, ROUNDING, 1e-3 * given.abs().max().item()
        )

    def fits_others(parameters: Parameters, own: list[str]) -> Tensor:
        """A single column needs no check against itself: a phase may be 360° more."""
        checks = [fits(parameters, name) for name in columns if [name] != own]
        return torch.stack([torch.ones(lines.shape, dtype=torch.bool), *checks]).all(0)

    first = controls[:1] or physical
    parameters = reading(first)
    is_open = ~fits_others(parameters, first)
    for name in controls if "label" in columns else ():
        before = hardware.imported({"state": columns["label"].clamp_min(0)}, carrier)
        is_edit = is_open & (columns["label"] >= 0) & fits_others(before, [name])
        if is_edit.any():
            warnings.warn(
                f"In {int(is_edit.sum())} of the table's rows the columns disagree, first in line "
                f"{lines[is_edit.numpy()][0]}. There, {name} is taken for the one that was edited. "
                "To be sure, keep only the column that you edit.",
                stacklevel=1,
            )
            pairs = zip(reading([name]), parameters, strict=True)
            parameters = tuple(torch.where(is_edit, new, old) for new, old in pairs)
            is_open &= ~is_edit
    if is_open.any():
        others = [x for x in columns if not fits(parameters, x)[is_open][0]]
        same = [x for x in columns if x not in others] or ["the hardware"]
        raise InputError(
            f"line {lines[is_open.numpy()][0]}: {' and '.join(same)} disagree with "
            f"{' and '.join(others)}. Keep only the columns that you edited, and those that say "
            "which element it is."
        )
    return parameters


def read_feeds(path: Path, problem: Problem) -> Tensor:
    """The precoder, up to its scale."""
    (feed, numbers), system = feeds_of(problem), problem.system
    table = _Table(path, ["subcarrier", "beam", feed])
    beams = [x.lower() for x in table.texts("beam")]
    radar = max(len({x for x in beams if x.startswith("radar")}), system.num_targets)
    names = [*(f"radar {x}" for x in range(radar)), *beam_names(problem)[system.num_targets :]]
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
