from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cases import CELL, NO_PICTURES, SMALL_SYSTEM, results_in
from tests.io.savers import random_channels
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.training.log import TrainingLog

SHORT = (*SMALL_SYSTEM, "training.updates=8", "training.validate_every=3", "training.batch_size=4")
NETWORK = (*SHORT, "model.num_layers=3")
TRIALS = (*NETWORK, "model=structured", "model.num_starts=1", "backend=torch")
GRID = (*SMALL_SYSTEM, "model=classical", "model.iterations=3", "hardware=flat")


@pytest.fixture(autouse=True)
def few_scenarios(monkeypatch):
    monkeypatch.setattr("unfolded_isac.training.trials.TRIALS", 2)
    monkeypatch.setattr("unfolded_isac.training.data.VARIED_SCENARIOS", 2)


def stored(path):
    return torch.load(path, weights_only=True)


def steps(path):
    return stored(path)["state"]["log_steps"]


def interrupt_at_update_five(patch):
    log_figures = TrainingLog.scalars

    def interrupted(self, values, update):
        log_figures(self, values, update)
        if update == 5:
            raise KeyboardInterrupt

    patch.setattr(TrainingLog, "scalars", interrupted)


def events(folder):
    return EventAccumulator(folder).Reload()


@pytest.mark.parametrize(
    "settings",
    [
        NETWORK,
        GRID,
        (*NETWORK, "model=mrt"),
        (*TRIALS, "objective.utility=rate"),
        (*TRIALS, "training.scenarios=fixed"),
    ],
    ids=["unfolded", "classical", "mrt", "structured", "structured on one scenario"],
)
def test_training_improves_and_keeps_the_best(command, settings):
    command("train", *settings, "output_dir=run")
    curve = [event.value for event in events("run").Scalars("objective/validation")]
    assert stored("run/best.pt")["progress"]["best_objective"] == pytest.approx(max(curve))
    assert max(curve) > curve[0]


@pytest.mark.pictures
def test_tensorboard_has_every_curve(command):
    command("train", *NETWORK, "output_dir=run")
    log = events("run")
    figures = ("objective", "user_sinr_db", "radar_snr_db", "qos_share")
    expected = {f"{name}/{split}" for split in ("train", "validation") for name in figures}
    expected |= {"optimiser/gradient_norm", "steps_damping/layer_03", "objective_by_layer/layer_00"}
    assert expected <= set(log.Tags()["scalars"])
    assert log.Tags()["images"] == ["by_layer"]
    assert log.PluginTagToContent("hparams")


def test_a_seed_repeats_a_run(command):
    for folder, seed in (("a", 0), ("b", 0), ("c", 1)):
        command("train", *NETWORK, f"seed={seed}", f"output_dir={folder}")
    assert torch.equal(steps("a/last.pt"), steps("b/last.pt"))
    assert not torch.equal(steps("a/last.pt"), steps("c/last.pt"))


@pytest.mark.parametrize(
    "settings", [NETWORK, GRID, TRIALS], ids=["unfolded", "classical", "structured"]
)
def test_a_resumed_run_equals_an_unbroken_one(command, monkeypatch, settings):
    command("train", *settings, "output_dir=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        interrupt_at_update_five(patch)
        command("train", *settings, "output_dir=broken")
    assert "Resuming" in command("train", *settings, "output_dir=broken")
    for name in ("best.pt", "last.pt"):
        assert torch.equal(steps(f"broken/{name}"), steps(f"whole/{name}"))


def test_a_run_from_before_a_setting_existed_resumes(command, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        interrupt_at_update_five(patch)
        command("train", *TRIALS, "output_dir=out")
    contents = stored("out/last.pt")
    del contents["config"]["model"]["retries"], contents["config"]["model"]["finishing_layers"]
    torch.save(contents, "out/last.pt")
    assert "Resuming" in command("train", *TRIALS, "output_dir=out")


def test_a_non_finite_loss_never_reaches_a_checkpoint(command, monkeypatch):
    forward = Unfolded.forward

    def poisoned(self, problem):
        solution = forward(self, problem)
        if torch.is_grad_enabled():
            return replace(solution, design=solution.design.mapped(lambda x: x * torch.nan))
        return solution

    monkeypatch.setattr(Unfolded, "forward", poisoned)
    assert "not finite" in command("train", *NETWORK, "backend=torch", "output_dir=run")
    assert torch.equal(steps("run/last.pt"), Unfolded(3).log_steps)


def test_another_run_is_overwritten_only_when_asked(command):
    command("train", *NETWORK, "output_dir=run")
    before = Path("run/last.pt").read_bytes()
    assert "finished" in command("train", *NETWORK, "output_dir=run")
    with pytest.raises(SystemExit, match="another seed"):
        command("train", *NETWORK, "seed=1", "output_dir=run")
    assert Path("run/last.pt").read_bytes() == before
    command("train", *NETWORK, "seed=1", "output_dir=run", "overwrite=true")
    assert stored("run/best.pt")["config"]["seed"] == 1


def test_training_on_a_file_never_sees_its_test_realisations(command, monkeypatch):
    np.save("h.npy", random_channels(10, 2, 3, 12))
    seen, channels = set(), Scenario.channels

    def watched(self, split, rows):
        seen.update(map(int, rows))
        return channels(self, split, rows)

    monkeypatch.setattr(Scenario, "channels", watched)
    command("train", *NETWORK, "channels=file", "channels.path=h.npy", "output_dir=run")
    assert seen == set(range(8))
    command(
        "evaluate", "checkpoint=run/best.pt", "solvers=[unfolded]", NO_PICTURES, "output_dir=out"
    )
    assert results_in("out")["realisations"] == {"first": 8, "count": 2}


def test_structured_trains_on_a_file_but_cannot_vary_it(command):
    np.save("h.npy", random_channels(10, 2, 3, 12))
    settings = (*TRIALS, "channels=file", "channels.path=h.npy")
    command("train", *settings, "output_dir=run")
    assert stored("run/last.pt")["config"]["training"]["scenarios"] == "fixed"
    with pytest.raises(SystemExit, match="scenarios=varied needs generated channels"):
        command("train", *settings, "training.scenarios=varied")


@pytest.mark.parametrize("settings", [NETWORK, TRIALS], ids=["unfolded", "structured"])
def test_under_errors_the_loss_sees_the_truth(command, settings):
    fixed = (*settings, "training.scenarios=fixed")
    command("train", *fixed, "output_dir=exact")
    command("train", *fixed, "errors.channel_db=-5", "errors.aware=false", "output_dir=noisy")
    exact, noisy = (events(x).Scalars("objective/validation")[0].value for x in ("exact", "noisy"))
    assert noisy < 0.9 * exact
    assert not torch.equal(steps("exact/last.pt"), steps("noisy/last.pt"))


def test_the_papers_network_trains_on_real_hardware(command):
    real = ("hardware=table", f"hardware.path='{CELL}'", "feed=loaded", "system.budget=per_feed")
    command("train", *NETWORK, *real, "output_dir=run")
    assert not torch.equal(steps("run/last.pt")[0], steps("run/last.pt")[1])
    command("evaluate", "checkpoint=run/best.pt", "solvers=[unfolded]", "output_dir=out")
    assert 0 < results_in("out")["solvers"]["unfolded"]["radiated_share"] < 1


def test_without_an_output_dir_the_same_command_resumes(command, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        interrupt_at_update_five(patch)
        command("train", *NETWORK)
    assert "Resuming" in command("train", *NETWORK)
    assert len(list(Path("runs").iterdir())) == 1
    assert "Resuming" not in command("train", *NETWORK)
