"""Design files: what an evaluation writes, and what `stored` reads."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.io.arrays.contents import contents_of
from unfolded_isac.io.arrays.lazy import Contents
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.scores import Scores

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


def setting_names(problem: Problem) -> list[str]:
    some = problem.hardware.start(problem.spread, problem.frequencies)
    return list(problem.hardware.export(some, problem.system.carrier_hz))


def read_design(path: Path, problem: Problem) -> tuple[Parameters, torch.Tensor | None]:
    """The designs of a .npz or .mat file, if they fit the problem's sizes and hardware.

    The file has the elements' settings, and may have a `precoder`. A single design needs no
    realisation axis.
    """
    contents, system, chains = (
        contents_of(path),
        problem.system,
        problem.num_chains,
    )
    with naming(path):
        if (
            "format" in contents.arrays
            and (found := contents.arrays["format"].read().item()) > FORMAT
        ):
            raise InputError(f"it has format {found}, and this version reads {FORMAT}: upgrade.")
        precoder = None
        if "precoder" in contents.arrays or not problem.hardware.names:
            precoder = _read(contents, "precoder", (system.num_subcarriers, chains, None)) + 0j
            if precoder.shape[-1] < system.num_streams or not precoder.flatten(1).any(1).all():
                kind = "users" if system.streams_per_user == 1 else "streams"
                raise InputError(
                    f"precoder needs a column for each of {system.num_streams} {kind}, and power."
                )
        if "sinr" in contents.arrays:  # Only it says how many of the columns are users'.
            _read(contents, "sinr", (system.num_subcarriers, system.num_streams))
        shape, names = problem.feed.arranged(problem.spread, chains).shape, setting_names(problem)
        settings = {x: _read(contents, x, shape).flatten(1) for x in names if x in contents.arrays}
        counts = {len(x) for x in (precoder, *settings.values()) if x is not None}
        if len(counts) > 1 or any(x.is_complex() for x in settings.values()):
            raise InputError(
                f"{' and '.join(settings)} must be real, and as many as the precoders."
            )
        try:
            parameters = problem.hardware.imported(settings, system.carrier_hz)
        except KeyError as name:
            raise InputError(f"this hardware needs {name}, but the file has {contents}.") from None
        check_settings(problem, parameters)
    sign = contents.arrays.get("time_sign")
    is_turned = sign is not None and sign.read().item() != problem.conventions.time_sign
    return parameters, torch.conj_physical(
        precoder
    ) if is_turned and precoder is not None else precoder


def _read(contents: Contents, name: str, shape: tuple[int | None, ...]) -> torch.Tensor:
    if name not in contents.arrays:
        raise InputError(f"it has no {name}, only {contents}.")
    array, rank = contents.arrays[name], len(shape) + 1
    for found in (array.shape, (1, *array.shape)):
        if contents.is_matlab:  # It drops the last axes if they have one entry.
            found += (1,) * (rank - len(found))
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


def check_settings(problem: Problem, parameters: tuple[torch.Tensor, ...]) -> None:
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
    for values, tied in zip(parameters, problem.parts.ties.tied(parameters), strict=True):
        if len(apart := (~torch.isclose(values, tied, 1e-4, 1e-4)).nonzero()):
            number = problem.feed.element_numbers(problem.system)[apart[0, 1]]
            raise InputError(f"{number} has another setting than the first of its hardware.groups.")
