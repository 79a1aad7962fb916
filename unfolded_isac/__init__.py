"""Deep-unfolded wideband ISAC beamforming for dynamic metasurface antennas.

The names in `api.py` are the public API. Submodules may change between releases.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any

from unfolded_isac.version import __version__ as __version__

if TYPE_CHECKING:
    from unfolded_isac.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """PyTorch loads at the first use of a name, so that the commands can refuse bad input first."""
    is_submodule = any(module.name == name for module in iter_modules(__path__))  # noqa: F405
    if not is_submodule and (name == "__all__" or not name.startswith("_")):
        api = import_module("unfolded_isac.api")
        globals().update({x: getattr(api, x) for x in ("__all__", *api.__all__)})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
