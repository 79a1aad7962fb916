"""The list that HFSS writes beside its patterns: as text, as XML, or as PyAEDT's JSON."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.text import HERTZ, NUMBER, decoded

METRES = {"m": 1, "meter": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "mil": 2.54e-5}
_WATTS = {"w": 1, "mw": 1e-3}
_LENGTH = rf"({NUMBER}\s*(?:{'|'.join(METRES)})?)"
_ROW = re.compile(rf"\s*(.*\S)\s+(\S+)\s+{_LENGTH}\s+{_LENGTH}\s+{_LENGTH}\s*")
_SIGNS = {".txt": r"^\s*source name", ".json": '"element_pattern"', ".xml": "<ElementPatterns"}
_MAX_BYTES = 2**24


class Listed(NamedTuple):
    """One source. `powers_w` has its incident power by frequency, and may be empty."""

    name: str
    file: str
    place_m: tuple[float, ...]
    powers_w: dict[float, float]


def is_list(path: Path) -> bool:
    sign = _SIGNS.get(path.suffix.lower())
    if sign is None or not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return False
    return bool(re.search(sign, decoded(path.read_bytes()), re.IGNORECASE))


def read_list(path: Path) -> list[Listed]:
    read = {".txt": _text, ".json": _json, ".xml": _xml}[path.suffix.lower()]
    found: list[Listed] = []
    try:
        for name, file, place, powers in read(decoded(path.read_bytes())):
            x, y, z = (_quantity(length, METRES) for length in place)
            stated = {_hertz(f): _quantity(w, _WATTS) for f, w in powers.items() if w}
            found.append(Listed(name.strip(), file.strip(), (x, y, z), stated))
    except (ElementTree.ParseError, json.JSONDecodeError) as error:
        raise InputError(f"{path.name} is damaged: {error}.") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"entry {len(found) + 1} of {path.name} needs a source, a file, X, Y and Z. Any power "
            "must be a number."
        ) from None
    return found


def _quantity(value: Any, units: dict[str, float]) -> float:
    found: Any = re.fullmatch(rf"\s*({NUMBER})\s*([a-z]*)\s*", str(value).lower())
    return float(found[1].replace(",", ".")) * (units[found[2]] if found[2] else 1)


def _hertz(value: Any) -> float:
    """No pattern is below 1 kHz, so bare numbers that small are gigahertz."""
    found = _quantity(value, HERTZ)
    return found * 1e9 if found < 1e3 else found


def _text(text: str) -> Iterator[Any]:
    """The heading may name the lengths' unit, as in X (mm)."""
    heading, *lines = filter(str.strip, text.splitlines())
    unit = re.search(rf"(?<=[(\[/_])\s*({'|'.join(METRES)})\b", heading.lower())
    for line in lines:
        name, file, *place = _ROW.fullmatch(line).groups()  # type: ignore[union-attr]
        yield name, file, [x + unit[1] if unit and x[-1].isdigit() else x for x in place], {}


def _json(text: str) -> Iterator[Any]:
    for name, source in json.loads(text)["element_pattern"].items():
        yield name, source["file_name"], source["location"], source.get("incident_power") or {}


def _xml(text: str) -> Iterator[Any]:
    if "<!ENTITY" in text:  # Entities can expand without limit.
        raise ElementTree.ParseError("it declares entities")
    for source in ElementTree.fromstring(text.lstrip()).iterfind(".//Source[Filename]"):
        place = str(source.findtext("ReferenceLocation")).split(",")
        powers = {x.get("Freq"): x.findtext("IncidentPower") for x in source.iter("Power")}
        yield source.get("name"), source.findtext("Filename"), place, powers
