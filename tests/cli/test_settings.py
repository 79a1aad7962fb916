import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.cases import NO_PICTURES, SMALL_SYSTEM, results_in
from unfolded_isac import (
    Errors,
    LoadedFeed,
    Lorentzian,
    NearField,
    Objective,
    Substrate,
    System,
    Varactor,
)
from unfolded_isac.channels.files.settings import ChannelFile
from unfolded_isac.common.building import build
from unfolded_isac.common.resources import CONFIGS
from unfolded_isac.config import packaged
from unfolded_isac.hardware.elements.flat import FlatDeployed
from unfolded_isac.training.updates import Training

FEW = ("channels.count=2", NO_PICTURES)
TRAIN = (*SMALL_SYSTEM, "training.updates=1", "model.num_layers=2")


@pytest.mark.parametrize(
    ("group", "option", "kind"),
    [
        ("system", "paper", System),
        ("objective", "paper", Objective),
        ("hardware", "lorentzian", Lorentzian),
        ("hardware", "flat_deployed", FlatDeployed),
        ("hardware", "varactor", Varactor),
        ("feed", "loaded", LoadedFeed),
        ("errors", "none", Errors),
        ("substrate", "duroid5880", Substrate),
        ("channels", "near_field", NearField),
        ("channels", "file", ChannelFile),
        ("training", None, Training),
    ],
)
def test_configs_have_the_defaults_of_the_python_api(group, option, kind):
    values = packaged.option_values(group, option) if option else packaged.read("train")[group]
    values = {name: x for name, x in values.items() if name not in ("kind", "count")}
    needed = {"path": "x"} if kind is ChannelFile else {}
    assert vars(build(kind, {**values, **needed}, group)).keys() >= values.keys()
    assert build(kind, {**values, **needed}, group) == kind(**needed)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("evaluate", "objective.weight=1.5", "objective.weight must be between 0 and 1"),
        ("evaluate", "objective.weight=nan", "objective.weight must be between"),
        ("evaluate", "system.num_users=2.5", "system.num_users must be a whole number"),
        ("evaluate", "system.carrier_hz=10", "write 10 GHz as 10e9"),
        ("evaluate", "system.num_user=2", "Did you mean system.num_users"),
        ("evaluate", "power_db=2", "Did you mean system.power_db"),
        ("evaluate", "+sed=1", "Did you mean seed"),
        ("evaluate", "+system.power=1", "Did you mean system.power_db"),
        ("evaluate", "+solvers.unfolded.iteration=1", "Did you mean solvers.unfolded.iterations"),
        ("evaluate", "solvers.classical.iterations=-1", "solvers.classical.iterations must be"),
        ("evaluate", "model.num_layers=3", "a setting of train"),
        ("evaluate", "channels.path=h.npz", "only with .*channels=file"),
        ("evaluate", "solvers.sca.iterations=3", "only with sca in solvers"),
        ("evaluate", "solvers=[unfoldd]", "Did you mean unfolded"),
        ("evaluate", "solvers=[]", "solvers is empty"),
        ("evaluate", "solvers=[zf] system.num_users=6", "zf cannot run: zero forcing needs"),
        ("evaluate", "channels=file", "channels.path needs a value"),
        ("evaluate", "channels=file channels.path=h.npz", "h.npz does not exist"),
        ("evaluate", "channels=file channels.path=Kanäle.npz", "\"channels.path='Kanäle.npz'\""),
        ("evaluate", "channels=file channels.path=a,b.npz", "\"channels.path='a,b.npz'\""),
        ("evaluate", "checkpoint=none.pt", "none.pt does not exist"),
        ("evaluate", "output_dir=", "output_dir is empty"),
        ("evaluate", "hardware.kind=no.Such", "hardware.kind: cannot import no.Such"),
        ("evaluate", "channels.count=0", "channels.count must be"),
        ("evaluate", "objective.min_sinr_db=[0,1]", "2 entries for 3 users"),
        ("evaluate", "device=abacus", "device=abacus cannot be used"),
        (
            "evaluate",
            "backend=compiled hardware=flat_deployed",
            "designs for other hardware",
        ),
        ("evaluate", "seed=${nothing}", "seed: .*nothing"),
        ("train", "model.num_layers=0", "model.num_layers must be"),
        ("train", "model=zf system.num_users=6", "zero forcing needs"),
        ("train", "system.num_subcarriers=4000 model.num_layers=500", "lower model.num_layers"),
        ("evaluate", "system.power_dbm=30 system.power_db=3", "set only one"),
        ("evaluate", "system.noise_figure_db=7", "needs system.power_dbm"),
        ("evaluate", "errors.outage=0.1", "errors.outage needs errors.channel_db"),
        ("evaluate", "errors.resonance=0.01 hardware=flat", "errors.resonance does not apply"),
        ("evaluate", "feed=loaded", "hardware.damping_range allows a damping of 0.005"),
        ("evaluate", "bound=true objective.utility=rate", "bound.*sinr"),
        ("evaluate", "plot.y=sum_rate", "needs --multirun"),
        ("reproduce", "figures=[4]", "figures must be among"),
        ("reproduce", "launcher=slurm figures=[11]", "launcher=slurm"),
    ],
)
def test_bad_input_is_named_and_leaves_no_results(command, monkeypatch, name, arguments, message):
    monkeypatch.setenv("PATH", "")  # No Slurm, even on a cluster.
    with pytest.raises(SystemExit, match=f"^Error: .*{message}") as failure:
        command(name, *arguments.split())
    assert "\n" not in str(failure.value)
    assert name == "reproduce" or not list(Path().iterdir())


