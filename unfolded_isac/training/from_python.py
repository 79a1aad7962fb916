"""Training from a script or a notebook, on problems that the user has made."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor, nn

from unfolded_isac.channels.pilots import Estimator, Pilots
from unfolded_isac.common.building import build
from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.config.models import placed, why_not_rebuilt
from unfolded_isac.config.saved_models import config_of
from unfolded_isac.io.atomic import output_folder, refuse_to_overwrite
from unfolded_isac.networks.black_box import as_solver
from unfolded_isac.networks.provenance import sections_of, with_powers
from unfolded_isac.problem.problem import Problem, checked_problem, collate
from unfolded_isac.solvers.base import Solution
from unfolded_isac.training.data import Given
from unfolded_isac.training.estimators import EstimatorUpdates
from unfolded_isac.training.folder import RunFolder
from unfolded_isac.training.loop import Trainer
from unfolded_isac.training.methods import method_for
from unfolded_isac.training.updates import Training, Updates

Network = TypeVar("Network", bound=nn.Module)


def train(
    network: Network,
    problem: Problem | Sequence[Problem],
    validation: Problem | Sequence[Problem] | None = None,
    *,
    updates: int = Training.updates,
    loss: str | Callable[[Solution], Tensor] = "last",
    output_dir: str | Path | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    pilots: Pilots | None = None,
    **settings: Any,
) -> Network:
    """Train a network in place, without labels. By default it maximises the objective.

    Args:
        network: An `Unrolled`, an `Estimator`, or any module that returns a `Design`.
        problem: The training channels. A list of problems counts as one, if they differ only in
            their channels.
        validation: The channels that choose the best weights. By default they are the first 256
            training channels.
        updates: The number of steps of Adam.
        loss: `last`, `all_layers`, or a function of the `Solution`. That returns one number, or
            one for each realisation.
        output_dir: A folder for checkpoints and TensorBoard's curves. An interrupted run there
            resumes.
        overwrite: Whether a finished run in that folder may be replaced.
        backend: `auto`, `torch` or `compiled`. Here `auto` compiles your own `Unrolled` too.
        pilots: The pilots that an `Estimator` will hear. No other network takes them.
        **settings: `batch_size`, `learning_rate`, `feedback`, `validate_every`, `seed`, and
            `power_db` or `power_dbm`, as under `training` in docs/settings.md.

    Returns:
        The network with its best weights, in its mode for evaluation.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=32, split="train"))
        >>> before = isac.solve(problem, isac.Unfolded(2), "torch").history[:, -1].mean()
        >>> network = isac.train(isac.Unfolded(2), problem, updates=5, backend="torch")
        >>> bool(isac.solve(problem, network, "torch").history[:, -1].mean() > before)
        True
    """
    problem = _joined(problem, "problem")
    validation = None if validation is None else _joined(validation, "validation")
    training = build(Training, {"updates": updates, "loss": loss, **settings}, "training")
    if training.scenarios == "varied":
        raise InputError("training.scenarios=varied needs train.py, which draws its own problems.")
    if isinstance(network, Estimator) != (pilots is not None):
        raise InputError(
            "an estimator needs pilots. For any other network, call with_pilots first."
        )
    placed(network if pilots else as_solver(network), problem.frequencies)
    vars(network).pop("trained_for", None)
    given = (network, Given(problem, validation), training, backend)
    method = EstimatorUpdates(*given, pilots) if pilots else method_for(network)(*given)  # type: ignore[arg-type]
    folder = None if output_dir is None else _folder(str(output_dir), method, problem, overwrite)
    Trainer(method, folder).run()
    if not method.prefers_varied:
        vars(network)["trained_for"] = with_powers(sections_of(problem), vars(training))
    return network.eval()


def _joined(given: Problem | Sequence[Problem], name: str) -> Problem:
    if not isinstance(given, list | tuple):
        return checked_problem(given, name)
    if not given:
        raise InputError(f"{name} is an empty list.")
    with naming(f"{name} is a list, which must be of one scenario"):
        return collate([checked_problem(x, "each entry") for x in given])


def _folder(output_dir: str, method: Updates, problem: Problem, overwrite: bool) -> RunFolder:
    config = config_of(method.network, {}, sections_of(problem))
    if cause := why_not_rebuilt(method.network, config["model"]):
        warnings.warn(
            f"load_model cannot build {method.name} from best.pt: {cause} Afterwards, call "
            "save_model with its arguments.",
            stacklevel=3,
        )
    channels = hashlib.sha256(problem.gains.numpy(force=True).tobytes()).hexdigest()
    folder = RunFolder.of(output_folder(output_dir, "train"), config, method, channels, overwrite)
    # A notebook's classes may have been edited, so a finished run cannot stand for a new one.
    if (last := folder.last()) and last.progress["update"] == method.count:
        refuse_to_overwrite([last.path])
    return folder
