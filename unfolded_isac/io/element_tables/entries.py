"""Which of a table's quantities is the element's weight."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.element_tables.headings import Entry, entry_in, entry_name

_NO_WEIGHT = re.compile(r"\b(imp\w*|admittance|ohms?|[yz][to0]?|zref|port|vswr)\b")
_TRANSMISSION = re.compile(r"\b(t|trans\w*|through|insertion)\b")


@dataclass(frozen=True)
class Reading:
    """One state. `entries` has the chosen one first, then any other with the same input."""

    label: str
    frequencies_hz: np.ndarray
    entries: dict[Entry, np.ndarray]
    reference_ohm: np.ndarray | None = None


@dataclass(frozen=True)
class Choice:
    """`source` is the file's name for the quantity, and `meaning` what it is taken for."""

    source: Entry
    meaning: Entry

    @property
    def is_transmission(self) -> bool:
        return is_transmission(self.meaning)

    @property
    def formula(self) -> str:
        return entry_name(self.meaning) + (" − 1" if self.is_transmission else "")

    def beside(self, known: Collection[Entry]) -> list[Entry]:
        """The chosen entry, and the others that share the power of its input."""
        if isinstance(self.source, str):
            return [self.source]
        others = (x for x in known if not isinstance(x, str) and x[1] == self.source[1])
        return list(dict.fromkeys([self.source, *others]))


def is_transmission(entry: Entry) -> bool:
    return not isinstance(entry, str) and entry[0][0] != entry[1][0]


def choose(known: Collection[Entry], wanted: str | None) -> Choice:
    """`wanted` is `hardware.entry`. By default it is S21, or else the only reflection."""
    scattering = [x for x in known if not isinstance(x, str)]
    plain = [x for x in known if isinstance(x, str) and not _NO_WEIGHT.search(x)]
    plain = [""] if "" in plain else plain
    if wanted is not None:
        return _named(wanted, scattering, plain, known)
    if not (scattering or plain):
        raise InputError(
            f"it has {', '.join(map(entry_name, known))}, but no S-parameter and no weight."
        )
    found: list[Entry] = [*plain]
    if scattering:
        ports = _ports(scattering)
        onward = [x for x in scattering if is_transmission(x)]
        found = [x for x in onward if x[1][0] == ports[0] or x[::-1] not in onward]
        found = found or [x for x in scattering if x[1][0] == ports[0]]
    if len(found) > 1:
        raise InputError(
            f"{', '.join(map(entry_name, found))} could each be the element. Name one with "
            "hardware.entry."
        )
    if isinstance(found[0], str) and _TRANSMISSION.search(found[0]):
        raise InputError(
            f"its {found[0]} may be a cell's S21 or the weight itself. Set hardware.entry to S21 "
            "or to weight."
        )
    return Choice(found[0], found[0])


def _ports(entries: list[tuple[tuple[str, int], ...]] | list) -> list[str]:
    """By the numbers in their names. Without numbers, inputs come first."""
    names = dict.fromkeys(port[0] for side in (1, 0) for port in (x[side] for x in entries))
    return sorted(names, key=lambda name: [int(x) for x in re.findall(r"\d+", name)])


def _named(wanted: str, scattering: list, plain: list[str], known: Collection[Entry]) -> Choice:
    entry, _ = entry_in(wanted)
    for each in known:
        if entry_name(each).lower() == (entry_name(entry) if entry else wanted).lower():
            return Choice(each, each)
    if len(plain) == 1 and not scattering and (entry or wanted.lower() == "weight"):
        return Choice(plain[0], entry or "")
    for each in scattering:
        if _numbered(each, _ports(scattering)) == entry:
            return Choice(each, each)
    raise InputError(f"hardware.entry is {wanted}, but it has {', '.join(map(entry_name, known))}.")


def _numbered(entry: tuple, names: list[str]) -> tuple:
    """S(Port2,Port1) as S21, and S(out,in) too."""
    digits = [re.sub(r"\D", "", name) for name in names]
    if "" in digits or len(set(digits)) < len(digits):
        digits = [str(number) for number in range(1, len(names) + 1)]
    return tuple((digits[names.index(name)], mode) for name, mode in entry)
