"""TensorBoard's file of events.

PyTorch's `SummaryWriter` writes on a thread of its own, where a full disk prints a traceback and
can block the run. This one writes at once, so the error reaches the caller.
"""

import os
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from unfolded_isac.io.atomic import writing


class EventFile:
    """An interrupted run logged past its last checkpoint. From `first_step`, that is hidden."""

    def __init__(self, folder: Path, first_step: int) -> None:
        owner = f"{socket.gethostname()}.{os.getpid()}.{time.time_ns()}"
        self.path = folder / f"events.out.tfevents.{int(time.time())}.{owner}"
        self._records = RecordWriter(self.path.open("wb"))
        self._write(file_version="brain.Event:2", step=first_step)
        self.forget_from(first_step)

    def forget_from(self, step: int) -> None:
        """TensorBoard hides what was logged for this step and for later ones."""
        self._write(session_log=SessionLog(status=SessionLog.START), step=step)

    def add(self, summary: Any, step: int = 0) -> None:
        self._write(summary=summary, step=step)

    def add_scalars(self, values: Mapping[str, float], step: int) -> None:
        """As one event, which takes far less time than one for each."""
        entries = [Summary.Value(tag=tag, simple_value=float(x)) for tag, x in values.items()]
        self.add(Summary(value=entries), step)

    def _write(self, **fields: Any) -> None:
        with writing(self.path):
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            self._records.flush()

    def close(self) -> None:
        with writing(self.path):
            self._records.close()
