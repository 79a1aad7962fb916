"""Train one model."""

from pathlib import Path
from typing import Any

from torch import nn

from unfolded_isac.common.building import arguments_of, build, convert, find_class, plain
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import seeded
from unfolded_isac.config.models import MODELS, build_model, is_estimator, model_section
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.training.folder import RunFolder
from unfolded_isac.training.loop import Trainer
from unfolded_isac.training.methods import updates_for
from unfolded_isac.training.updates import Training

USUAL_SLOTS = 4


def run(settings: dict[str, Any], folder: Path) -> float:
    model = convert(settings["model"], dict[str, Any], "model")
    if is_estimator(model.get("kind")):
        settings, model = _with_slots(settings, model)
    scenario = Scenario.from_config(settings)
    training = build(Training, settings["training"], "training")
    overwrite = convert(settings["overwrite"], bool, "overwrite")
    sample = scenario.problem(scenario.channels("train", scenario.rows("train")[:1]))
    with seeded(scenario.device, training.seed_or(scenario.seed)):
        network = build_model(model, scenario.hardware, sample)
    updates = updates_for(network, scenario, training, settings["backend"])
    if model["kind"] not in MODELS:  # The user may change a default in the class later.
        model = {**model_section(network, {}), "kind": model["kind"]}
    config = plain({**scenario.config(), "model": model})
    print(scenario.account, end="")
    if scenario.supply.file:
        sizes = map(len, (updates.data.rows, scenario.rows("validation"), scenario.rows("test")))
        print("Training on {}, validating on {}, holding out {}.".format(*sizes))
    print(f"Run folder: {folder}", flush=True)
    files = RunFolder.of(folder, config, updates, scenario.fingerprint(), overwrite)
    best = Trainer(updates, files).run()
    print(f"Best validation objective {best:.2f}, in {folder / 'best.pt'}")
    print(f"Curves: tensorboard --logdir {folder}")
    return best


def _with_slots(settings: dict[str, Any], model: dict[str, Any]) -> tuple[Any, Any]:
    """An estimator needs pilots. A constructor that has the argument `slots` is given theirs."""
    pilots = dict(convert(settings["pilots"], dict[str, Any], "pilots"))
    if "slots" in model:
        raise InputError("model.slots is not a setting. Did you mean pilots.slots?")
    if pilots.get("slots") is None:
        pilots["slots"] = USUAL_SLOTS
        print(f"Training for pilots.slots={USUAL_SLOTS}.")
    if "slots" in arguments_of(find_class(model["kind"], MODELS, nn.Module, "model.kind")):
        model = {**model, "slots": pilots["slots"]}
    return {**settings, "pilots": pilots}, model
