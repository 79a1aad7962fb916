"""From the setting `feed.patterns` to patterns at the subcarriers, and an account of them."""

import json
import math
import sys
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from unfolded_isac.channels.sphere import Grid
from unfolded_isac.common import sampling
from unfolded_isac.common.errors import InputError, naming
from unfolded_isac.hardware.patterns import checks
from unfolded_isac.hardware.patterns.embedded import FREE_SPACE_OHM, MOST_RINGS, Patterns
from unfolded_isac.hardware.patterns.port import Summary, prepared
from unfolded_isac.io.atomic import replacing
from unfolded_isac.io.cache import DiskCache
from unfolded_isac.io.pattern_files.ports import PortFiles, entries_of, stamp
from unfolded_isac.io.pattern_files.text import USUAL_FRAME
from unfolded_isac.version import __version__

MAX_SAMPLES = 2**29
"""Of all ports together: directions × frequencies. Each takes 16 bytes on disk."""
_IN_MEMORY = 2**24
_QUIET_SAMPLES = 2**21
_USUAL_POWER_W = {".ffs": 0.5}
_LISTED_PORTS = 16
CACHE = DiskCache("patterns", 2**34)


def read_patterns(
    path: Path, scattering: np.ndarray, comments: str, band_hz: np.ndarray, power_w: float | None
) -> tuple[Patterns, str]:
    """`scattering` is at the subcarriers, and `comments` are those of its file."""
    entries, matching = entries_of(path, scattering.shape[1], comments)
    if (samples := sum(x.samples for x in entries)) > MAX_SAMPLES:
        raise InputError(
            f"it has {samples:,} ports × directions × frequencies, past the limit of "
            f"{MAX_SAMPLES:,}. Export coarser angles, or fewer frequencies."
        )
    keys = [_key_of(x) for x in entries]
    ports = _summaries(entries, keys, band_hz, scattering, samples > _QUIET_SAMPLES)
    paths = [CACHE.path(x, ".npy") for x in keys]
    hertz = np.array(ports[0].frequencies_hz)
    line = sampling.interpolated(hertz, np.eye(len(hertz)), band_hz)
    powers, source = _incident(entries, ports, power_w)
    names = [f"port {n} ({x.files[0].name})" for n, x in enumerate(entries, 1)]

    def at_band(values: ArrayLike) -> np.ndarray:
        return line @ np.transpose(values)

    nearest = line.max(1, keepdims=True)
    bends = 4 * nearest * (1 - nearest) * at_band([x.bends for x in ports])  # 0 on a sample.
    checks.check_sampling(at_band([x.roughness for x in ports]).max(0), bends.max(0))
    efficiency = checks.efficiencies(at_band([x.radiated_w for x in ports] / powers), scattering)
    checks.check_power(efficiency, float(powers.mean()), source)
    checks.check_each_port(efficiency, names)
    if all(x.powers_w and np.min(x.powers_w) > 0 for x in ports):
        checks.check_accepted(
            at_band([np.divide(*np.transpose(x.powers_w)) for x in ports]), scattering
        )

    origins = _origins(entries, ports)
    centres = origins + [x.centre_m for x in ports]
    has_places = entries[0].place_m is not None
    if has_places:
        checks.check_lengths(np.array([x.place_m for x in entries]), band_hz)
    turns = np.exp(1j * at_band([x.turns for x in ports]).T)
    to_gain = np.sqrt(2 * np.pi / (FREE_SPACE_OHM * powers))
    thetas, widest, phis, first_phi = ports[0].grid
    patterns = Patterns(
        [np.load(x) for x in paths] if samples <= _IN_MEMORY else paths,
        Grid(int(thetas), widest, int(phis), first_phi),
        (turns[..., None] * line * to_gain[:, None]).astype(np.complex64),
        band_hz,
        centres,
        np.array([x.place_m for x in entries]) if has_places else centres,
    )
    if patterns.rings <= MOST_RINGS:
        middle = int(abs(band_hz - band_hz.mean()).argmin())
        key = (keys, origins.tolist(), powers.tolist(), band_hz[middle].item())
        checks.check_passive(_radiation(patterns, middle, key), scattering[middle], names)
    if entries[0].files[0].suffix.lower() == ".ffd" and not has_places:
        warnings.warn(
            "feed.patterns has no list of HFSS's, so all phases are taken about one origin. If "
            "each is about its own element, put its XML file or exportelement.txt into the folder.",
            stacklevel=1,
        )
    CACHE.trim()
    watts = " to ".join(dict.fromkeys(f"{x:g}" for x in (powers.min(), powers.max())))
    hint = "; see feed.pattern_power_w" if source == "assumed" else ""
    lines = [
        f"Read {path}: {len(entries)} patterns, matched to the ports {matching}.",
        _extent(patterns.grid, hertz),
        f"Incident power {watts} W, as {source}{hint}. The ports radiate "
        f"{np.nanmin(efficiency):.0%} to {np.nanmax(efficiency):.0%} of what they accept.",
        "Distances are from "
        + ("the ports' places." if has_places else "each pattern's phase centre."),
    ]
    return patterns, "\n  ".join([*lines, *_by_port(entries, patterns.places_m)])


