"""How each kind of model is improved."""

from dataclasses import replace

from torch import nn

from unfolded_isac.channels.pilots import Estimator, Pilots
from unfolded_isac.common.errors import InputError
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.config.variation import can_vary
from unfolded_isac.networks.variants import Classical
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.backward import BackPropagation
from unfolded_isac.training.data import Drawn
from unfolded_isac.training.estimators import EstimatorUpdates
from unfolded_isac.training.grid import GridSearch
from unfolded_isac.training.trials import Trials
from unfolded_isac.training.updates import Training, Updates


def method_for(network: nn.Module) -> type[Updates]:
    if isinstance(network, Structured):
        return Trials
    return GridSearch if isinstance(network, Classical) else BackPropagation


def updates_for(
    network: nn.Module, scenario: Scenario, training: Training, backend: str
) -> Updates:
    if isinstance(network, Estimator):
        if training.scenarios == "varied":
            raise InputError("training.scenarios=varied does not apply to an estimator.")
        truth = Drawn(replace(scenario, pilots=Pilots()))
        return EstimatorUpdates(network, truth, training, backend, scenario.pilots)
    method = method_for(network)
    may_vary = can_vary(scenario) and not (training.power_db or training.power_dbm)
    usual = "varied" if method.prefers_varied and may_vary else "fixed"
    data = Drawn(scenario, is_varied=(training.scenarios or usual) == "varied")
    return method(network, data, training, backend)
