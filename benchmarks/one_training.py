"""one_training.py SETTINGS runs the train.py of the working folder, a few updates at a time.

For each line of its input, it prints the milliseconds of the next updates, as JSON. They include
the batch's channels and the log. It needs nothing of the package but that script.
"""

import json
import runpy
import sys
import time
from itertools import pairwise
from typing import Any

from torch.optim.optimizer import register_optimizer_step_post_hook

TURN = 8
"""Updates. The first one of a turn does not count: the other versions have had the caches."""
answers, ends = sys.stdout, list[float]()


def _after_update(optimiser: Any, *_: Any) -> None:
    if optimiser.defaults["maximize"]:  # In some versions, `structured` has an Adam of its own.
        return
    ends.append(1e3 * time.perf_counter())
    if len(ends) == TURN:
        print(json.dumps([y - x for x, y in pairwise(ends)]), file=answers, flush=True)
        ends.clear()
        sys.stdin.readline()


if __name__ == "__main__":
    register_optimizer_step_post_hook(_after_update)
    endless = ["training.updates=10000", "training.validate_every=10000"]
    sys.stdout, sys.argv = sys.stderr, ["train.py", *endless, *sys.argv[1:]]
    runpy.run_path("train.py", run_name="__main__")