def test_the_script_exits_non_zero_without_a_traceback():
    script = CONFIGS.parent / "evaluate.py"
    done = subprocess.run(
        [sys.executable, script, "system.num_users=0"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (
        1,
        "Error: system.num_users must be between 1 and 128, not 0.\n",
    )


@pytest.mark.filterwarnings("default:The steps of")
def test_default_solvers_go_on_without_one_that_cannot_run(command, short_retries):
    printed = command(
        "evaluate",
        *FEW,
        "system.num_users=6",
        "backend=torch",
        "solvers.line_search.iterations=1",
        "solvers.classical.iterations=1",
        "output_dir=out",
    )
    assert "zf cannot run" in printed
    assert "trained for another scenario (system.num_users=3)" in printed
    assert list(results_in("out")["solvers"]) == [
        "structured",
        "gauss_newton",
        "unfolded",
        "classical",
        "line_search",
        "mrt",
    ]


@pytest.mark.filterwarnings("default:The steps of")
def test_a_checkpoint_brings_its_scenario_unless_overridden(command, short_retries):
    command("train", *TRAIN, "hardware=flat", "objective.weight=0.9", "output_dir=run")
    arguments = ("checkpoint=run/best.pt", "solvers=[structured]", "backend=torch", *FEW)
    assert "unfolded were trained" not in command("evaluate", *arguments, "output_dir=own")
    own = results_in("own")
    assert (own["config"]["hardware"]["kind"], own["config"]["objective"]["weight"]) == (
        "flat",
        0.9,
    )
    assert own["solvers"]["unfolded"]["iterations"] == 2

    printed = command("evaluate", *arguments, "system.num_users=3", "output_dir=other")
    assert "(system.num_users=2)" in printed
    assert results_in("other")["config"]["system"] == {**own["config"]["system"], "num_users": 3}


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_multirun_trains_each_job_in_its_own_folder(command, launcher):
    command(
        "train",
        "--multirun",
        f"hydra/launcher={launcher}",
        *TRAIN,
        "backend=torch",
        "seed=3,4",
        "output_dir=sweep",
    )
    seeds = [
        torch.load(f"sweep/{job}/best.pt", weights_only=True)["config"]["seed"] for job in (0, 1)
    ]
    assert seeds == [3, 4]


def test_a_limit_is_refused_before_pytorch_loads():
    program = (
        "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules));"
        "from unfolded_isac.cli.evaluate import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "system.power_db=99"], capture_output=True
    )
    assert (done.returncode, done.stdout.strip()) == (1, b"False")


def test_a_narrow_stream_and_no_place_for_a_cache_lose_nothing():
    Path("file").touch()
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(Path("file/x").absolute())
    )
    arguments = [sys.executable, CONFIGS.parent / "evaluate.py", *FEW, "solvers=[unfolded]"]
    done = subprocess.run(
        [*arguments, "output_dir=out"],
        capture_output=True,
        env={**os.environ, **nowhere, "PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0 and b"+-" in done.stdout
    assert results_in("out")["solvers"]["unfolded"]["backend"] == "compiled"


@pytest.mark.parametrize(
    "arguments",
    [
        ("reproduce", "launcher=slurm", "figures=[11]", "quick=true"),
        ("evaluate", "--multirun", "hydra/launcher=submitit_slurm", "seed=1,2"),
    ],
    ids=["reproduce", "evaluate"],
)
def test_a_job_that_the_cluster_rejects_is_reported(command, monkeypatch, arguments):
    for name in ("sbatch", "srun"):
        Path(name).write_text("#!/bin/sh\necho 'sbatch: error: invalid partition' >&2\nexit 1\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    with pytest.raises(
        SystemExit, match=r"^Error: the cluster did not run the job.*invalid partition"
    ):
        command(*arguments)
