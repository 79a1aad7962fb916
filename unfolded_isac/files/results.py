"""The files of an evaluation. See docs/formats.md."""

import json
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import torch
from scipy.io import savemat

from unfolded_isac.errors import InputError
from unfolded_isac.files.containers.contents import contents_of
from unfolded_isac.files.sections import ALWAYS_STORED, SCENARIO_SECTIONS
from unfolded_isac.physics import link
from unfolded_isac.files.atomic import refuse_to_overwrite
from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.problem.channels import Channels
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.settings import check_stored_config

FORMAT = 1
PICTURES = ("convergence", "beams", "subcarriers", "elements")
_SCENARIO = [section for section in SCENARIO_SECTIONS if section != "channels"]


def _array(values: torch.Tensor) -> np.ndarray:
    return values.numpy(force=True)


def channel_arrays(channels: Channels, problem: Problem) -> dict[str, np.ndarray]:
    """What problem.npz holds for each realisation, as the solvers saw it."""
    gains = _array(problem.gains)
    arrays = {
        "user_channels": gains[:, :, :-1],
        "target_channel": gains[:, :, -1],
        "reflection": _array(problem.reflection),
    }
    positions = channels.positions_m
    return arrays if positions is None else {**arrays, "positions_m": positions}


def shared_arrays(channels: Channels, problem: Problem, config: dict[str, Any]) -> dict[str, Any]:
    """The rest of problem.npz. Other hardware than Lorentzian stores the default ranges."""
    objective, carrier = problem.objective, problem.system.carrier_hz
    element = problem.hardware if isinstance(problem.hardware, Lorentzian) else Lorentzian()
    physical = {}
    if (dbm := problem.system.power_dbm) is not None:
        physical = {"channel_scale": link.channel_scale(problem.system), "power_w": link.power_w(dbm)}
    return {
        **physical,
        "format": FORMAT,
        "scenario": json.dumps({section: config[section] for section in _SCENARIO}),
        "conjugated": int(channels.conjugated),
        "element_sign": channels.element_sign,
        "time_sign": channels.time_sign,
        "pattern_exponent": channels.pattern_exponent,
        "frequencies_hz": channels.frequencies_hz,
        "waveguide": _array(problem.waveguide),
        "power": problem.power,
        "weight": objective.weight,
        "barrier_weight": objective.barrier_weight,
        "barrier_floor": objective.barrier_floor,
        "min_sinr": _array(problem.min_sinr),
        "utility": objective.utility,
        "oscillator_strength": element.oscillator_strength,
        "resonance_range_hz": carrier * np.array(element.resonance_range),
        "damping_range_hz": carrier * np.array(element.damping_range),
    }


def design_arrays(point: Point) -> dict[str, np.ndarray]:
    """A design file's arrays. The precoder has a radar column for each chain, as in the paper."""
    problem, precoder = point.problem, point.precoder
    missing = problem.num_chains + problem.num_users - precoder.shape[-1]
    settings = problem.hardware.export(point.aperture.parameters, problem.system.carrier_hz)
    tensors = {
        "precoder": torch.nn.functional.pad(precoder, (missing, 0)),
        "element_weights": point.aperture.weights,
        **{name: problem.by_chain(values) for name, values in settings.items()},
        "sinr": point.sinr,
        "radar_snr": point.radar_snr,
        "subcarrier_power": point.subcarrier_power,
        "objective": point.objective,
    }
    return {name: _array(values) for name, values in tensors.items()}


def stored_scenario(path: Path) -> dict[str, Any]:
    """The settings in an evaluation's problem.npz; none for any other file."""
    if not zipfile.is_zipfile(path):
        return {}
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as members:
        if not {"format.npy", "user_channels.npy", "waveguide.npy"} <= set(members.namelist()):
            return {}
    if (found := contents_of(path).arrays["format"].read()) != FORMAT:
        raise InputError(f"{path} has format {found}, and this version reads {FORMAT}: upgrade.")
    stored = None
    with suppress(KeyError, ValueError, zipfile.BadZipFile), np.load(path) as archive:
        stored = json.loads(str(archive["scenario"]))
    check_stored_config(stored, ALWAYS_STORED, str(path))
    return {section: stored[section] for section in _SCENARIO if section in stored}  # type: ignore[index,operator]


def read_results(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def export_mat(folder: Path) -> None:
    """A .mat beside each .npz and results.json, with the same names and the same axes."""
    for path in [folder / "problem.npz", *folder.glob("designs/*.npz")]:
        with np.load(path) as archive:
            savemat(path.with_suffix(".mat"), dict(archive), oned_as="column")
    savemat(folder / "results.mat", _for_matlab(read_results(folder)), long_field_names=True)


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {_matlab_name(name): _for_matlab(entry) for name, entry in value.items()}
    if isinstance(value, list) and any(isinstance(entry, dict | str) for entry in value):
        return np.array([_for_matlab(entry) for entry in value], dtype=object)
    if isinstance(value, str | bool):
        return value
    return np.array([] if value is None else value, dtype=float)


def _matlab_name(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return name if name[0].isalpha() else f"x{name}"


def _own_files(folder: Path, solvers: list[str]) -> list[Path]:
    """Every file that an evaluation of these solvers may write, results.json first."""
    names = ["results.json", "results.mat", "problem.npz", "problem.mat"]
    names += [f"{picture}.png" for picture in PICTURES]
    names += [f"designs/{Path(x).name}.{suffix}" for x in solvers for suffix in ("npz", "mat")]
    return [folder / name for name in names]


@contextmanager
def staged(folder: Path, solvers: list[str], overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write in. Its files move into `folder` only once all are complete."""
    if not overwrite:
        refuse_to_overwrite(_own_files(folder, solvers))
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        (stage / "designs").mkdir()
        yield stage
        earlier = []
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = list(read_results(folder)["solvers"])
        if not overwrite:  # Another run may have finished here meanwhile.
            refuse_to_overwrite(_own_files(folder, solvers))
        for path in _own_files(folder, earlier):
            path.unlink(missing_ok=True)
        (folder / "designs").mkdir(exist_ok=True)
        for path in reversed(_own_files(stage, solvers)):
            if path.exists():
                path.replace(folder / path.relative_to(stage))
    finally:
        shutil.rmtree(stage)
