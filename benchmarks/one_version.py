"""one_version.py GROUP times a group of cases with whichever unfolded_isac can be imported.

It prints the cases' quality. Then it reads a case's name from each line of its input, and prints
the milliseconds of that case's calls. All is JSON. A version skips the cases that it lacks.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import torch

import unfolded_isac as isac

UTILITIES = ("sinr", "rate")
LARGE: dict[str, Any] = {
    "num_microstrips": 32,
    "elements_per_microstrip": 128,
    "num_subcarriers": 64,
    "num_users": 8,
}


class Case(NamedTuple):
    """A call's time is divided by `parts`. `quality` is the objective and the share of QoS met."""

    name: str
    calls: Sequence[Callable[[], Any]]
    parts: int = 1
    quality: Sequence[float] = ()


def _problem(count: int, utility: str = "sinr", parts: Any = (), **system: Any) -> Any:
    parts = dict(parts)
    model = isac.NearField(pattern="dipole") if parts.pop("dipoles", False) else isac.NearField()
    channels = isac.make_channels(isac.System(**system), count=count, model=model)
    return isac.make_problem(channels, isac.Objective(utility=utility), **parts)


def _ms(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return 1e3 * (time.perf_counter() - start)


def _quality(problem: Any, model: Any) -> list[float]:
    scores = isac.score(problem, isac.solve(problem, model).design)
    return [scores.objective.mean().item(), scores.feasible.double().mean().item()]


def _each(batch: Any, model: Any) -> list[Callable[[], Any]]:
    return [partial(isac.solve, batch[row : row + 1], model) for row in range(len(batch))]


def latency() -> Iterator[Case]:
    antennas: dict[str, Any] = {
        "Default": {},
        "Varactor, loaded line": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()},
        "2 bits": {"hardware": isac.Varactor(bits=2)},
        "Coupled dipoles": {
            "hardware": isac.Varactor(),
            "feed": isac.CoupledFeed(),
            "dipoles": True,
        },
    }
    for (name, parts), utility in product(antennas.items(), UTILITIES):
        batch = _problem(100, utility, parts)
        model = isac.load_model("structured", batch)
        yield Case(f"{name}, {utility}", _each(batch, model), 1, _quality(batch, model))
    batch, model = _problem(100), isac.load_model("unfolded")
    yield Case("The paper's network", _each(batch, model), 1, _quality(batch, model))
    for utility in UTILITIES if hasattr(isac, "GaussNewton") else ():
        model = isac.load_model("gauss_newton", batch := _problem(100, utility))
        for name, each in (("", model), (", four starts", isac.MultiStart(model, 4))):
            yield Case(
                f"gauss_newton{name}, {utility}", _each(batch, each), 1, _quality(batch, each)
            )


def batches() -> Iterator[Case]:
    cases = {f"1,000 channels, {x}": _problem(1000, x) for x in UTILITIES}
    cases["32 × 128, M = 64, K = 8, sinr"] = _problem(1, **LARGE)
    for name, problem in cases.items():
        model = isac.load_model("structured", problem)
        calls = [partial(isac.solve, problem, model)] * 2
        yield Case(name, calls, len(problem), _quality(problem, model))


def larger() -> Iterator[Case]:
    surface = import_module("surface").surface  # `benchmarks` may be that of the other version.

    cases = {f"{count} users": _problem(400, num_users=count) for count in (3, 30)}
    for name, count in (("one subcarrier", 1), ("11 subcarriers", 11)):
        sizes = {"elements_per_microstrip": 10, "num_subcarriers": count}
        problem = surface(
            13, 2, 0.5, 50, "rate", isac.Diode(), num_users=1 if count == 1 else 3, **sizes
        )
        cases[f"128 coupled elements, {name}"] = problem
    for name, problem in cases.items():
        model = isac.load_model("structured", problem)
        calls = _each(problem[: 5 if "coupled" in name else 50], model)
        yield Case(name, calls, 1, _quality(problem, model))


def parts() -> Iterator[Case]:
    problem, plain = _problem(1), isac.Structured(1, 1, iterations=400)
    whole: Any = isac.load_model("structured")
    design, idle = isac.solve(problem, whole).design, isac.load_model("structured")
    whole.stops_early, idle.iterations = False, 0
    for users in (3, 30):
        yield Case(f"All layers, {users} users", _each(_problem(9, num_users=users), whole))
    yield Case("`start` and no layer", [partial(isac.solve, problem, idle, start=design)] * 200)
    follower = isac.load_model("structured")
    follower.iterations = 2
    yield Case(
        "`start` and two layers", [partial(isac.solve, problem, follower, start=design)] * 200
    )
    yield Case("A new problem", [lambda: isac.solve(_problem(1), whole)] * 20)
    yield Case("One layer", [partial(isac.solve, problem, plain)] * 20, plain.iterations)


def eager() -> Iterator[Case]:
    problem = _problem(1000)
    model = isac.load_model("structured", problem)
    yield Case("PyTorch", [partial(isac.solve, problem, model, "torch")], len(problem))


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))
    group = {x.__name__: x for x in (latency, batches, larger, parts, eager)}[sys.argv[1]]
    if group is not eager:
        torch.set_num_threads(1)
    found = {case.name: case for case in group()}
    print(json.dumps({name: case.quality for name, case in found.items()}), flush=True)
    for line in sys.stdin:
        case = found[json.loads(line)]
        for call in case.calls[: len(case.calls) // 5]:
            call()  # The other version has had the caches.
        print(json.dumps([_ms(call) / case.parts for call in case.calls]), flush=True)
