"""The stage before the solver: pilots, and an estimator that is ready for them."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from unfolded_isac.channels.estimators.linear import LeastSquares, Lmmse
from unfolded_isac.channels.estimators.pursuit import Pursuit
from unfolded_isac.channels.near_field import stream_of
from unfolded_isac.channels.pilots import Estimator, Pilots
from unfolded_isac.common.building import find_class, kind_of, standard_kind
from unfolded_isac.common.errors import InputError, what
from unfolded_isac.config.models import build_model, is_estimator, placed
from unfolded_isac.config.names import model_file
from unfolded_isac.config.saved_models import Checkpoint, read_checkpoint
from unfolded_isac.networks.black_box import in_mode
from unfolded_isac.networks.provenance import warn_if_far
from unfolded_isac.problem.probing import as_estimated, estimate_of, probes_of, probing_of, sounded
from unfolded_isac.problem.problem import Problem, checked_problem

ESTIMATORS: dict[str, type[Estimator]] = {
    "least_squares": LeastSquares,
    "lmmse": Lmmse,
    "pursuit": Pursuit,
}


def checkpoint_in(pilots: Pilots) -> Path | None:
    """The estimator's file, if it has one."""
    name = pilots.estimator
    if not isinstance(name, str | Path) or name in ESTIMATORS:
        return None
    if (path := model_file(name).path) and not path.exists():
        raise InputError(
            f"pilots.estimator must be one of {', '.join(ESTIMATORS)}, module.Class or a "
            f"checkpoint. There is no file {name}."
        )
    return path


def estimator_for(pilots: Pilots, problem: Problem) -> Estimator:
    found = pilots.estimator
    if path := checkpoint_in(pilots):
        checkpoint = read_checkpoint(path)
        _check_trained_for(checkpoint, pilots, problem)
        found = checkpoint.model(problem, "pilots.estimator")
        found.trained_for = {x: y for x, y in checkpoint.scenario.items() if x != "objective"}
    elif isinstance(found, str):
        kind = find_class(found, ESTIMATORS, Estimator, "pilots.estimator")
        named = {"kind": found}
        found = kind() if found in ESTIMATORS else build_model(named, problem.hardware, problem)
    if not isinstance(found, Estimator):
        raise InputError(f"pilots.estimator must be an Estimator, and not {what(found)}.")
    warn_if_far(found, problem)
    placed(found, problem.frequencies)
    return found


def _check_trained_for(checkpoint: Checkpoint, pilots: Pilots, problem: Problem) -> None:
    name = f"pilots.estimator: {checkpoint.path}"
    if not is_estimator(checkpoint.kind):
        raise InputError(f"{name} holds a {checkpoint.kind} model, and not an estimator.")
    if (slots := checkpoint.config["model"].get("slots", pilots.slots)) != pilots.slots:
        raise InputError(f"{name} was trained for pilots.slots={slots}.")
    trained = checkpoint.config.get("hardware", {}).get("kind")
    if trained not in (None, kind_of(problem.hardware), standard_kind(problem.hardware)):
        raise InputError(
            f"{name} was trained for hardware={trained}. To evaluate it in its own scenario, name "
            "it as checkpoint."
        )


class Estimation:
    """It serves every problem that differs from the sample only in its channels."""

    @torch.no_grad()
    def __init__(
        self, sample: Problem, pilots: Pilots, training: Iterable[Problem] | None, seed: int
    ) -> None:
        self.estimator, self.seed = estimator_for(pilots, sample), seed
        self.probing = probing_of(sample, pilots, self.estimator, seed)
        if self.estimator.needs_training:
            if training is None:
                raise InputError(f"{type(self.estimator).__name__} needs a problem as training.")
            self.estimator.fit(probes_of(self.probing), _users_of(training))

    @torch.no_grad()
    def __call__(self, problem: Problem, split: str, rows: Iterable[int]) -> Problem:
        sounding = sounded(problem, self.probing, (stream_of(self.seed, split, x, 2) for x in rows))
        with in_mode(self.estimator, is_training=False):
            estimate = estimate_of(self.estimator, sounding)
        if not all(x is None or x.isfinite().all() for x in estimate):
            raise InputError(f"{type(self.estimator).__name__} returned NaN or infinity.")
        return as_estimated(problem, self.probing, sounding, estimate)


def _users_of(problems: Iterable[Problem]) -> Iterator[Tensor]:
    for problem in problems:
        yield problem.gains[:, :, problem.users]


def with_pilots(
    problem: Problem, pilots: Pilots, training: Problem | None = None, *, seed: int = 0
) -> Problem:
    """Replace the users' channels by their estimate from pilots.

    Args:
        problem: The problem with the true channels.
        pilots: The number of slots, their power and the estimator.
        training: A problem with the channels from which `lmmse` learns.
        seed: It fixes the probes and the noise.

    Returns:
        The problem as a solver sees it. `score` and `evaluate` still use the true channels.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=2))
        >>> known = isac.with_pilots(problem, isac.Pilots(slots=4, estimator="least_squares"))
        >>> torch.equal(known.gains, problem.gains)
        False
    """
    learned = None if training is None else [checked_problem(training, "training")]
    stage = Estimation(checked_problem(problem)[:1], pilots, learned, seed)
    return stage(problem, "test", range(len(problem)))
