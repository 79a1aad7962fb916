"""one_version.py NAME prints, as JSON, one group of figures for the importable unfolded_isac.

It uses only what the releases have, so that they can run it too. All times are in milliseconds.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

import unfolded_isac as isac

UTILITIES = ("sinr", "rate")
LARGE: dict[str, Any] = {
    "num_microstrips": 32,
    "elements_per_microstrip": 128,
    "num_subcarriers": 64,
}


def _problem(count: int, utility: str = "sinr", parts: Any = (), **system: Any) -> Any:
    channels = isac.make_channels(isac.System(**system), count=count)
    return isac.make_problem(channels, isac.Objective(utility=utility), **dict(parts))


def _ms(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return 1e3 * (time.perf_counter() - start)


def _median_ms(action: Callable[[], Any], repeats: int) -> float:
    action()
    return float(np.median([_ms(action) for _ in range(repeats)]))


def _quality(problem: Any, model: Any) -> list[float]:
    scores = isac.score(problem, isac.solve(problem, model).design)
    return [scores.objective.mean().item(), 100 * scores.feasible.double().mean().item()]


def _each_ms(batch: Any, model: Any, repeats: int) -> list[float]:
    """Each channel is solved alone, and counts with its median, which leaves out interruptions."""
    calls = [partial(isac.solve, batch[row : row + 1], model) for row in range(len(batch))]
    calls[0]()
    return list(np.median([[_ms(call) for call in calls] for _ in range(repeats)], 0))


def latency() -> dict[str, list[float]]:
    """The objective, the share of QoS met, and the median, mean and 99th percentile of the time."""
    antennas = {
        "Default": {},
        "Varactor, loaded line": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()},
        "2 bits": {"hardware": isac.Varactor(bits=2)},
    }
    if hasattr(isac, "CoupledFeed"):
        antennas["Varactor, coupled"] = {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()}
    found = {}
    for (name, parts), utility in product(antennas.items(), UTILITIES):
        batch = _problem(100, utility, parts)
        model = isac.load_model("structured", batch)
        quality, times = _quality(batch, model), _each_ms(batch, model, 5)
        summary = [np.median(times), np.mean(times), np.percentile(times, 99)]
        found[f"{name}, {utility}"] = [*quality, *map(float, summary)]
    return found


def batches() -> dict[str, list[float]]:
    """The objective, the share of QoS met, and the time for each design."""
    cases = {f"1,000 channels, {x}": _problem(1000, x) for x in UTILITIES}
    cases["32 × 128, M = 64, K = 8, sinr"] = _problem(1, num_users=8, **LARGE)
    found = {}
    for name, problem in cases.items():
        model = isac.load_model("structured", problem)
        whole = _median_ms(partial(isac.solve, problem, model), 5)
        found[name] = [*_quality(problem, model), whole / len(problem)]
    return found


def parts() -> dict[str, list[float]]:
    problem = _problem(1)
    model: Any = isac.load_model("structured")
    design, model.stops_early = isac.solve(problem, model).design, False
    found = {
        f"All layers, {x} users": float(np.median(_each_ms(_problem(9, num_users=x), model, 5)))
        for x in (3, 30)
    }
    model.iterations, plain = 0, isac.Structured(1, 1, iterations=400)
    found["A call with `start` and no layer"] = _median_ms(
        partial(isac.solve, problem, model, start=design), 3000
    )
    found["One layer"] = _median_ms(partial(isac.solve, problem, plain), 200) / plain.iterations
    return {name: [value] for name, value in found.items()}


def eager() -> dict[str, list[float]]:
    """The time for each design in PyTorch, on all cores."""
    problem = _problem(1000)
    action = partial(isac.solve, problem, isac.load_model("structured", problem), "torch")
    return {"sinr": [min(_ms(action) for _ in range(2)) / len(problem)]}


if __name__ == "__main__":
    measure = {x.__name__: x for x in (latency, batches, parts, eager)}[sys.argv[1]]
    if measure is not eager:
        torch.set_num_threads(1)
    print(json.dumps(measure()))
