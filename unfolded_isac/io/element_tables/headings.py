"""What a column's heading says: a frequency, a part of a complex number, or a variable."""

import re
from dataclasses import dataclass

_FREQUENCY = re.compile(r"\W*(freq|f\b|f_|stimulus)", re.IGNORECASE)
_PARTS = {
    "real": r"re|real",
    "imag": r"im|imag|imaginary",
    "angle": r"c?ang|angle|arg|phase|pha?|deg|degrees?|rad|radians?",
    "size": r"mag|magnitude|abs|amplitude|amp|db|db20|logmag",
}
_UNITS = {
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?",
    "db": r"db|db20|logmag",
    "linear": r"lin|linear",
}
_FILLERS = r"in|of|the|part|log|unwrapped|u|weight|q"
_PORT = r"(?:[^,()]|\(\d+\))+"
_CST_PORT = r"(?:\d+|[XYZ]m(?:ax|in))(?:\(\d+\))?"
_ENTRIES = (
    re.compile(rf"(?<![a-z])St?\s*\(({_PORT}),({_PORT})\)", re.IGNORECASE),
    re.compile(rf"(?<![a-z])S[_\[]?({_CST_PORT}),\s*({_CST_PORT})\]?", re.IGNORECASE),
    re.compile(r"(?<![a-z])S[_ (]?(\d)_?(\d)(?!\d)", re.IGNORECASE),
)
_ASSIGNMENT = re.compile(r"(\$?\w+)\s*=\s*(?:'([^']*)'|([^\s,;)\]]+))")

Port = tuple[str, int]
"""Its name, and the number of its mode."""
Entry = tuple[Port, Port] | str
"""An S-parameter, to the first port from the second. Any other quantity goes by its name."""


@dataclass(frozen=True)
class Heading:
    """`part` is one of `_PARTS`, or none. `variables` are those that a wide table puts here."""

    text: str
    is_frequency: bool
    entry: Entry
    part: str | None
    unit: str | None
    variables: dict[str, str]

    @classmethod
    def of(cls, text: str) -> "Heading":
        variables = {name: quoted or bare for name, quoted, bare in _ASSIGNMENT.findall(text)}
        entry, rest = entry_in(_ASSIGNMENT.sub("", text))
        words = re.findall(r"[^\W\d_]+(?:20)?", rest.lower().replace("°", " deg "))

        def named(patterns: dict[str, str]) -> str | None:
            found = (x for x, y in patterns.items() if any(re.fullmatch(y, z) for z in words))
            return next(found, None)

        known = "|".join([*_PARTS.values(), *_UNITS.values(), _FILLERS])
        name = " ".join(word for word in words if not re.fullmatch(known, word))
        part = named(_PARTS) or ("size" if entry and "|" in rest else None)
        is_frequency = entry is None and bool(_FREQUENCY.match(text))
        return cls(text, is_frequency, entry or name, part, named(_UNITS), variables)


def entry_in(text: str) -> tuple[tuple[Port, Port] | None, str]:
    """The S-parameter that the text names, and the rest of the text."""
    for pattern in _ENTRIES:
        if found := pattern.search(text):
            return (_port(found[1]), _port(found[2])), text.replace(found[0], " ")
    return None, text


def _port(text: str) -> Port:
    """HFSS writes a mode as `Port2:1`, and CST as `2(1)`."""
    found = re.fullmatch(r"(.*?)(?::(\d+)|\((\d+)\))?", text.strip())
    assert found is not None
    return found[1], int(found[2] or found[3] or 1)


def entry_name(entry: Entry) -> str:
    if isinstance(entry, str):
        return entry or "weight"
    ports = [name if mode == 1 else f"{name}:{mode}" for name, mode in entry]
    return "S" + "".join(ports) if all(len(x) == 1 for x in ports) else f"S({','.join(ports)})"


def protect_commas(line: str) -> str:
    """The line with a stand-in for each comma inside a heading, such as that of S(2,1)."""
    for pattern in (*_ENTRIES[:2], re.compile(r"\([^(),]*,[^()]*\)")):
        line = pattern.sub(lambda found: found[0].replace(",", "\x1f"), line)
    return line
