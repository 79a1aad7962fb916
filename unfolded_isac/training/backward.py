"""A gradient by back-propagation through the layers."""

from collections.abc import Iterator

import numpy as np
import torch

from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.ceiling import ceiling_of
from unfolded_isac.problem.problem import Problem
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.errors import InputError
from unfolded_isac.solvers.threads import threads
from unfolded_isac.training.updates import Training, Updates
from unfolded_isac.training.validation import Scored, scale_of, scored

MAX_GRAPH_ENTRIES = 2**28
"""Of layers × channel entries, for one realisation. Each costs about 40 bytes of stored graph."""
_GRAPH_ENTRIES = 2**24
"""A batch with more than this is back-propagated in parts."""
_PARALLEL_ENTRIES = 2**17
"""On a smaller batch, PyTorch's threads lose more time than they save."""


class BackPropagation(Updates):
    uses_feedback = True

    def __init__(
        self, model: Unrolled, scenario: Scenario, training: Training, backend: str
    ) -> None:
        self.graph = max(model.iterations, 1) * scenario.system.channel_entries
        if self.graph > MAX_GRAPH_ENTRIES:
            raise InputError(
                f"model.num_layers × channel entries is {self.graph:,}, past the limit of "
                f"{MAX_GRAPH_ENTRIES:,}: lower model.num_layers."
            )
        super().__init__(model, scenario, training, backend)
        model.feedback = training.feedback

    def gradient(self, stream: np.random.Generator) -> list[Scored]:
        entries = self.training.batch_size * self.scenario.system.channel_entries
        with threads(1 if entries < _PARALLEL_ENTRIES else torch.get_num_threads()):
            return list(self._in_parts(self.problem(stream, self.batch(stream, self.rows)), stream))

    def _in_parts(self, batch: Problem, stream: np.random.Generator) -> Iterator[Scored]:
        size = max(1, _GRAPH_ENTRIES // self.graph)
        ceiling = ceiling_of(batch) if self.is_varied else None
        for first in range(0, len(batch), size):
            points = scored(self.model(batch[first : first + size]), stream)
            objective = torch.stack([point.objective for point in points]).mean(0)
            if objective.requires_grad:
                scale = 1 if ceiling is None else scale_of(ceiling, objective)
                (-objective.sum() / len(batch) / scale).backward()
            yield from ((x.with_design(x.design.mapped(torch.detach)), ceiling) for x in points)
