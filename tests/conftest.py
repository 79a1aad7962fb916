import os
import sys
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings
from joblib.externals.loky import get_reusable_executor

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests themselves run in parallel.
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


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `train`, `evaluate` or `reproduce` in this process, and returns what it printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments])
        monkeypatch.setattr(sys, "path", sys.path.copy())
        import_module(f"unfolded_isac.cli.{name}").main()
        printed = capsys.readouterr()
        return printed.out + printed.err

    yield run
    get_reusable_executor().shutdown()  # Its workers would stay in this test's folder.
