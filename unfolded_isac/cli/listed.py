"""Checkpoints that stand in the list of solvers, as in `solvers=[a/best.pt,b.pt,structured]`."""

import re
from collections.abc import Iterable
from pathlib import Path

from unfolded_isac.settings import packaged


def is_checkpoint(name: str) -> bool:
    """A .pt file, or a run's folder."""
    is_folder = (Path(name).expanduser() / "best.pt").is_file()
    return name.lower().endswith(".pt") or (is_folder and name not in packaged.options("solvers"))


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
