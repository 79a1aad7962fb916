"""Design files: what an evaluation writes, what `stored` reads, and a controller's settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.files.containers.contents import contents_of
from unfolded_isac.files.containers.stored import Contents
from unfolded_isac.files.multiport import MultiportFeed
from unfolded_isac.files.npz import read_row
from unfolded_isac.files.spreadsheet import write_csv
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.scores import Scores
from unfolded_isac.settings.errors import InputError, naming

FORMAT = 1


def design_arrays(scores: Scores) -> dict[str, np.ndarray]:
    """A design file's arrays. The precoder has a radar column for each chain, as in the paper."""
    point, problem = scores.point, scores.point.problem
    missing = max(problem.num_chains + problem.num_users - point.precoder.shape[-1], 0)
    settings = problem.hardware.export(point.aperture.parameters, problem.system.carrier_hz)
    tensors = {
        "precoder": torch.nn.functional.pad(point.precoder, (missing, 0)),
        "beams": torch.nn.functional.pad(scores.beams, (missing, 0)) if problem.origin else None,
        **point.aperture.stored(),
        **{
            name: problem.feed.arranged(values, problem.num_chains)
            for name, values in settings.items()
        },
        "sinr": point.sinr,
        "radar_snr": point.radar_snr,
        "target_snr": point.target_snr if problem.system.num_targets > 1 else None,
        "position_bound_m": scores.position_bound_m,
        "subcarrier_power": point.subcarrier_power,
        "objective": point.objective,
    }
    return {name: x.numpy(force=True) for name, x in tensors.items() if x is not None}


def shared_design_arrays(scores: Scores) -> dict[str, Any]:
    """The rest of a design file, which is the same for every realisation."""
    problem = scores.point.problem
    arrays = {"format": FORMAT, "time_sign": problem.conventions.time_sign}
    return {**arrays, "noise_power": scores.noise_power} if problem.origin else arrays


def _setting_names(problem: Problem) -> list[str]:
    some = problem.hardware.start(problem.spread, problem.frequencies)
    return list(problem.hardware.export(some, problem.system.carrier_hz))


def load_design(path: str | Path, problem: Problem) -> Design:
    """The designs of a .npz or .mat file, if they fit the problem's sizes and hardware.

    The file has a `precoder` and the elements' settings. A single design needs no realisation axis.
    """
    contents, system, chains = (
        contents_of(Path(path).expanduser()),
        problem.system,
        problem.num_chains,
    )
    with naming(path):
        if (
            "format" in contents.arrays
            and (found := contents.arrays["format"].read().item()) > FORMAT
        ):
            raise InputError(f"it has format {found}, and this version reads {FORMAT}: upgrade.")
        precoder = _read(contents, "precoder", (system.num_subcarriers, chains, None)).to(
            torch.complex128
        )
        if precoder.shape[-1] < system.num_users or not precoder.flatten(1).any(1).all():
            raise InputError(
                f"precoder needs a column for each of {system.num_users} users, and power."
            )
        if "sinr" in contents.arrays:  # Only it says how many of the columns are users'.
            _read(contents, "sinr", (system.num_subcarriers, system.num_users))
        shape, names = problem.feed.arranged(problem.spread, chains).shape, _setting_names(problem)
        settings = {x: _read(contents, x, shape).flatten(1) for x in names if x in contents.arrays}
        if any(len(x) != len(precoder) or x.is_complex() for x in settings.values()):
            raise InputError(
                f"{' and '.join(settings)} must be real, and as many as the precoders."
            )
        try:
            parameters = problem.hardware.imported(settings, system.carrier_hz)
        except KeyError as name:
            raise InputError(f"this hardware needs {name}, but the file has {contents}.") from None
        _check_settings(problem, parameters)
    sign = contents.arrays.get("time_sign")
    is_turned = sign is not None and sign.read().item() != problem.conventions.time_sign
    return Design(parameters, torch.conj_physical(precoder) if is_turned else precoder).like(
        problem
    )


def _read(contents: Contents, name: str, shape: tuple[int | None, ...]) -> torch.Tensor:
    if name not in contents.arrays:
        raise InputError(f"it has no {name}, only {contents}.")
    array, rank = contents.arrays[name], len(shape) + 1
    for found in (array.shape, (1, *array.shape)):
        found += (1,) * (rank - len(found)) * contents.is_matlab
        fits = len(found) == rank and all(
            x in (y, None) for x, y in zip(shape, found[1:], strict=True)
        )
        if fits and array.size:
            values = array.read().astype(complex if array.is_complex else float).reshape(found)
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity.")
            return torch.tensor(values)
    needed = ", ".join("columns" if size is None else str(size) for size in shape)
    raise InputError(f"{array} does not fit this system, which needs [realisations, {needed}].")


def _check_settings(problem: Problem, parameters: tuple[torch.Tensor, ...]) -> None:
    hardware = problem.hardware
    for block, (name, values) in enumerate(zip(hardware.names, parameters, strict=True)):
        if not torch.allclose(values, hardware.clamp(block, values), 1e-6):
            raise InputError(f"{name} leaves the tuning range {list(hardware.ranges[block])}.")
    quantiser = hardware.quantiser
    if (
        quantiser
        and (quantiser.nearest(parameters[0]) - parameters[0]).abs().max() > 1e-2 * quantiser.step
    ):
        raise InputError(
            f"{hardware.names[0]} is not on the {quantiser.count} states of hardware.bits."
        )


def export_settings(design: Path, problem: Problem, realisations: range) -> None:
    """A CSV beside the design file, with a row for each element of each realisation."""
    names, labels = _setting_names(problem), problem.hardware.labels(problem.system.carrier_hz)
    names.sort(key=lambda name: name != "state")

    places = _places(problem)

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


def _places(problem: Problem) -> dict[str, np.ndarray]:
    """What tells a controller where each element is."""
    if isinstance(problem.feed, MultiportFeed):
        places = {"port": np.array(problem.feed.element_ports)}
        return {**places, "file_element": np.array(problem.feed.tuned_ports)}
    microstrip, position = np.indices(problem.spread.view(problem.num_chains, -1).shape).reshape(
        2, -1
    )
    places = {"microstrip": microstrip, "position": position}
    return {**places, "file_element": problem.origin.file_element} if problem.origin else places
