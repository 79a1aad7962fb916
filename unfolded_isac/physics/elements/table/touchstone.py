"""A folder of Touchstone files, one for each state."""

import io
import re
from itertools import takewhile
from pathlib import Path

from unfolded_isac.errors import InputError, last_line
from unfolded_isac.physics.elements.table.data import Curve
from unfolded_isac.physics.elements.table.delimited import parameters_in, swept
from unfolded_isac.text import decoded

SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def touchstone_curves(folder: Path, state: str | None) -> list[Curve]:
    paths = [x for x in sorted(folder.iterdir()) if SUFFIX.fullmatch(x.suffix) and x.name[0] != "."]
    if not paths:
        raise InputError("the folder has no Touchstone files, such as cell_2.5V.s2p.")
    texts = [decoded(path.read_bytes()) for path in paths]
    variables = [parameters_in(text) for text in texts]
    is_commented = state is not None or any(x != variables[0] for x in variables)
    labels = swept(variables, state) if is_commented else _from_names([x.stem for x in paths])
    return [_curve(*entry) for entry in zip(labels, paths, texts, strict=True)]


def _from_names(names: list[str]) -> list[str]:
    """The names without their common beginning, but never cut inside a number or a word."""
    same = takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
    shared = re.sub(r"(?<=[_ =])[A-Za-z]+$|[-+]?[\d.,]*p?$", "", "".join(x[0] for x in same))
    shared += "-" * all(name.startswith(f"{shared}-") and shared[-1:].isalnum() for name in names)
    return [re.sub(r"(?<=\d)p(?=\d)", ".", name[len(shared) :] or name) for name in names]


def _curve(label: str, path: Path, text: str) -> Curve:
    from skrf.io.touchstone import Touchstone  # `skrf.Network` would try to unpickle the file.

    stream = io.StringIO(text, newline=None)
    stream.name = path.name.lower()
    try:
        parsed = Touchstone(stream)
        frequencies, matrix = parsed.get_sparameter_arrays()
    except Exception as error:  # scikit-rf has many errors for a broken file.
        raise InputError(f"{path.name} is not a Touchstone file ({last_line(error)}).") from None
    if not len(frequencies) or matrix.shape[1] > 2:
        raise InputError(f"{path.name} must hold some frequencies of one port or two.")
    entries = dict(zip(("s11", "s21"), matrix[:, :, 0].T, strict=False))
    return Curve.of(label, frequencies, entries)
