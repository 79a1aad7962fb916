"""Which file holds the pattern of which port."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.io.cache import fingerprint
from unfolded_isac.io.pattern_files.arrays import ArrayFile
from unfolded_isac.io.pattern_files.hfss_list import is_list, read_list
from unfolded_isac.io.pattern_files.text import Raw, count_samples, read_text


@dataclass(frozen=True)
class PortFiles:
    """One port. `origin_m` is that of its phase. `place_m` may not be known.

    `powers_w` has the incident power by frequency, where a list or an array states it.
    """

    name: str
    files: tuple[Path, ...]
    read: Callable[[], Raw]
    samples: int
    origin_m: tuple[float, ...] = (0.0, 0.0, 0.0)
    place_m: tuple[float, ...] | None = None
    powers_w: dict[float, float] = field(default_factory=dict)


def stamp(path: Path) -> str:
    """Of some pieces alone, since all patterns together may have gigabytes."""
    return fingerprint(path, whole_bytes=2**18, pieces=4)


def files_near(path: Path) -> list[Path]:
    """All that the setting may stand for. HFSS may put the patterns below their list."""
    if not (path.is_dir() or is_list(path)):
        return [path]
    folder = path if path.is_dir() else path.parent
    own = [x for x in folder.iterdir() if _is_pattern(x) or is_list(x)]
    return sorted(own if any(map(_is_pattern, own)) else own + _patterns_below(folder))


def _patterns_below(folder: Path) -> list[Path]:
    return [x for depth in (1, 2, 3) for x in folder.glob("*/" * depth + "*") if _is_pattern(x)]


def _is_pattern(path: Path) -> bool:
    return path.suffix.lower() in (".ffd", ".ffs") and not path.name.startswith(".")


def entries_of(path: Path, count: int, comments: str) -> tuple[list[PortFiles], str]:
    """One for each port, and how they were matched. `comments` are the Touchstone file's."""
    if not path.exists():
        raise InputError("it does not exist.")
    if _is_pattern(path) or (path.suffix.lower() in (".txt", ".xml") and not is_list(path)):
        raise InputError("name the folder of the patterns, or HFSS's list of them.")
    lists = list(filter(is_list, files_near(path) if path.is_dir() else [path]))
    for suffix in (".json", ".xml"):  # These state the power too.
        lists = [x for x in lists if x.suffix.lower() == suffix] or lists
    if len(lists) > 1:
        raise InputError(f"it has the lists {lists[0].name} and {lists[1].name}: name one.")
    if lists:
        return _in_port_order(_listed(lists[0]), count, comments, lists[0].name)
    if path.is_dir():
        files = [x for x in files_near(path) if x.parent == path]
        return _numbered(files, count, comments), "by the number in each file's name"
    file = ArrayFile(path, count)
    places = [None] * count if file.places is None else list(map(tuple, file.places.tolist()))
    entries = [
        PortFiles(
            f"port {n + 1}",
            (path,),
            partial(file.read, n),
            file.samples,
            place_m=x,
            powers_w=file.powers_of(n),
        )
        for n, x in enumerate(places)
    ]
    return entries, "in the order of the array"


def _of_files(name: str, files: list[Path]) -> PortFiles:
    samples = 0
    for file in files:
        if not file.is_file():
            raise InputError(f"{name} has no pattern: {file.name} is missing.")
        with naming(file.name):
            samples += count_samples(file)
    return PortFiles(name, tuple(files), partial(_joined, files), samples)


def _joined(files: list[Path]) -> Raw:
    """CST may write a file for each frequency."""
    parts = []
    for file in files:
        with naming(file.name):
            parts.append(read_text(file))
    if (
        len({(x.thetas.tobytes(), x.phis.tobytes(), x.frame, not len(x.powers_w)) for x in parts})
        > 1
    ):
        raise InputError(f"{files[0].name} and the other files of its port differ in their heads.")
    names = ("fields", "frequencies_hz", "powers_w")
    return replace(parts[0], **{x: np.concatenate([getattr(y, x) for y in parts]) for x in names})  # type: ignore[arg-type]


