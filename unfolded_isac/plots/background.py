"""Drawing on a second core. Matplotlib cannot draw in two threads, so it takes a process."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def in_background(draw: Callable[[], None]) -> Iterator[None]:
    """Run `draw` while the block runs. Where that fails, it runs afterwards, with its error."""
    child = None
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About PyTorch's threads, which the child never uses.
            child = os.fork()
    if child == 0:
        try:
            draw()
            os._exit(0)
        finally:
            os._exit(1)
    try:
        yield
    finally:
        has_failed = child is None or os.waitpid(child, 0)[1]
    if has_failed:
        draw()
