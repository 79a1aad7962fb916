"""Where the shipped configs, checkpoints and examples are, and which code is the user's."""

import linecache
import sysconfig
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel has them inside the package; a clone has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent

CONFIGS = _ROOT / "configs"
CHECKPOINTS = _ROOT / "checkpoints"
_LIBRARIES = (*(Path(sysconfig.get_path(x)) for x in ("stdlib", "purelib", "platlib")), _PACKAGE)


def is_users_file(name: str) -> bool:
    """Whether this source file or notebook cell is neither ours nor an installed library's."""
    path = Path(name).absolute()
    is_installed = "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
    return not is_installed and (path.is_file() or name in linecache.cache)


def located(path: str) -> str:
    """A path into `examples/` means the package's own copy, unless it exists here."""
    is_example = Path(path).parts[:1] == ("examples",) and not Path(path).exists()
    return str(_ROOT / path) if is_example and (_ROOT / path).exists() else path
