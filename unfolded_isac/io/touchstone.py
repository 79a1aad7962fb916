"""Touchstone files of version 1 and 2, as S-parameters.

scikit-rf is not used here. It scales the Y-parameters of version 1 the wrong way, takes the option
line in one order only, and holds every number of a large file as a Python object.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import MAX_ENTRIES
from unfolded_isac.io.delimited import is_failed
from unfolded_isac.io.text import HERTZ, NUMBER, lines_of

SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)
_LINES_AT_ONCE = 4096
_OPTIONS = (*HERTZ, "s", "y", "z", "ma", "db", "ri", "r")


@dataclass(frozen=True)
class Touchstone:
    """`comments` are those before the data. `parameter` is what the file held: S, Y or Z.

    Without `has_reference`, the file says that it is not renormalised, but not what it refers to.
    """

    frequencies_hz: Float[np.ndarray, "sample"]
    scattering: Complex[np.ndarray, "sample port port"]
    reference_ohm: Complex[np.ndarray, "sample port"]
    parameter: str
    comments: str
    has_reference: bool


@dataclass
class _Header:
    ports: int | None
    unit: str = "ghz"
    parameter: str = "s"
    format: str = "ma"
    references: list[float] = field(default_factory=lambda: [50.0])
    has_options: bool = False
    states_reference: bool = False
    keywords: dict[str, str] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    port_impedances: list[list[str]] = field(default_factory=list)
    """HFSS's comments: each port's own impedance at each frequency."""

    @property
    def matrix_format(self) -> str:
        return self.keywords.get("matrix format", "full")

    def read_options(self, line: str) -> None:
        """They may come in any order. Only the first such line counts."""
        references = []
        if is_failed(f"#{line}") and line.split()[0].lower() not in _OPTIONS:
            raise ValueError
        for word in () if self.has_options else line.lower().split():
            if word in HERTZ:
                self.unit = word
            elif word in ("s", "y", "z"):
                self.parameter = word
            elif word in ("ma", "db", "ri"):
                self.format = word
            elif re.fullmatch(NUMBER, word):
                references.append(float(word.replace(",", ".")))
            elif word != "r":
                raise InputError(f"its option line has {word!r}. It must hold S, Y or Z.")
        self.states_reference |= bool(references)
        self.references, self.has_options = references or self.references, True

    def read_keyword(self, name: str, value: str) -> None:
        self.keywords[name] = value
        if name == "mixed-mode order":
            raise InputError("it holds mixed-mode parameters: export single-ended ones.")
        if name == "number of ports":
            self.ports = int(value)
        if name == "reference":
            self.references, self.states_reference = [float(word) for word in value.split()], True


def count_ports(path: Path) -> int:
    """From the name and the first lines, without reading the data."""
    header = _header_of(path)
    next(_data_lines(path, header), None)
    return _ports(header)


def read_touchstone(path: Path) -> Touchstone:
    header = _header_of(path)
    numbers = _numbers(_data_lines(path, header), header)
    ports = _ports(header)
    pairs = ports**2 if header.matrix_format == "full" else ports * (ports + 1) // 2
    rows = _rows(numbers, 1 + 2 * pairs, may_have_noise=ports == 2 and not header.keywords)
    stated = header.keywords.get("number of frequencies", str(len(rows)))
    if stated != str(len(rows)):
        raise InputError(f"it states {stated} frequencies, but holds {len(rows)}.")
    if not (np.isfinite(rows[:, 0]).all() and np.isfinite(rows[:, 2::2]).all()):
        raise InputError("a frequency or an angle is not finite.")
    references, comments = _references(header, len(rows), path), "\n".join(header.comments)
    is_raw = re.search(r"(?i)not re-?normali[sz]ed", comments)
    scattering = np.empty((len(rows), ports, ports), complex)
    for sample, row in enumerate(rows):
        matrix = _matrix(_complex(row[1::2], row[2::2], header.format), header)
        scattering[sample] = _as_scattering(matrix, references[sample], header)
    return Touchstone(
        rows[:, 0] * HERTZ[header.unit],
        scattering,
        references,
        header.parameter.upper(),
        comments,
        has_reference=bool(header.port_impedances or not is_raw),
    )


def _header_of(path: Path) -> _Header:
    if not path.is_file():
        raise InputError("it is a folder." if path.is_dir() else "it does not exist.")
    suffix = SUFFIX.fullmatch(path.suffix)
    if suffix is None:
        raise InputError("it is not named like a Touchstone file, such as array.s18p or array.ts.")
    return _Header(int(suffix[1]) if suffix[1] else None)


def _ports(header: _Header) -> int:
    if not header.ports:
        raise InputError("it does not say how many ports it has: it needs [Number of Ports].")
    return header.ports


def _data_lines(path: Path, header: _Header) -> Iterator[tuple[int, str]]:
    """The numbered lines of network data. All other lines go into the header."""
    keyword, has_data, impedances = "", False, None
    for number, whole in enumerate(lines_of(path), 1):
        line, _, comment = (part.strip() for part in whole.partition("!"))
        if has_data and re.fullmatch(r"(?i)port impedances?[\s:=]*[-+.\d][-+.,\de\s]*", comment):
            header.port_impedances.append(impedances := re.findall(NUMBER, comment))
        elif impedances is not None and not line and re.fullmatch(r"[-+.\deE\s]+", comment):
            impedances += comment.split()
        else:
            impedances = None
            header.comments += [comment] if not has_data and bool(comment) else []
        try:
            if line.startswith("["):
                name, _, value = line[1:].lower().partition("]")
                header.read_keyword(keyword := name.strip(), value.strip())
            elif line.startswith("#"):
                header.read_options(line[1:])
            elif line and keyword == "reference":
                header.references += map(float, line.split())
            elif line and keyword not in ("begin information", "noise data", "end"):
                has_data = True
                yield number, line
        except InputError:
            raise
        except ValueError:
            raise InputError(f"line {number} needs a number, and has {line[:40]!r}.") from None


def _numbers(lines: Iterator[tuple[int, str]], header: _Header) -> np.ndarray:
    pieces, waiting, count = [], [], 0
    for line in lines:
        waiting.append(line)
        if len(waiting) == _LINES_AT_ONCE:
            pieces.append(_parsed(waiting, header))
            waiting, count = [], count + len(pieces[-1])
            if count > MAX_ENTRIES:
                raise InputError(
                    f"it has over {MAX_ENTRIES:,} numbers, which is the limit: export fewer "
                    "frequencies."
                )
    return np.concatenate([*pieces, _parsed(waiting, header)])


def _parsed(lines: list[tuple[int, str]], header: _Header) -> np.ndarray:
    """In decibels, -inf is a zero."""
    text = " ".join(line for _, line in lines)
    try:
        values = np.array(text.replace(",", " " if "." in text else ".").split(), float)
        if (np.isfinite(values) | (np.isneginf(values) & (header.format == "db"))).all():
            return values
    except ValueError:
        pass
    valid = re.compile(NUMBER + ("|-inf(inity)?" if header.format == "db" else ""), re.IGNORECASE)
    faulty = ((n, x) for n, line in lines for x in line.split() if not valid.fullmatch(x))
    number, word = next(faulty, (lines[0][0], lines[0][1]))
    raise InputError(f"line {number} has {word[:40]!r}, which is not a finite number.")


def _rows(numbers: np.ndarray, width: int, may_have_noise: bool) -> np.ndarray:
    """One row for each frequency. A two-port's noise data begins where the frequency falls."""
    falls = np.flatnonzero(np.diff(numbers[::width]) <= 0)
    if may_have_noise and len(falls):
        network, noise = np.split(numbers, [(falls[0] + 1) * width])
        if len(noise) % 5 == 0 and (np.diff(noise[::5]) > 0).all() and noise[0] > 0:
            numbers = network
    if not len(numbers) or len(numbers) % width:
        raise InputError(
            f"it has {len(numbers)} numbers, but its ports need {width} for each frequency. "
            "It may be cut short, or have the wrong number in its suffix."
        )
    rows = numbers.reshape(-1, width)
    steps = np.diff(rows[:, 0])
    if rows[:, 0].min() < 0 or not ((steps >= 0).all() or (steps < 0).all()):
        raise InputError("its frequencies do not rise. Check the number of ports in its suffix.")
    return rows if (steps >= 0).all() else rows[::-1]


