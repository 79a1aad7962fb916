"""The two tables for a controller: the elements' settings, and the feeds' amplitudes and phases."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.files.designs import setting_names
from unfolded_isac.files.multiport import MultiportFeed
from unfolded_isac.files.npz import read_row
from unfolded_isac.files.spreadsheet import write_csv
from unfolded_isac.physics import link
from unfolded_isac.problem.problem import Problem

FEEDS_SUFFIX = ".feeds.csv"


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

    columns = ["realisation", *places, names[0], *["label"] * bool(labels), *names[1:]]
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
    counts = {"radar": system.num_targets, "user": system.num_users}
    return [f"{kind} {number}" for kind, count in counts.items() for number in range(count)]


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
            radar = precoder.shape[-1] - system.num_users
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
