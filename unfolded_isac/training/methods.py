"""How each kind of model is improved."""

import copy
import math

from unfolded_isac.files.checkpoints import Model
from unfolded_isac.networks.variants import Classical
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.backward import BackPropagation
from unfolded_isac.training.grid import Grid
from unfolded_isac.training.trials import Trials
from unfolded_isac.training.updates import Training, Updates


def updates_for(model: Model, scenario: Scenario, training: Training, backend: str) -> Updates:
    if isinstance(model, Structured):
        return Trials(model, scenario, training, backend)
    if isinstance(model, Classical):
        return Grid(model, scenario, training, backend)
    return BackPropagation(model, scenario, training, backend)


def retrain(model: Model, scenario: Scenario, training: Training, backend: str) -> None:
    """Train on from the model's steps, without files, and keep those that validate best."""
    updates, best, state = updates_for(model, scenario, training, backend), -math.inf, {}
    for update in range(updates.count + 1):
        if update:
            updates.step(update - 1)
        is_due = update % updates.validate_every == 0
        if is_due and (objective := updates.validation(model, backend)[0].objective) > best:
            best, state = objective, copy.deepcopy(model.state_dict())
    model.load_state_dict(state or model.state_dict())
