import warnings
from pathlib import Path

import pytest
import torch

from tests.cases import problem_of
from unfolded_isac import Digital, FlatDeployed, InputError, Objective, load_model, solve
from unfolded_isac.common.resources import CHECKPOINTS
from unfolded_isac.config.names import model_file
from unfolded_isac.config.saved_models import model_file_for
from unfolded_isac.io.atomic import replacing

PATH = Path("model.pt")


def stored():
    return torch.load(model_file("unfolded").path, weights_only=True)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(("name", "path"), [(x.stem, x) for x in sorted(CHECKPOINTS.glob("*.pt"))])
def test_every_shipped_checkpoint_loads_its_own_steps(name, path):
    contents = torch.load(path, weights_only=True)
    assert contents["format"] in (1, 2, 3)
    torch.testing.assert_close(load_model(name).state_dict(), contents["state"], rtol=0, atol=0)
    assert (contents["config"]["objective"]["utility"] == "rate") == name.endswith("_rate")


def test_every_spelling_of_a_model_has_one_meaning():
    Path("run").mkdir(), Path("run/best.pt").touch(), Path("zf").mkdir(), Path("zf/best.pt").touch()
    assert model_file("run") == model_file("run/best.pt") == (Path("run/best.pt"), True)
    assert model_file("zf") == (CHECKPOINTS / "zf.pt", False) and model_file("./zf").is_users
    assert model_file("mine.Network") == model_file("mlp") == (None, False)


def test_the_model_is_picked_by_hardware_and_utility():
    def shipped_for(name, hardware, objective):
        return model_file_for(name, problem_of(objective, hardware=hardware, count=1)).path

    rate = Objective(utility="rate")
    assert shipped_for("structured", FlatDeployed(), rate).stem == "structured_rate"
    assert shipped_for("structured", Digital(), Objective()).stem == "structured"
    assert shipped_for("unfolded", FlatDeployed(), rate).stem == "unfolded_flat_rate"
    assert shipped_for("unfolded", Digital(), Objective()).stem == "unfolded_digital"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.update(format=4), "has format 4"),
        (lambda x: x.pop("product"), "not written by"),
        (lambda x: x.pop("state"), "damaged"),
        (lambda x: x["config"].pop("system"), "damaged"),
        (lambda x: x["state"]["log_steps"].fill_(torch.nan), "not finite"),
        (lambda x: x["config"]["model"].update(num_layers=3), "do not fit"),
        (lambda x: x["config"]["hardware"].update(kind="antigravity.Element"), "never imports"),
        (lambda x: x.update(extra=Trap()), "not written by"),
    ],
)
def test_altered_checkpoints_are_refused(change, message):
    contents = stored()
    change(contents)
    torch.save(contents, PATH)
    with pytest.raises(InputError, match=f"{PATH}.*{message}"):
        load_model(PATH)
    assert not Path("sprung").exists()


def test_the_papers_network_warns_only_far_from_its_scenario():
    network = load_model("unfolded")
    with pytest.warns(UserWarning, match=r"trained for another scenario \(system.power_db=10\)"):
        solve(problem_of(power_db=30), network, "torch")
    with warnings.catch_warnings(action="error"):
        solve(problem_of(power_db=11), network, "torch")
        solve(problem_of(power_db=30), load_model("structured"), "torch")


def test_missing_and_truncated_checkpoints_are_refused():
    with pytest.raises(InputError, match="does not exist"):
        load_model(PATH)
    PATH.write_bytes(model_file("unfolded").path.read_bytes()[:900])
    with pytest.raises(InputError, match="truncated"):
        load_model(PATH)


def test_an_interrupted_write_keeps_the_old_file():
    PATH.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(PATH) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path, path.read_text()) for path in Path().iterdir()] == [(PATH, "old")]
