"""one_version.py GROUP times a group of cases with whichever unfolded_isac can be imported.

It prints the cases' quality. Then it reads a case's name from each line of its input, and prints
the milliseconds of that case's calls. All is JSON. A version skips the cases that it lacks.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from itertools import product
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
    objective = isac.Objective(utility=utility, terms=parts.pop("terms", ()))
    return isac.make_problem(channels, objective, **parts)


def _ms(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return 1e3 * (time.perf_counter() - start)


def _quality(problem: Any, model: Any) -> list[float]:
    return _scored(problem, isac.solve(problem, model))


def _scored(problem: Any, solution: Any) -> list[float]:
    scores = isac.score(problem, solution.design)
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


def surfaces() -> Iterator[Case]:
    surface = import_module("surface").surface  # `benchmarks` may be that of the other version.

    cases = {}
    for name, count in (("one subcarrier", 1), ("11 subcarriers", 11)):
        sizes = {"elements_per_microstrip": 10, "num_subcarriers": count}
        problem = surface(
            13, 2, 0.5, 50, "rate", isac.Diode(), num_users=1 if count == 1 else 3, **sizes
        )
        cases[f"128 coupled elements, {name}"] = problem
    for name, problem in cases.items():
        model = isac.load_model("structured", problem)
        calls = _each(problem[:5], model)
        yield Case(name, calls, 1, _quality(problem, model))


def many_users() -> Iterator[Case]:
    for count, utility in ((3, "sinr"), (12, "sinr"), (30, "sinr"), (30, "rate")):
        problem = _problem(400, utility, num_users=count)
        model = isac.load_model("structured", problem)
        calls = _each(problem[:50], model)
        yield Case(f"{count} users, {utility}", calls, 1, _quality(problem, model))


def _both_ways(name: str, problem: Any, model: Any, count: int) -> Iterator[Case]:
    """In PyTorch, and after `prepare`. That is PyTorch too, if a version cannot compile it."""
    ways: dict[str, Any] = {
        "PyTorch": partial(isac.solve, solver=model, backend="torch"),
        "prepared": isac.prepare(model, problem),
    }
    for way, solve in ways.items():
        calls = [partial(solve, problem[row : row + 1]) for row in range(count)]
        yield Case(f"{name}, {way}", calls, 1, _scored(problem, solve(problem)))


def own_terms() -> Iterator[Case]:
    terms = import_module("my_antenna").QuietSpot(), import_module("own_parts").EvenEcho()
    for term, utility in zip(terms, UTILITIES, strict=True):
        problem = _problem(100, utility, {"terms": [term]})
        name = f"{type(term).__name__}, {utility}"
        yield from _both_ways(name, problem, isac.load_model("structured", problem), 2)


def own_networks() -> Iterator[Case]:
    """Their weights are the first ones."""
    own, momentum = import_module("own_parts"), import_module("my_networks").Momentum()
    torch.manual_seed(0)
    networks = {
        "Momentum": momentum,
        "GRU": own.Recurrent(),
        "LSTM": own.Recurrent(cell="LSTMCell"),
        "Attention": own.Attentive(),
    }
    for name, network in networks.items():
        yield from _both_ways(name, _problem(100), network, 20)
    problem = _problem(100, parts={"terms": [import_module("my_antenna").QuietSpot()]})
    yield from _both_ways("Momentum with a term", problem, momentum, 20)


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
    groups = (latency, batches, many_users, surfaces, own_terms, own_networks, parts, eager)
    group = {x.__name__: x for x in groups}[sys.argv[1]]
    warnings.simplefilter("ignore")
    if group is not eager:
        torch.set_num_threads(1)
    found = {case.name: case for case in group()}
    print(json.dumps({name: case.quality for name, case in found.items()}), flush=True)
    for line in sys.stdin:
        case = found[json.loads(line)]
        for call in case.calls[: len(case.calls) // 5]:
            call()  # The other version has had the caches.
        print(json.dumps([_ms(call) / case.parts for call in case.calls]), flush=True)
