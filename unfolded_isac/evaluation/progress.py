"""Showing that a run is alive: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

LOG_SECONDS = 10.0


@contextmanager
def progress(total: int) -> Iterator[Callable[[str, int], None]]:
    """Gives a function to call before each piece of work, with its name and its designs."""
    shown: set[str] = set()
    last, done = time.monotonic(), 0
    with tqdm(total=total, unit="design", leave=False, disable=None) as bar:

        def begin(name: str, designs: int) -> None:
            nonlocal last, done
            bar.update(done - bar.n)
            bar.set_description(name)
            if bar.disable and (name not in shown or time.monotonic() - last > LOG_SECONDS):
                print(f"Running {name} ({done / total:.0%} done)", file=sys.stderr, flush=True)
                shown.add(name)
                last = time.monotonic()
            done += designs

        yield begin
