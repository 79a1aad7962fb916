"""Which file holds the pattern of which port."""

import hashlib
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from unfolded_isac.files.patterns.arrays import ArrayFile
from unfolded_isac.files.patterns.text import Raw, count_samples, read_text
from unfolded_isac.files.text import NUMBER, decoded
from unfolded_isac.settings.errors import InputError, naming

_LIST_ROW = re.compile(rf"\s*(.*\S)\s+(\S+)\s+({NUMBER})\s+({NUMBER})\s+({NUMBER})\s*")
_MAX_LIST_BYTES = 2**24
_STAMPED_BYTES = 2**16


@dataclass(frozen=True)
class Entry:
    """One port. `origin_m` is that of its phase. `place_m` and `power_w` may not be known."""

    name: str
    files: tuple[Path, ...]
    read: Callable[[], Raw]
    samples: int
    origin_m: tuple[float, ...] = (0.0, 0.0, 0.0)
    place_m: tuple[float, ...] | None = None
    power_w: float | None = None


def stamp(path: Path) -> str:
    """Identifies a file by its size and its ends, without reading gigabytes."""
    with path.open("rb") as stream:
        head, size = stream.read(_STAMPED_BYTES), path.stat().st_size
        stream.seek(max(size - _STAMPED_BYTES, 0))
        return hashlib.sha256(str(size).encode() + head + stream.read()).hexdigest()


def files_near(path: Path) -> list[Path]:
    """All that the setting may stand for."""
    folder = path if path.is_dir() else path.parent if _is_list(path) else None
    found = [x for x in folder.iterdir() if _is_pattern(x) or _is_list(x)] if folder else [path]
    return sorted(found)


def _is_pattern(path: Path) -> bool:
    return path.suffix.lower() in (".ffd", ".ffs") and not path.name.startswith(".")


def _is_list(path: Path) -> bool:
    if path.suffix.lower() not in (".txt", ".json") or not path.is_file():
        return False
    if path.stat().st_size > _MAX_LIST_BYTES:
        return False
    return bool(re.search(r'(?i)^\s*source name|"element_pattern"', decoded(path.read_bytes())))


def entries_of(path: Path, count: int, comments: str) -> tuple[list[Entry], str]:
    """One for each port, and how they were matched. `comments` are the Touchstone file's."""
    if not path.exists():
        raise InputError("it does not exist.")
    if _is_pattern(path) or (path.suffix.lower() == ".txt" and not _is_list(path)):
        raise InputError("name the folder of the patterns, or HFSS's list of them.")
    lists = (
        [x for x in files_near(path) if _is_list(x)] if path.is_dir() else [path] * _is_list(path)
    )
    lists = [x for x in lists if x.suffix.lower() == ".json"] or lists  # It has the power too.
    if len(lists) > 1:
        raise InputError(f"it has the lists {lists[0].name} and {lists[1].name}: name one.")
    if lists:
        return _in_port_order(_listed(lists[0]), count, comments, lists[0].name)
    if path.is_dir():
        return _numbered(files_near(path), count), "by the number in each file's name"
    file = ArrayFile(path, count)
    places = [None] * count if file.places is None else list(map(tuple, file.places.tolist()))
    entries = [
        Entry(
            f"port {n + 1}",
            (path,),
            partial(file.read, n),
            file.samples,
            place_m=x,
            power_w=file.power_w,
        )
        for n, x in enumerate(places)
    ]
    return entries, "in the order of the array"


def _of_files(name: str, files: list[Path]) -> Entry:
    samples = 0
    for file in files:
        if not file.is_file():
            raise InputError(f"{name} has no pattern: {file.name} is missing.")
        with naming(file.name):
            samples += count_samples(file)
    return Entry(name, tuple(files), partial(_joined, files), samples)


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


def _listed(path: Path) -> list[Entry]:
    """HFSS's list, or that of PyAEDT. Each pattern's phase is about its own element."""
    text, rows = decoded(path.read_bytes()), []
    try:
        if path.suffix.lower() == ".json":
            for name, x in json.loads(text)["element_pattern"].items():
                powers = [float(y) for y in (x.get("incident_power") or {}).values() if y]
                power = (
                    float(np.mean(powers)) if powers and np.ptp(powers) < 0.01 * powers[0] else None
                )
                rows.append((name, x["file_name"], tuple(map(float, x["location"])), power))
        else:
            for line in filter(str.strip, text.strip().splitlines()[1:]):
                name, file, *place = _LIST_ROW.fullmatch(line).groups()  # type: ignore[union-attr]
                rows.append((name, file, tuple(float(x.replace(",", ".")) for x in place), None))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"entry {len(rows) + 1} of {path.name} needs a source, a file, X, Y and Z."
        ) from None
    files = (re.sub(r"(?i)\.ffd$", "", re.split(r"[/\\]", row[1])[-1]) + ".ffd" for row in rows)
    return [
        replace(
            _of_files(name, [path.with_name(file)]), origin_m=place, place_m=place, power_w=power
        )
        for (name, _, place, power), file in zip(rows, files, strict=True)
    ]


def _in_port_order(
    entries: list[Entry], count: int, comments: str, name: str
) -> tuple[list[Entry], str]:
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


def _numbered(files: list[Path], count: int) -> list[Entry]:
    if not files:
        raise InputError("it has no .ffd or .ffs file.")
    if len({x.suffix.lower() for x in files}) > 1:
        raise InputError("it has both .ffd and .ffs files: keep one kind.")
    by_port = defaultdict(list)
    for file in files:
        if (port := _port_in(file.stem)) is None:
            raise InputError(f"{file.name} has no port number in its name.")
        by_port[port].append(file)
    first = 0 if 0 in by_port else 1
    for port in range(first, first + count):
        if port not in by_port:
            raise InputError(
                f"port {port + 1 - first} has no pattern. There are {len(by_port)} patterns, and "
                f"feed.path has {count} ports."
            )
    if len(by_port) > count:
        raise InputError(f"it has {len(by_port)} patterns, and feed.path has only {count} ports.")
    return [_of_files(by_port[x][0].name, by_port[x]) for x in sorted(by_port)]
