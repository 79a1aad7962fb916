"""Telling an element's states apart, and putting them in order."""

import re
import warnings
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.text import NUMBER

CST_PARAMETERS = re.compile(r"Parameters\s*=\s*\{(.*?)\}", re.IGNORECASE)
_HFSS_VARIABLES = re.compile(r"Variables:?((?:\s*[!#%]?\s*\$?\w+ *=.*)+)", re.IGNORECASE)
_CALIBRATION = re.compile(
    r"thru|through|cal\w*|ref\w*|open|short|load|match|line|empty|background|baseline|fixture|isol\w*"
)
_TOKEN = r"\d+(?:[.,p]\d+)?(?:[eE][-+]?\d+)?|."
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "k": 1e3}
Variables = dict[str, str]


def variables_in(comments: str) -> Variables:
    """From CST's `Parameters = {a=1; V=5}`, or from the lines under HFSS's `Variables:`."""
    if found := CST_PARAMETERS.search(comments):
        entries = found[1].split(";")
    else:
        entries = found[1].splitlines() if (found := _HFSS_VARIABLES.search(comments)) else []
    pairs = (entry.strip("!#% \t").partition("=") for entry in entries)
    return {name.strip(): value.strip(" '") for name, _, value in pairs if value}


def bare(name: str) -> str:
    """A variable's name without its unit."""
    return re.sub(r"\s*[\[(/].*", "", name).strip(" $")


def swept(variables: Sequence[Variables], chosen: str | None) -> list[str]:
    """A label for each set of variables: the one that changes, or the one that is chosen."""
    known = list(dict.fromkeys(name for each in variables for name in each))
    names = [x for x in known if bare(x).lower() == bare(chosen or "state").lower()]
    if chosen is not None and not names:
        listed = ", ".join(map(bare, known)) or "none"
        raise InputError(f"hardware.state is {chosen!r}, but its variables are: {listed}.")
    names = names or _independent(variables, known)
    if len(names) > 1:
        raise InputError(
            f"{' and '.join(map(bare, names))} all change. Name the state with hardware.state."
        )
    if not names:
        raise InputError("it has no column or variable that tells the states apart.")
    unit = re.search(r"[\[(/]\s*([^\])]*)", names[0])
    values = (each.get(names[0], "").strip() for each in variables)
    return [
        f"{float(x.replace(',', '.')):.10g} {unit[1] if unit else ''}".strip()
        if re.fullmatch(NUMBER, x)
        else x
        for x in values
    ]


def _independent(variables: Sequence[Variables], names: list[str]) -> list[str]:
    """Those that change, without any that only follows another, as a capacitance its bias."""

    def count(*together: str) -> int:
        return len({tuple(each.get(name) for name in together) for each in variables})

    found: list[str] = []
    for name in sorted(names, key=count, reverse=True):
        if count(name) > 1 and all(count(name, other) > count(other) for other in found):
            found.append(name)
    return found


def without_calibration(paths: list[Path]) -> list[Path]:
    """A measurement's folder often has a thru or a load beside the states."""
    words = [set(re.findall(r"[a-z]+", path.stem.lower())) for path in paths]
    shared = set.intersection(*words)
    states = [
        path
        for path, own in zip(paths, words, strict=True)
        if not any(map(_CALIBRATION.fullmatch, own - shared))
    ]
    if sum(bool(re.search(r"\d", x.stem)) for x in states) < 2:  # A switch may be open or short.
        states = paths
    if others := [path.name for path in paths if path not in states]:
        warnings.warn(
            f"Left out as calibration, and not applied to the states: {', '.join(others)}. "
            "Rename a file that is a state.",
            stacklevel=1,
        )
    unlike = [path.name for path in states if not re.search(r"\d", path.stem)]
    if 0 < len(unlike) < len(states) - 1:
        warnings.warn(
            f"Taken for a state, though its name has no number: {', '.join(unlike)}. Move it out "
            "of the folder if it is none.",
            stacklevel=1,
        )
    return states


def labels_from_names(names: list[str]) -> list[str]:
    """The names without their common beginning, but never cut inside a number or a word."""
    tokens = (re.findall(_TOKEN, name) for name in names)
    same = "".join(x[0] for x in takewhile(lambda x: len(set(x)) == 1, zip(*tokens, strict=False)))
    shared = re.sub(r"(?<=[_ =])[A-Za-z]+$|[-+]$", "", same)
    shared += (
        "-"
        if all(name.startswith(f"{shared}-") and shared[-1:].isalnum() for name in names)
        else ""
    )
    return [re.sub(r"(?<=\d)p(?=\d)", ".", name[len(shared) :] or name) for name in names]


def order_of(labels: list[str]) -> list[int]:
    """The states by value, so 2.5 V before 10 V. Labels without a number go by the alphabet."""

    def key(place: int) -> tuple[list[float], str]:
        found = re.findall(rf"({NUMBER})\s*(?:([fpnuµmk])(?=[VFAHm]|[Oo]hm))?", labels[place])
        values = [float(x.replace(",", ".")) * _PREFIXES.get(prefix, 1) for x, prefix in found]
        return values, labels[place].lower()

    if len(labels) < 2:
        raise InputError(f"an element needs two states or more, and it has {len(labels)}.")
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"state {label} is there twice.")
    if all(label.isdecimal() for label in labels):
        # Codes count up from 0 or 1. Whole volts, such as 0, 5, 10, leave far wider gaps.
        codes = sorted(map(int, labels))
        missing = sorted(set(range(codes[0], min(codes[-1], 2 * len(codes)))) - set(codes))
        if (
            codes[0] <= 1
            and len(missing) == 1
            and len(codes) > 2
            and codes[-1] - codes[0] == len(codes)
        ):
            raise InputError(
                f"state {missing[0]} is missing. If the states are not codes, give them a unit, "
                f"as in {codes[-1]}V."
            )
    return sorted(range(len(labels)), key=key)
