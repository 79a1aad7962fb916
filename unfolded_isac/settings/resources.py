"""Where the shipped configs and checkpoints are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel has them inside the package; a clone has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent

CONFIGS = _ROOT / "configs"
CHECKPOINTS = _ROOT / "checkpoints"
