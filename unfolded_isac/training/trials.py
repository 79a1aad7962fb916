"""A gradient from trials, for layers that back-propagation cannot follow.

The structured layers jump, race and keep their best design, and none of that has a derivative.
So the steps are moved both ways in random directions, and the two objectives are compared.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from unfolded_isac.backend import solve
from unfolded_isac.common.operations import TINY
from unfolded_isac.problem.problem import Problem, has_truth
from unfolded_isac.solvers.search import merit
from unfolded_isac.structured.schedule import races_of
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.updates import Updates
from unfolded_isac.training.validation import Figures, figures_of, measured, scale_of, scored

TRIALS = 32
"""The problems in an update. Each has `batch_size` realisations."""
KNOTS = 5
"""A direction is a straight line between this many random values, spread over a race's layers."""
SPREAD = 0.25
"""The size of a direction, in the logarithm of the steps."""
CAP = 6.0
"""No realisation's difference counts more than this many times the mean size of all."""
_POOL_ENTRIES = 2**23


class Trials(Updates):
    model: Structured
    prefers_varied = True

    def gradient(self, stream: np.random.Generator) -> Figures:
        """From one direction for each problem. The figures are those of each one's last trial.

        The first race is judged by its own end too, since most channels stop there.
        """
        model, centre = self.model, self.model.log_steps.detach()
        sizes = (model.num_layers, model.num_starts, model.iterations)
        # If it could stop early, it would learn to look unsettled, and get the second race.
        trial = Structured(*sizes, stops_early=False, finishing_layers=model.finishing_layers)
        trial.polishing_steps = 0
        races = [race.layers for race in races_of(model.num_layers)]
        ramps = block_diag(*(_ramps(len(layers)) for layers in races))
        first_end = min(races[0].stop, model.iterations)
        gradient, found = torch.zeros_like(centre), []
        batches = [self.batch(stream, range(len(whole))) for whole, _ in self._pool]
        for (whole, ceilings), rows in zip(self._pool, batches, strict=True):
            problem, ceiling = whole[rows], ceilings[rows]
            knots = stream.normal(size=(ramps.shape[1], centre.shape[1]))
            direction = centre.new_tensor(ramps @ knots)
            worth, seed = [], stream.integers(2**62) if has_truth(problem) else 0
            for sign in (1, -1):
                trial.log_steps.data = centre + sign * SPREAD * direction
                solution = solve(problem, trial, self.backend)
                drawn = scored(solution, np.random.default_rng(seed))  # The same draws for both.
                final = torch.stack([merit(point) for point in drawn]).mean(0)
                first = final if has_truth(problem) else solution.history[:, first_end]
                worth.append(torch.stack([first + final, final])[-len(races) :])
            differences = (worth[0] - worth[1]) / scale_of(ceiling, final)
            for layers, difference in zip(races, differences, strict=True):
                gradient[layers] -= _derivative(difference) * direction[layers]
            found += [measured(x, ceiling if self.data.is_relative else None) for x in drawn]
        model.log_steps.grad = gradient / (2 * SPREAD * len(batches))
        return figures_of(found)

    @cached_property
    def _pool(self) -> list[tuple[Problem, Tensor]]:
        """Problems and their ceilings. They stay for the whole run, since each must be compiled."""
        stream = np.random.default_rng([self.seed, 5])
        most = _POOL_ENTRIES // TRIALS // self.data.channel_entries
        size = min(max(self.training.batch_size, most), len(self.data.rows))
        rows = (stream.choice(self.data.rows, size, False).tolist() for _ in range(TRIALS))
        problems = (self.data.problem(stream, x, number) for number, x in enumerate(rows))
        return [(problem, problem.ceiling) for problem in problems]


def _derivative(differences: Tensor) -> float:
    """It counts with the root of its size, or the noise of the hardest problems would drown all."""
    size = differences.abs().mean() + TINY
    return ((differences / size).clamp(-CAP, CAP).mean() * size.clamp_max(1).sqrt()).item()


def _ramps(depth: int) -> np.ndarray:
    return np.maximum(1 - abs(np.linspace(0, KNOTS - 1, depth)[:, None] - np.arange(KNOTS)), 0)
