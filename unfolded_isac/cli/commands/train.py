"""Train one model."""

from pathlib import Path
from typing import Any

from unfolded_isac.files.models import MODELS, build_model, model_section
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.building import build, convert, plain
from unfolded_isac.training.folder import RunFolder
from unfolded_isac.training.loop import Trainer
from unfolded_isac.training.methods import updates_for
from unfolded_isac.training.updates import Training, seeded


def run(settings: dict[str, Any], folder: Path) -> float:
    scenario = Scenario.from_config(settings)
    training = build(Training, settings["training"], "training")
    model = convert(settings["model"], dict[str, Any], "model")
    overwrite = convert(settings["overwrite"], bool, "overwrite")
    sample = scenario.problem(scenario.channels("train", scenario.rows("train")[:1]))
    with seeded(training.seed_or(scenario.seed)):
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
