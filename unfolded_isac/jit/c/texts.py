"""The header, the example and the Makefile of a C library."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from importlib.resources import files
from string import Template

import numpy as np
import torch

from unfolded_isac.channels import link
from unfolded_isac.hardware.elements.base import Quantiser
from unfolded_isac.jit.c.interface import POWERS, Status
from unfolded_isac.jit.c.steps import Plan
from unfolded_isac.jit.codegen.machine import Processor
from unfolded_isac.problem.problem import Problem
from unfolded_isac.version import __version__

NAMES = ("designer.h", "example.c", "Makefile")
_POINTS = 257
"""Of the table for a setting that is not linear in its parameter."""


def texts(solver: str, plan: Plan, processor: Processor, workspace_bytes: int) -> dict[str, str]:
    problem, system, origin = plan.problem, plan.problem.system, plan.problem.origin
    powers = POWERS if plan.serves_any_power else (problem.power, problem.power)
    order = [] if origin is None else origin.file_element.tolist()
    notes = [f"Unlike solve, {x}" for x in plan.notes] or ["It takes every step of solve."]
    values = {
        "solver": _identifier(solver),
        "version": __version__,
        "target": processor.description,
        "notes": "\n".join(
            textwrap.fill(x, 96, initial_indent=" * ", subsequent_indent=" * ") for x in notes
        ),
        "statuses": ",\n".join(f"    DESIGNER_{x.name} = {x.value}" for x in Status),
        "workspace_bytes": workspace_bytes,
        "sizes": "\n".join(f"#define DESIGNER_{x} {y}" for x, y in _sizes(problem).items()),
        "power": _number(problem.power),
        "least_power": _number(powers[0]),
        "most_power": _number(powers[1]),
        "budget": problem.budget_name,
        "watts": _number(0 if system.power_dbm is None else link.power_unit(system)),
        "scale": _number(link.channel_scale(system) * (origin.scale if origin else 1)),
        "reflection": _number(problem.reflection.abs().mean().item()),
        "reflection_scale": _number(1 / link.channel_scale(system)),
        "time_sign": problem.conventions.time_sign,
        "conjugated": int(bool(origin and origin.is_conjugated)),
        "order": _array("int", "file_element", order or range(system.num_elements)),
        "frequencies": _array(
            "double", "frequencies_hz", system.carrier_hz * _frequencies(problem)
        ),
        "parameters": ", ".join(map(_identifier, problem.hardware.names)) or "none",
        "settings": "\n".join(_settings(problem)),
    }
    folder = files(__package__) / "templates"
    return {x: Template((folder / x).read_text("utf-8")).safe_substitute(values) for x in NAMES}


def _frequencies(problem: Problem) -> np.ndarray:
    return problem.frequencies.double().numpy()


def _sizes(problem: Problem) -> dict[str, int]:
    system = problem.system
    return {
        "SUBCARRIERS": system.num_subcarriers,
        "SUBBAND_SIZE": system.subband_size,
        "USERS": system.num_users,
        "USER_ANTENNAS": system.user_antennas,
        "STREAMS_PER_USER": system.streams_per_user,
        "TARGETS": system.num_targets,
        "RECEIVERS": system.num_receivers,
        "COLUMNS": system.num_columns,
        "ELEMENTS": system.num_elements,
        "TUNED_ELEMENTS": len(problem.spread),
        "PARAMETERS": len(problem.hardware.names),
        "CHAINS": problem.num_chains,
    }


def _identifier(name: str) -> str:
    """A user's name may hold anything."""
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def _number(value: float) -> str:
    return repr(float(f"{value:.10g}"))


def _array(kind: str, name: str, values: Iterable[float], margin: str = "") -> str:
    entries = ", ".join(str(x) if kind == "int" else _number(x) for x in values)
    body = textwrap.fill(
        entries, 96, initial_indent=margin + " " * 4, subsequent_indent=margin + " " * 4
    )
    return f"{margin}static const {kind} designer_{name}[] = {{\n{body}\n{margin}}};"


def _settings(problem: Problem) -> Iterator[str]:
    """A function for each setting of a design file. They are read off the element's `export`."""
    hardware, carrier_hz = problem.hardware, problem.system.carrier_hz
    ranges = [x if math.isfinite(x[1] - x[0]) else (0.0, 6.0) for x in hardware.ranges]
    middles = [torch.full((1, _POINTS), sum(x) / 2, dtype=torch.float64) for x in ranges]
    for block, (low, high) in enumerate(ranges):
        places = torch.linspace(low, high, _POINTS, dtype=torch.float64)[None]
        found = hardware.export((*middles[:block], places, *middles[block + 1 :]), carrier_hz)
        for name, values in ((x, y[0].numpy()) for x, y in found.items() if y.min() < y.max()):
            kind, body = "double", _curve(places[0].numpy(), values)
            if name == "state":
                states = hardware.quantiser or Quantiser(low, high, int(values.max()) + 1)
                steps = f"(value - {_number(states.low)}) / {_number(states.step)}"
                kind, body = "long", f"    return lrint({steps});"
            yield (
                f"static inline {kind} designer_{_identifier(name)}"
                f"(const float *parameters, int element) {{\n"
                f"    double value = parameters[{block} * DESIGNER_TUNED_ELEMENTS + element];\n"
                f"{body}\n}}"
            )


def _curve(places: np.ndarray, values: np.ndarray) -> str:
    slope = (values[-1] - values[0]) / (places[-1] - places[0])
    if np.allclose(values, values[0] + slope * (places - places[0]), 1e-9, 0):
        offset = values[0] - slope * places[0]
        more = f" + {_number(offset)}" if abs(offset) > 1e-9 * abs(values).max() else ""
        return f"    return {_number(slope)} * value{more};"
    first, step = _number(places[0]), _number(places[1] - places[0])
    return "\n".join(
        [
            _array("double", "table", values, " " * 4),
            f"    double place = (value - {first}) / {step};",
            f"    int low = (int)fmin(fmax(place, 0), {len(places) - 2});",
            "    const double *ends = designer_table + low;",
            "    return ends[0] + (place - low) * (ends[1] - ends[0]);",
        ]
    )