def _listed(path: Path) -> list[PortFiles]:
    """Each pattern's phase is about its own element."""
    below = cache(partial(_patterns_below, path.parent))

    def located(name: str) -> Path:
        """The list may have been written on another machine, so only the end of a path counts."""
        parts = re.split(r"[/\\]", re.sub(r"(?i)\.ffd$", "", name) + ".ffd")
        parts = [x for x in parts if x not in ("", "..")]
        for start in range(len(parts)):
            if (file := path.parent.joinpath(*parts[start:])).is_file():
                return file
        found = [x for x in below() if x.name == parts[-1]]
        found = [x for x in found if path.stem in x.relative_to(path.parent).parts] or found
        if len(found) > 1:
            raise InputError(f"{parts[-1]} is both in {found[0].parent} and in {found[1].parent}.")
        return found[0] if found else path.with_name(parts[-1])

    return [
        replace(
            _of_files(x.name, [located(x.file)]),
            origin_m=x.place_m,
            place_m=x.place_m,
            powers_w=x.powers_w,
        )
        for x in read_list(path)
    ]


def _in_port_order(
    entries: list[PortFiles], count: int, comments: str, name: str
) -> tuple[list[PortFiles], str]:
    def bare(text: str) -> str:
        return text.strip().removesuffix(":1").lower()

    ports = {int(n): bare(x) for n, x in re.findall(r"(?im)^\s*port\s*\[(\d+)\]\s*=(.*)", comments)}
    sources = {bare(x.name): x for x in entries}
    if len(ports) == count and len(sources) == len(entries) and sources.keys() <= {*ports.values()}:
        for port in (x for x in sorted(ports) if ports[x] not in sources):
            raise InputError(f"port {port}, {ports[port]}, has no pattern in {name}.")
        return [sources[ports[x]] for x in sorted(ports)], f"by their names, from {name}"
    if len(entries) != count:
        raise InputError(f"{name} lists {len(entries)} patterns, and feed.path has {count} ports.")
    numbers = [[int(n) for n in re.findall(r"\d+", x.name)] for x in entries]
    if ports or numbers != sorted(numbers):
        cause = "differ from the ports' names in feed.path" if ports else "are not in rising order"
        warnings.warn(
            f"The sources of {name} {cause}. They are taken in the order of the list: check it.",
            stacklevel=1,
        )
    return entries, f"in the order of {name}"


def _port_in(name: str) -> int | None:
    """CST puts it in square brackets, and a frequency in round ones."""
    name = re.sub(r"(?i)\(\s*f\s*=[^)]*\)|[\d.,]+\s*_?[kmg]hz", "", name)
    found = re.findall(r"\[\D*?(\d+)[^\]]*\]", name) or re.findall(r"\d+", name)
    return int(found[-1]) if found else None


def _numbered(files: list[Path], count: int, comments: str) -> list[PortFiles]:
    if not files:
        raise InputError("it has no .ffd or .ffs file.")
    if len({x.suffix.lower() for x in files}) > 1:
        raise InputError("it has both .ffd and .ffs files: keep one kind.")
    by_port = defaultdict(list)
    for file in files:
        if (port := _port_in(file.stem)) is None:
            raise InputError(f"{file.name} has no port number in its name.")
        by_port[port].append(file)
    numbers = _solver_ports(comments, count)
    if numbers is None and len(by_port) == count and max(by_port) - min(by_port) >= count:
        numbers = sorted(by_port)
        warnings.warn(
            f"feed.patterns: the files' port numbers have gaps: {numbers}. They are taken for the "
            f"ports 1 to {count} of feed.path, in this order: check it.",
            stacklevel=1,
        )
    first = 0 if 0 in by_port else 1
    for port, number in enumerate(numbers := numbers or list(range(first, first + count)), 1):
        if number not in by_port:
            raise InputError(
                f"port {port} has no pattern: no file has the number {number}. There are "
                f"{len(by_port)} patterns, and feed.path has {count} ports."
            )
    if len(by_port) > count:
        raise InputError(f"it has {len(by_port)} patterns, and feed.path has only {count} ports.")
    return [_of_files(by_port[x][0].name, by_port[x]) for x in numbers]


def _solver_ports(comments: str, count: int) -> list[int] | None:
    """CST's own number for each port of the Touchstone file, if its comments give them."""
    found = re.findall(r"(?i)touchstone port\s+(\d+)\s*=.*?port\s+(\d+)", comments)
    numbers = {int(port): int(own) for port, own in found}
    if sorted(numbers) != list(range(1, count + 1)) or len(set(numbers.values())) < count:
        return None
    return [numbers[port] for port in sorted(numbers)]
