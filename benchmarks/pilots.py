"""python -m benchmarks.pilots FOLDER: what each estimator keeps of the sum rate, and its time."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import unfolded_isac as isac
from benchmarks.report import table, trained
from benchmarks.speed import warm_seconds
from unfolded_isac.config.estimation import Estimation

ANTENNA = ["hardware=varactor", "feed=loaded", "system.power_db=20", "objective.utility=rate"]
MODELS = {"near_field": isac.NearField(), "multipath": isac.Multipath()}
CASES = (("near_field", 1), ("near_field", 4), ("multipath", 4))
CHANNELS = 200


def _problem(
    channels: str, utility: str = "rate", split: str = "test", count: int = CHANNELS, **parts: Any
) -> isac.Problem:
    found = isac.make_channels(
        isac.System(power_db=20), count=count, split=split, model=MODELS[channels]
    )
    parts |= {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
    return isac.make_problem(found, isac.Objective(utility=utility), **parts)


def _figures(problem: isac.Problem) -> dict[str, Any]:
    return isac.evaluate({"": isac.load_model("structured", problem)}, problem)[""]


def estimators(folder: Path) -> str:
    rows = []
    for channels, slots in CASES:
        run, truth = folder / f"{channels}-{slots}", _problem(channels)
        seconds = trained(
            run, "model=estimator", f"channels={channels}", f"pilots.slots={slots}", *ANTENNA
        )
        best, training = _figures(truth), _problem(channels, split="train", count=1024)
        for name in ("least_squares", "lmmse", "pursuit", "unfolded"):
            pilots = isac.Pilots(slots, estimator=run if name == "unfolded" else name)
            stage = Estimation(truth[:1], pilots, [training], 0)
            estimate = partial(stage, truth, "test", range(CHANNELS))
            times = np.median(warm_seconds(estimate, 0)) / CHANNELS / best["seconds_per_design"]
            found, cells = _figures(estimate()), []
            for aware in (True, False):
                paper = _problem(channels, "sinr", errors=isac.Errors(aware=aware))
                cells.append(
                    f"{_figures(stage(paper, 'test', range(CHANNELS)))['feasible_share']:.1%}"
                )
            rows.append(
                [
                    channels,
                    slots,
                    name + (f" ({seconds:.0f} s)" if name == "unfolded" else ""),
                    f"{found['estimate_nmse_db']:.1f}",
                    f"{found['sum_rate'] / best['sum_rate']:.1%}",
                    *cells,
                    f"{times:.1f}",
                ]
            )
    headers = ["Channels", "Slots", "Estimator", "NMSE, dB", "Sum rate kept"]
    headers += ["QoS met, aware", "Unaware", "Time / design"]
    return table(f"Designs from pilots, on {CHANNELS} test channels", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(estimators(Path(sys.argv[1])))