def _summaries(
    entries: list[PortFiles],
    keys: list[object],
    band_hz: np.ndarray,
    scattering: np.ndarray,
    is_long: bool,
) -> list[Summary]:
    """One file at a time. Each is checked at once, so that a fault does not wait for the others."""
    known, found = [_cached_summary(x) for x in keys], list[Summary]()
    is_hidden = not is_long or all(known)
    interval = 0.5 if sys.stderr.isatty() else 10
    bar = tqdm(entries, "Reading patterns", unit="port", disable=is_hidden, mininterval=interval)
    for entry, key, summary in zip(bar, keys, known, strict=True):
        with naming(f"port {len(found) + 1}"):
            found.append(own := summary or _read_to_cache(entry, key))
            checks.check_band(np.array(own.frequencies_hz), band_hz, scattering)
            if own.grid != found[0].grid or own.frequencies_hz != found[0].frequencies_hz:
                raise InputError(f"{entry.name} has other angles or frequencies than port 1.")
    return found


def _incident(
    entries: list[PortFiles], ports: list[Summary], setting: float | None
) -> tuple[np.ndarray, str]:
    """[port, sample], and whether it is `stated` by the files, `set`, or `assumed`."""
    hertz = np.array(ports[0].frequencies_hz)
    stated = np.array([_stated(x, y, hertz) for x, y in zip(entries, ports, strict=True)])
    is_known = stated > 0
    if setting and not np.allclose(stated[is_known], setting, 0.01):
        raise InputError(
            f"it states its power, {stated[is_known].mean():g} W: unset feed.pattern_power_w."
        )
    if is_known.all():
        return stated, "stated"
    if is_known.any() and not setting:
        name = entries[int(is_known.all(1).argmin())].name
        raise InputError(f"it states the incident power of some ports, but not that of {name}.")
    usual = _USUAL_POWER_W.get(entries[0].files[0].suffix.lower(), 1.0)
    return np.full(stated.shape, setting or usual), "set" if setting else "assumed"


def _stated(entry: PortFiles, port: Summary, hertz: np.ndarray) -> np.ndarray:
    """The incident power at each sample, or else 0."""
    if port.powers_w:
        return np.array(port.powers_w)[:, 1]
    if not entry.powers_w:
        return np.zeros(len(hertz))
    given_hz, watts = np.array(sorted(entry.powers_w.items())).T
    if np.ptp(watts) and (hertz[0] < 0.999 * given_hz[0] or hertz[-1] > 1.001 * given_hz[-1]):
        raise InputError(f"the incident power of {entry.name} is not stated for all frequencies.")
    return np.interp(hertz, given_hz, watts)


def _origins(entries: list[PortFiles], ports: list[Summary]) -> np.ndarray:
    """CST's files usually share their frame. If they do not, each lies at its own position."""
    frames = np.array([x.frame for x in ports])
    if np.ptp(frames, 0).max() < 1e-9:
        return np.array([x.origin_m for x in entries])
    if not np.allclose(frames[:, 3:], USUAL_FRAME[3:]):
        raise InputError("its files have different frames: export them all with the same axes.")
    return frames[:, :3]


def _extent(grid: Grid, hertz: np.ndarray) -> str:
    theta, phi = map(math.degrees, grid.steps)
    band = " to ".join(dict.fromkeys(f"{x / 1e9:g}" for x in hertz[[0, -1]]))
    return (
        f"θ up to {math.degrees(grid.widest):g}° in steps of {theta:g}°, φ in steps of {phi:g}°, "
        f"at {len(hertz)} frequencies: {band} GHz."
    )


def _by_port(entries: list[PortFiles], places_m: np.ndarray) -> list[str]:
    lines = [
        f"Port {n}: {x.files[0].name}, at ({', '.join(f'{1e3 * y:z.1f}' for y in place)}) mm"
        for n, (x, place) in enumerate(zip(entries, places_m, strict=True), 1)
    ]
    return (
        lines if len(lines) <= _LISTED_PORTS else [*lines[: _LISTED_PORTS - 4], "...", *lines[-2:]]
    )


def _key_of(entry: PortFiles) -> object:
    """A file that is edited or exported again has another time."""
    return entry.name, [(stamp(x), x.stat().st_mtime_ns) for x in entry.files], __version__


def _cached_summary(key: object) -> Summary | None:
    """None unless its fields are whole too."""
    with suppress(OSError, ValueError, TypeError, EOFError):
        summary = Summary(**json.loads(CACHE.load(key) or b""))
        np.load(path := CACHE.path(key, ".npy"), "r")
        CACHE.mark_used(path)
        return summary
    return None


def _read_to_cache(entry: PortFiles, key: object) -> Summary:
    fields, summary = prepared(entry.read())
    with replacing(CACHE.path(key, ".npy")) as temporary:
        np.save(temporary, fields, allow_pickle=False)
    CACHE.store(key, json.dumps(asdict(summary)).encode())
    return summary


def _radiation(patterns: Patterns, subcarrier: int, key: object) -> np.ndarray:
    if (stored := CACHE.load(key)) is None:
        CACHE.store(key, stored := patterns.radiation(subcarrier).tobytes())
    return np.frombuffer(stored, complex).reshape(len(patterns.fields), -1)
