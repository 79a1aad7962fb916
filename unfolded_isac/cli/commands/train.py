"""Train one model."""

from pathlib import Path
from typing import Any

from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.building import build, convert
from unfolded_isac.training.loop import Trainer
from unfolded_isac.training.updates import Training


def run(settings: dict[str, Any], folder: Path) -> float:
    scenario = Scenario.from_config(settings)
    training = build(Training, settings["training"], "training")
    model = convert(settings["model"], dict[str, Any], "model")
    trainer = Trainer(scenario, model, training, folder, settings["backend"])
    print(scenario.account, end="")
    if scenario.stored:
        sizes = map(len, (trainer.updates.rows, scenario.rows("validation"), scenario.rows("test")))
        print("Training on {}, validating on {}, holding out {}.".format(*sizes))
    print(f"Run folder: {folder}", flush=True)
    best = trainer.run(convert(settings["overwrite"], bool, "overwrite"))
    print(f"Best validation objective {best:.2f}, in {folder / 'best.pt'}")
    print(f"Curves: tensorboard --logdir {folder}")
    return best
