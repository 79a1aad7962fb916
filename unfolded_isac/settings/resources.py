"""Where the shipped configs, checkpoints and examples are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel has them inside the package; a clone has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent

CONFIGS = _ROOT / "configs"
CHECKPOINTS = _ROOT / "checkpoints"


def located(path: str) -> str:
    """A path into `examples/` means the package's own copy, unless it exists here."""
    is_example = Path(path).parts[:1] == ("examples",) and not Path(path).exists()
    return str(_ROOT / path) if is_example and (_ROOT / path).exists() else path
