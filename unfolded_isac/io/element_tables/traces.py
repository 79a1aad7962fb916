"""From the blocks of a text table to each state's complex values.

Long tables, wide tables and CST's blocks all become traces: one column at one state.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.delimited import Numbers, split_unit
from unfolded_isac.io.element_tables.blocks import Block
from unfolded_isac.io.element_tables.complex_columns import PartColumn, joined
from unfolded_isac.io.element_tables.entries import Choice, Reading, choose, is_transmission
from unfolded_isac.io.element_tables.headings import Entry, Heading, entry_name
from unfolded_isac.io.element_tables.states import Variables, bare
from unfolded_isac.io.text import HERTZ

_PAIRS = (("real", "imag"), ("size", "angle"))


@dataclass(frozen=True)
class StateColumn:
    variables: Variables
    heading: Heading
    frequencies_hz: np.ndarray
    values: np.ndarray
    line: int
    """Where it begins."""


def choice_in(blocks: Sequence[Block], wanted: str | None) -> tuple[Choice, list[Entry]]:
    """The weight, and all entries to read."""
    parts: dict[Entry, set[str]] = defaultdict(set)
    headings = [x for block in blocks for x in block.headings]
    for heading in (x for x in headings if x.part and not x.is_frequency):
        parts[heading.entry].add(str(heading.part))
    whole = [x for x, found in parts.items() if any(found >= set(pair) for pair in _PAIRS)]
    choice = choose([x for x in parts if x in whole or not isinstance(x, str)] or parts, wanted)
    if choice.source not in whole:
        raise InputError(
            "it needs the real and imaginary part, or the magnitude and phase, of "
            f"{entry_name(choice.source)}. Its columns are "
            f"{', '.join(dict.fromkeys(x.text for x in headings))[:300]}."
        )
    return choice, choice.beside(whole)


def traces_of(block: Block, entries: list[Entry], state: str | None) -> Iterator[StateColumn]:
    """A column goes with the nearest frequencies to its left."""
    headings = block.headings
    columns = [block.texts(place) for place in range(len(headings))]
    axes = [place for place, x in enumerate(headings) if x.is_frequency]
    is_state = [bare(x.text).lower() == bare(state or "state").lower() for x in headings]
    axes = [x for x in axes if not is_state[x]] or axes
    if not any(x.part for x in headings[axes[0] : axes[-1]]):  # Such as a resonance, f_res.
        axes = [max(axes, key=lambda x: len(set(columns[x])))]
    hertz = {x: _frequencies(block, x) for x in axes}
    is_variable = [
        is_state[place] or _is_swept(column, hertz[axes[0]]) for place, column in enumerate(columns)
    ]
    data = [x for x, y in enumerate(headings) if y.entry in entries and y.part and x not in axes]
    data = [x for x in data if not (is_variable[x] and _is_spare(x, data, headings, is_variable))]
    variables = [
        place
        for place, heading in enumerate(headings)
        if is_variable[place] and place not in (*axes, *data) and isinstance(heading.entry, str)
    ]
    groups = defaultdict(list)
    for row in range(len(columns[0])):
        groups[tuple(columns[place][row] for place in variables)].append(row)
    for texts, rows in groups.items():
        own = {
            headings[x].text: _value(y, block.numbers)
            for x, y in zip(variables, texts, strict=True)
        }
        for place in data:
            heading, frequencies = headings[place], hertz[_axis_of(place, axes)]
            # In a wide table, a state has empty cells at the frequencies of the others.
            filled = [x for x in rows if columns[place][x] or not heading.variables]
            values, unit = block.values(place, [block.rows[x] for x in filled])
            heading = replace(heading, unit=unit or heading.unit)
            given = {**block.variables, **own, **heading.variables}
            yield StateColumn(given, heading, frequencies[filled], values, block.rows[rows[0]].line)


def _axis_of(place: int, axes: list[int]) -> int:
    return max((x for x in axes if x < place), default=axes[0])


def _value(text: str, numbers: Numbers) -> str:
    digits, unit = split_unit(text) or ("", "")
    return numbers.plain(digits) if digits and not unit else text


def _frequencies(block: Block, column: int) -> np.ndarray:
    values, unit = block.values(column, block.rows)
    if unit == "hz":
        return values
    named = re.search(r"[kmgt]?hz", block.headings[column].text.lower())
    # No table ends below 1 kHz, so bare numbers that small are gigahertz.
    return values * (HERTZ[named[0]] if named else 1e9 if values.max() < 1e3 else 1)


def _is_swept(column: list[str], frequencies_hz: np.ndarray) -> bool:
    """Whether each of its values holds over a band. A port's impedance or a row's number do not."""
    groups = defaultdict(list)
    for text, frequency in zip(column, frequencies_hz, strict=True):
        groups[text].append(frequency)
    bands = [x for x in groups.values() if min(x) < max(x)]
    if 2 * sum(map(len, bands)) <= len(column):  # A few odd cells are refused later, by name.
        return not np.ptp(frequencies_hz)
    return bool(max(map(min, bands)) < min(map(max, bands)))


def _is_spare(
    place: int, data: list[int], headings: list[Heading], is_variable: list[bool]
) -> bool:
    """Whether the weight is whole without this column, which may be a state such as `angle`."""
    own = headings[place]
    others = [x for x in data if x != place and headings[x].entry == own.entry]
    parts = {headings[x].part for x in others if not is_variable[x] or headings[x].part != own.part}
    is_whole = any(parts >= set(pair) for pair in _PAIRS)
    return isinstance(own.entry, str) and own.part in _PAIRS[1] and is_whole


def readings_of(
    traces: Sequence[StateColumn], labels: Sequence[str], choice: Choice, phase_unit: str | None
) -> tuple[list[Reading], str]:
    """One reading for each distinct label, and the columns that gave the chosen entry."""
    states = list(dict.fromkeys(labels))
    grouped: dict[Entry, dict[tuple[str, str], list[StateColumn]]] = {choice.source: {}}
    for trace, label in zip(traces, labels, strict=True):
        own = grouped.setdefault(trace.heading.entry, {})
        own.setdefault((str(trace.heading.part), label), []).append(trace)
    readings: dict[str, Reading] = {}
    source = ""
    for entry, own in grouped.items():
        pair = next((x for x in _PAIRS if all((y, z) in own for y in x for z in states)), None)
        if pair is None and entry == choice.source:
            raise InputError(f"some states lack a part of {entry_name(entry)}.")
        if pair is None:
            continue
        merged = {(x, y): _merged(own[x, y], y) for x in pair for y in states}
        for (_, label), trace in merged.items():
            first = readings.setdefault(label, Reading(label, trace.frequencies_hz, {}))
            if not np.array_equal(first.frequencies_hz, trace.frequencies_hz):
                raise InputError(f"the columns of state {label} have different frequencies.")
        headings = {x: merged[x, states[0]].heading for x in pair}
        parts = {
            x: PartColumn(y.text, y.unit, [merged[x, label].values for label in states])
            for x, y in headings.items()
        }
        if entry != choice.source and "angle" in parts:  # Only its power matters.
            parts["angle"] = replace(parts["angle"], unit=phase_unit or "deg")
        is_notch = choice.is_transmission if entry == choice.source else is_transmission(entry)
        values, columns = joined(parts, phase_unit, is_notch)
        for label, each in zip(states, values, strict=True):
            readings[label].entries[entry] = each
        source = source or columns
    return list(readings.values()), source


def _merged(traces: list[StateColumn], label: str) -> StateColumn:
    """The traces of one part at one state. Of a magnitude in two units, the first is taken."""
    traces = [x for x in traces if x.heading.unit == traces[0].heading.unit]
    frequencies = np.concatenate([x.frequencies_hz for x in traces])
    values = np.concatenate([x.values for x in traces])
    distinct, first, place = np.unique(frequencies, return_index=True, return_inverse=True)
    if not len(values):
        raise InputError(f"state {label} has no values of {traces[0].heading.text}.")
    if not np.allclose(values, values[first][place]):
        raise InputError(
            f"state {label} has two different weights at one frequency. If the table sweeps "
            "a second variable, export only one of its values."
        )
    return replace(traces[0], frequencies_hz=distinct, values=values[first])
