import gc
import os
import re
import sys
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings
from joblib.externals.loky import get_reusable_executor

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests themselves run in parallel.
gc.set_threshold(200_000, 100)  # Collecting among PyTorch's many objects only takes time.
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # The workers of one run share it, and so compile each program once.
        base = tmp_path_factory.getbasetemp()
        shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        patch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
        yield


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_training_pictures(request, monkeypatch):
    """A picture at each validation, or the line of `structured`, takes longer than a test's run."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("unfolded_isac.training.log.TrainingLog._picture", lambda *_: None)
        monkeypatch.setattr("unfolded_isac.training.updates.Updates.baselines", lambda _: {})


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch):
    """LLVM's optimiser takes longer than most tests' solves."""
    if not request.node.get_closest_marker("optimised"):
        monkeypatch.setattr("unfolded_isac.jit.codegen.machine.OPTIMISATION", 0)
    else:
        monkeypatch.setattr("unfolded_isac.jit.library._programs", {})


@pytest.fixture
def short_retries(monkeypatch):
    """For tests that meet retries or polishing, but do not judge what they gain."""
    monkeypatch.setattr("unfolded_isac.structured.solver.Structured.polishing_steps", 20)
    monkeypatch.setattr("unfolded_isac.structured.solver.RETRY_LAYERS", 2)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `train`, `evaluate` or `reproduce` in this process, and returns what it printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments])
        monkeypatch.setattr(sys, "path", sys.path.copy())
        with monkeypatch.context() as patch:
            if not re.search("experiment|hydra.mode|config", " ".join(arguments)):
                # Hydra composes everything once more, only to look for a mode that is not set.
                patch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
            import_module(f"unfolded_isac.cli.{name}").main()
        printed = capsys.readouterr()
        return printed.out + printed.err

    yield run
    get_reusable_executor().shutdown()  # Its workers would stay in this test's folder.