def _complex(first: np.ndarray, second: np.ndarray, format: str) -> np.ndarray:
    if format == "ri":
        return first + 1j * second
    return (first if format == "ma" else 10 ** (first / 20)) * np.exp(1j * np.radians(second))


def _matrix(values: np.ndarray, header: _Header) -> np.ndarray:
    ports = _ports(header)
    if header.matrix_format == "full":
        is_by_column = ports == 2 and header.keywords.get("two-port data order") != "12_21"
        return values.reshape(ports, ports, order="F" if is_by_column else "C")
    half = np.tril_indices if header.matrix_format == "lower" else np.triu_indices
    rows, columns = half(ports)
    matrix = np.empty((ports, ports), complex)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


def _references(header: _Header, samples: int, path: Path) -> np.ndarray:
    ports, own = _ports(header), header.port_impedances
    stated = np.array(header.references, complex)
    if not own or any("renormalizing all ports" in x.lower() for x in header.comments):
        if len(stated) not in (1, ports) or stated.real.min() <= 0:
            raise InputError(f"it needs one positive reference, or one for each of {ports} ports.")
        return np.broadcast_to(stated, (samples, ports))
    if len(own) != samples or {len(row) for row in own} not in ({2 * ports}, {2 * ports**2}):
        raise InputError("its Port Impedance comments do not fit its ports and frequencies.")
    found = np.char.replace(own, ",", ".").astype(float).view(complex)
    if found.shape[1] > ports:  # HFSS writes a matrix for terminals.
        matrix, found = found, found[:, :: ports + 1]
        if np.count_nonzero(matrix) > np.count_nonzero(found):
            raise InputError("its Port Impedance matrix couples the ports: export it renormalised.")
    if header.states_reference and not np.allclose(found, stated[:ports], rtol=0.01):
        warnings.warn(
            f"{path.name} states a reference of {stated[0].real:g} ohm, but its Port Impedance "
            f"comments give {found.real.min():.4g} to {found.real.max():.4g} ohm. The comments "
            "are used. If the data is renormalised, delete them.",
            stacklevel=1,
        )
    return found


def _as_scattering(matrix: np.ndarray, references: np.ndarray, header: _Header) -> np.ndarray:
    """Version 1 stores Y and Z relative to the references, and version 2 in siemens and ohms."""
    if header.parameter == "s":
        return matrix
    sign, identity = 1 if header.parameter == "z" else -1, np.eye(len(matrix))
    if "version" in header.keywords:
        matrix = matrix / np.sqrt(np.outer(references, references)) ** sign
    try:
        return sign * np.linalg.solve(matrix + identity, matrix - identity)
    except np.linalg.LinAlgError:
        raise InputError(
            f"its {header.parameter.upper()} is not that of a passive network."
        ) from None
