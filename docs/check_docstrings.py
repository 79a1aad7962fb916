"""Fail if the reference lacks a public name, or a docstring lacks an argument or a result."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import unfolded_isac as isac

_ENTRY = re.compile(r"^\.\. auto\w+:: (\w+)\n(?:   :members: (.*(?:\n      .*)*))?", re.MULTILINE)


def section(docstring: str, heading: str) -> str:
    found = re.search(rf"^{heading}:\n((?: .*\n?)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def documented_arguments(item: Any) -> set[str]:
    """An entry under "Args" may name several, as in "first, second: As in `Other`."."""
    listed = section(inspect.cleandoc(item.__doc__ or ""), "Args")
    entries = re.findall(r"^    ([*\w][*\w, ]*): \S", listed, re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def faults_of(item: Any) -> Iterator[str]:
    """Of a class, a function, a method or a property. An inherited docstring does not count."""
    docstring = inspect.cleandoc(item.__doc__ or "")
    is_class = inspect.isclass(item)
    if not docstring or (is_class and docstring.startswith(f"{item.__name__}(")):
        yield "it has no docstring"
    if not callable(item) or (is_class and issubclass(item, Exception)):
        return
    signature = inspect.signature(item)
    arguments = {x for x in signature.parameters if x != "self" and not x.startswith("_")}
    documented = documented_arguments(item)
    for name in sorted(arguments - documented):
        yield f"its argument {name} is not documented"
    for name in sorted(documented - arguments):
        yield f"it documents {name}, which is no argument"
    has_result = not is_class and signature.return_annotation is not None
    if has_result and not (section(docstring, "Returns") or section(docstring, "Yields")):
        yield "its result is not documented"


def faults(reference: str) -> Iterator[str]:
    members = dict(_ENTRY.findall(reference))
    for name in isac.__all__:
        if name not in members:
            yield f"{name}: docs/api does not list it"
        owner = getattr(isac, name)
        yield from (f"{name}: {x}" for x in faults_of(owner))
        for member in re.findall(r"\w+", members.get(name, "")):
            item = getattr(owner, member, None)  # Sphinx checks that it exists.
            if inspect.isroutine(item) or isinstance(item, property):
                yield from (f"{name}.{member}: {x}" for x in faults_of(item))


if __name__ == "__main__":
    pages = Path(__file__).parent.glob("api/*.md")
    found = list(faults("\n".join(x.read_text("utf-8") for x in pages)))
    sys.exit("\n".join(found) or None)
