"""What the name of a model stands for. It needs no PyTorch, so a command can ask at once."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from unfolded_isac.common.building import is_class_name
from unfolded_isac.common.resources import CHECKPOINTS
from unfolded_isac.config import packaged

_FORMER_NAMES = {"structured_flat": "structured", "structured_flat_rate": "structured_rate"}


class ModelFile(NamedTuple):
    """`path` is None if there is no checkpoint. `is_users` is false for a name or a class."""

    path: Path | None
    is_users: bool = False


def model_file(name: str | Path, hardware: str = "lorentzian", utility: str = "sinr") -> ModelFile:
    """The checkpoint behind any spelling of a model.

    - One of our names, such as `unfolded`: the one that ships for this kind of hardware. It is for
      this utility, or else for the other.
    - `module.Class`: none.
    - Anything else is a path, to a checkpoint or to a run's folder.
    """
    if isinstance(name, str):
        name = _FORMER_NAMES.get(name, name)
        shipped = {path.stem: path for path in CHECKPOINTS.glob("*.pt")}
        if name in (*shipped, *packaged.options("model"), *packaged.options("solvers")):
            serves_any = hardware == "lorentzian" or name.startswith(("structured", "gauss_newton"))
            stem = name if serves_any else f"{name}_{hardware}"
            stems = [stem, f"{stem}_rate"] if utility == "sinr" else [f"{stem}_rate", stem]
            return ModelFile(next((shipped[x] for x in stems if x in shipped), None))
        if is_class_name(name) and not Path(name).exists():
            return ModelFile(None)
    path = Path(name).expanduser()
    return ModelFile(path / "best.pt" if (path / "best.pt").is_file() else path, is_users=True)


def is_checkpoint(name: str) -> bool:
    """For the list of solvers, where a name may also be a YAML file."""
    path, is_users = model_file(name)
    return is_users and path is not None and path.suffix.lower() == ".pt"


def checkpoint_names(listed: Iterable[str]) -> dict[str, str]:
    """Each is called after its file, or its folder. Where two names are equal, both grow."""
    listed = list(dict.fromkeys(listed))
    others = [Path(x).stem for x in listed if not is_checkpoint(x)]
    choices = {x: _choices(x, number) for number, x in enumerate(filter(is_checkpoint, listed))}
    while True:
        names = [*others, *(x[0] for x in choices.values())]
        folded = [name.casefold() for name in names]  # They become the names of files.
        if not (clashing := [x for x in choices.values() if folded.count(x[0].casefold()) > 1]):
            return {path: x[0] for path, x in choices.items()}
        for each in clashing:
            each[:] = each[1:] or [f"{each[0]}_"]


def _choices(name: str, number: int) -> list[str]:
    """From the shortest."""
    path = Path(name).expanduser().absolute()
    *folders, last = (*path.parts[1:-1], path.stem if path.suffix.lower() == ".pt" else path.name)
    parts = folders if last == "best" and folders else [*folders, last]
    counts = range(2 if last == "last" else 1, len(Path(name).parts) + 2)
    names = [re.sub(r"^-|[^\w-]", "_", "_".join(parts[-count:])) for count in counts]
    return [*dict.fromkeys(names), f"{names[0]}_{number + 1}"]
