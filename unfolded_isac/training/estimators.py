"""Training an estimator, and its probes, on the true channels."""

import math
from collections.abc import Iterable
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.estimators.linear import LeastSquares
from unfolded_isac.channels.estimators.pursuit import Pursuit
from unfolded_isac.channels.pilots import Estimate, Estimator, Pilots
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import SMALL, TINY, abs2
from unfolded_isac.config.saved_models import load_model
from unfolded_isac.networks.black_box import in_mode
from unfolded_isac.problem.probing import as_estimated, estimate_of, probing_of, sounded
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver
from unfolded_isac.training.data import Data
from unfolded_isac.training.updates import Training, Updates
from unfolded_isac.training.validation import Figures, Validation


class EstimatorUpdates(Updates):
    """The loss is each user's squared error over its gain, in decibels.

    The validation objective is that of `structured`, designed on the estimate and scored on the
    truth. The best weights are those with the least loss.
    """

    network: Estimator
    is_back_propagated = True

    def __init__(
        self, network: Estimator, data: Data, training: Training, backend: str, pilots: Pilots
    ) -> None:
        for name in ("loss", "feedback", "power_db", "power_dbm"):
            if getattr(training, name) != getattr(Training, name):
                raise InputError(f"training.{name} does not apply to an estimator.")
        if pilots.estimator != Pilots.estimator:
            raise InputError("pilots.estimator does not apply while an estimator is trained.")
        if network.needs_training:
            raise InputError(f"{type(network).__name__} has the method fit, and is not trained.")
        self.pilots = pilots
        super().__init__(network, data, training, backend)

    def solver(self) -> Solver:
        return load_model("structured", self.data.validation[0])

    def _estimated(
        self, estimator: Estimator, problem: Problem, streams: Iterable[np.random.Generator]
    ) -> tuple[Problem, Estimate]:
        probing = probing_of(problem, self.pilots, estimator, self.data.seed)
        estimate = estimate_of(estimator, sounding := sounded(problem, probing, streams))
        return as_estimated(problem, probing, sounding, estimate), estimate

    def gradient(self, stream: np.random.Generator) -> Figures:
        problem = self.data.problem(stream, self.batch(stream, self.data.rows))
        with in_mode(self.network, is_training=True), torch.enable_grad():
            _, estimate = self._estimated(self.network, problem, repeat(stream, len(problem)))
            error, gain = _errors(problem, estimate)
            total = loss = _decibels(error / gain).mean()
            if estimate.error is not None:  # It should be the mean of the error that occurs.
                ratio = error.detach() / (estimate.error.mean(1) + TINY)
                total = loss + (ratio - (ratio + TINY).log()).mean()
            if not total.requires_grad:
                raise InputError(f"the estimate of {self.name} depends on none of its parameters.")
            total.backward()
        return {"loss": loss.item(), "estimate_nmse_db": _nmse_db(error, gain)}

    @torch.no_grad()
    def _judged(self, estimator: Estimator) -> Figures:
        stream, known, errors = np.random.default_rng(0), [], []
        with in_mode(estimator, is_training=False):
            for problem in self.data.validation:
                found, estimate = self._estimated(estimator, problem, repeat(stream, len(problem)))
                known.append(found)
                errors.append(_errors(problem, estimate))
        error, gain = map(torch.cat, zip(*errors, strict=True))
        figures = {"loss": _decibels(error / gain).mean().item()}
        if not math.isfinite(figures["loss"]):
            return figures
        designed = Validation(known)(self.model, self.backend)[0]
        return {**designed, **figures, "estimate_nmse_db": _nmse_db(error, gain)}

    def validate(self) -> tuple[Figures, list[float]]:
        return self._judged(self.network), []

    def merit(self, figures: Figures) -> float:
        return -figures["loss"]

    def baselines(self) -> dict[str, Figures]:
        has_positions = self.data.validation[0].feed.elements_are_weights
        name, baseline = (
            ("pursuit", Pursuit()) if has_positions else ("least_squares", LeastSquares())
        )
        truth = self.validation(self.model, self.backend)[0]
        return {name: self._judged(baseline), "true_channel": truth}


def _errors(problem: Problem, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """The mean squared error and the mean gain of each user."""
    truth = problem.gains[:, :, problem.users]
    return abs2(estimate.channels - truth).mean((1, 3)), abs2(truth).mean((1, 3)) + SMALL


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * (ratio + 1e-9).log10()


def _nmse_db(error: Tensor, gain: Tensor) -> float:
    return _decibels((error.sum(1) / gain.sum(1)).mean()).item()
