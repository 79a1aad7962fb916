"""python examples/make_wires.py FOLDER: two antennas with a port at each diode, solved by nec2c.

nec2c is a method-of-moments solver for wires. Every wire here is a dipole above a ground plane,
with a port in its middle. `array.s10p` has two feeds among eight diodes, and `channels.npz` has its
fields at some receivers. `patterns/` has its embedded patterns, in the format of HFSS.
`ris.s21p` has two feeds, three receivers, and a surface of 16 diodes.
"""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

BAND_HZ = np.linspace(9.5e9, 10.5e9, 11)
WAVELENGTH_M, SEGMENTS, REFERENCE_OHM = 0.03, 7, 50.0
STEP_DEG = 10
THETAS, PHIS = np.arange(0, 91, STEP_DEG), np.arange(0, 361, STEP_DEG)
Diodes = tuple[float, float, np.ndarray]
"""The resistance, the inductance, and a capacitance for each port after the feeds."""


def grid(rows: int, columns: int, spacing: float = 0.3) -> np.ndarray:
    """The dipoles' centres in wavelengths. They run along y, so rows lie 0.6 apart."""
    y, x = np.indices((rows, columns)).reshape(2, -1)
    return np.stack([spacing * (x - x.mean()), 0.6 * (y - y.mean()), np.full(len(x), 0.25)], 1)


def array(rows: int = 2, columns: int = 5) -> np.ndarray:
    """The middle dipole of each row is a feed, and the feeds come first."""
    centres = grid(rows, columns)
    return centres[np.argsort(np.arange(len(centres)) % columns != columns // 2, kind="stable")]


def ris() -> np.ndarray:
    feeds = [[-0.3, 0, 1.6], [0.3, 0, 1.6]]
    receivers = [[-2.5, 0.3, 1.4], [2.2, -0.4, 1.9], [1.2, 1.5, 2.6]]
    return np.concatenate([feeds, receivers, grid(2, 8)])


def receivers_m(count: int, seed: int = 0) -> np.ndarray:
    """[realisation, receiver, 3]: two users and a target, 0.5 to 1.4 m away."""
    stream = np.random.default_rng(seed)
    height, turn = stream.uniform(0.5, 1, (count, 3)), stream.uniform(0, 2 * np.pi, (count, 3))
    side = np.sqrt(1 - height**2)
    directions = np.stack([side * np.cos(turn), side * np.sin(turn), height], -1)
    return directions * stream.uniform(0.5, 1.4, (count, 3, 1))


def simulate(
    centres: np.ndarray,
    waves: np.ndarray,
    points_m: np.ndarray,
    hertz: float,
    diodes: Diodes | None = None,
    far: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The ports' currents and E at the points, for each row of waves into the first ports.

    Every other port ends in the reference impedance, or in its diode. Phasors are peak values.
    With `far`, the fields are r·E_θ and r·E_φ over the upper half space, with φ changing slowest.
    """
    middle, feeds, cards = SEGMENTS // 2 + 1, waves.shape[1], ["CE"]
    for tag, (x, y, z) in enumerate(WAVELENGTH_M * centres, 1):
        ends = (f"{x:.6f} {y + sign * 0.235 * WAVELENGTH_M:.6f} {z:.6f}" for sign in (-1, 1))
        cards.append(f"GW {tag} {SEGMENTS} {' '.join(ends)} {WAVELENGTH_M / 400}")
    cards += ["GE 0", "GN 1"]
    for port in range(len(centres)):
        is_diode = diodes is not None and port >= feeds
        load = (
            (*diodes[:2], diodes[2][port - feeds]) if diodes and is_diode else (REFERENCE_OHM, 0, 0)
        )
        cards.append(f"LD 0 {port + 1} {middle} {middle} " + " ".join(f"{x:.8g}" for x in load))
    cards.append(f"FR 0 1 0 0 {hertz / 1e6} 0")
    for row in 2 * np.sqrt(REFERENCE_OHM) * waves.astype(complex):
        cards += [
            f"EX 0 {n} {middle} 0 {v.real:.8g} {v.imag:.8g}" for n, v in enumerate(row, 1) if v
        ]
        cards += ["XQ", *(f"NE 0 1 1 1 {x:.6f} {y:.6f} {z:.6f} 0 0 0" for x, y, z in points_m)]
        cards += [f"RP 0 {len(THETAS)} {len(PHIS)} 1000 0 0 {STEP_DEG} {STEP_DEG}"] * far
    with TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN", ""]))
        subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True)
        text = re.sub("LINEAR|RIGHT|LEFT", "", Path(folder, "out").read_text())

    def tables(title: str, columns: int) -> np.ndarray:
        found = []
        for part in text.split(title)[1:]:
            block = re.search(r"(?:\n +-?\d[-+.\dE ]+(?=\n))+", part)
            found += [line.split() for line in block[0].strip().splitlines()] if block else []
        return np.array(found, float).reshape(len(waves), -1, columns)

    currents = tables("CURRENTS AND LOCATION", 10)[:, middle - 1 :: SEGMENTS]
    if far:
        fields = tables("RADIATION PATTERNS", 11)[..., 7:]
    elif len(points_m):
        fields = tables("NEAR ELECTRIC FIELDS", 9)[..., 3:]
    else:
        fields = np.zeros((len(waves), 0, 6))
    fields = fields[..., ::2] * np.exp(1j * np.radians(fields[..., 1::2]))
    return currents[..., 6] + 1j * currents[..., 7], fields


def write_antenna(path: Path, centres: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Write the Touchstone file. Returns H as [subcarrier, point, port]."""
    unit, lines, channels = np.eye(len(centres)), ["! Solved by nec2c", "# Hz S RI R 50"], []
    for hertz in BAND_HZ:
        currents, fields = simulate(centres, unit, points_m, hertz)
        channels.append(fields[..., 1].T)
        for number, row in enumerate(unit - np.sqrt(REFERENCE_OHM) * currents.T):
            pairs = [f"{x.real:.5f} {x.imag:.5f}" for x in row]
            pieces = [" ".join(pairs[first : first + 4]) for first in range(0, len(pairs), 4)]
            lines += [f"{hertz:.0f} " * (number == 0) + pieces[0], *pieces[1:]]
    path.write_text("\n".join([*lines, ""]))
    return np.array(channels)


def write_array(folder: Path, centres: np.ndarray, count: int = 8) -> None:
    path = folder / f"array.s{len(centres)}p"
    fields = write_antenna(path, centres, receivers_m(count).reshape(-1, 3))
    channels = fields.reshape(len(BAND_HZ), count, 3, -1).swapaxes(0, 1).astype(np.complex64)
    np.savez(folder / "channels.npz", H=channels, frequencies_hz=BAND_HZ)


def write_check(folder: Path) -> None:
    """Design for the array, and solve it again with those diodes in place."""
    import unfolded_isac as isac

    feed, diode = isac.MultiportFeed(str(folder / "array.s10p"), (1, 2)), isac.Diode()
    channels = isac.load_channels(folder / "channels.npz", feed.system(), count=1)
    problem = isac.make_problem(channels, isac.Objective(utility="rate"), hardware=diode, feed=feed)
    design = isac.solve(problem, isac.load_model("structured", problem)).design
    capacitance = diode.export(design.parameters, 10e9)["capacitance_f"].numpy()
    diodes = (diode.resistance_ohm, diode.inductance_h, capacitance[0])
    per_feed = [
        simulate(array(), np.eye(2), receivers_m(8)[0], x, diodes)[1][..., 1].T for x in BAND_HZ
    ]
    precoder = design.precoder.numpy()
    np.savez(
        folder / "check.npz",
        capacitance_f=capacitance,
        precoder=precoder,
        fields=per_feed @ precoder[0],
    )


def write_patterns(folder: Path, centres: np.ndarray) -> None:
    """For an incident power of 1 W, each about its own dipole, at every second frequency."""
    theta, phi = np.radians(np.meshgrid(THETAS, PHIS, indexing="ij")).reshape(2, -1)
    towards = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    places, band = WAVELENGTH_M * centres, BAND_HZ[::2]
    head = [f"0 90 {len(THETAS)}", f"0 360 {len(PHIS)}", f"Frequencies {len(band)}"]
    files = [list(head) for _ in places]
    for hertz in band:
        _, fields = simulate(centres, np.sqrt(2) * np.eye(len(places)), places[:0], hertz, far=True)
        fields = fields.reshape(len(places), len(PHIS), -1, 2).swapaxes(1, 2).reshape(fields.shape)
        fields = fields * np.exp(-2j * np.pi * hertz / 299_792_458 * places @ towards)[..., None]
        for lines, field in zip(files, fields, strict=True):
            lines.append(f"Frequency {hertz:.6e}")
            lines += [" ".join(f"{x:z.3f}" for x in row) for row in field.view(float)]
    folder.mkdir()
    listed = ["Source Name File Name X Y Z"]
    for port, (lines, place) in enumerate(zip(files, places, strict=True), 1):
        (folder / f"exportelement_{port}.ffd").write_text("\n".join([*lines, ""]))
        listed.append(f"port{port}:1 exportelement_{port} " + " ".join(f"{x:z.4f}" for x in place))
    (folder / "exportelement.txt").write_text("\n".join([*listed, ""]))


def write_curve(path: Path) -> None:
    """A hyperabrupt junction beside the capacitance of its package. It is no real part's."""
    volts = np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 15])
    rows = [f"{x:g},{0.56 / (1 + x / 2) ** 1.25 + 0.04:.4f}" for x in volts]
    path.write_text("\n".join(["Reverse voltage (V),Capacitance (pF)", *rows, ""]))


def write_pattern_check(folder: Path) -> None:
    """Design from the patterns and the curve, and solve the array again at those voltages."""
    import unfolded_isac as isac

    feed = isac.MultiportFeed(str(folder / "array.s10p"), (1, 2), patterns=str(folder / "patterns"))
    system = isac.System(num_users=2, bandwidth_hz=1.1e9, power_dbm=-5)
    channels = feed.channels(system, count=1, model=isac.NearField((3, 4), polarisation="y"))
    diode = isac.Diode(curve=str(folder / "diode.csv"))
    problem = isac.make_problem(channels, isac.Objective(utility="rate"), hardware=diode, feed=feed)
    design = isac.solve(problem, isac.load_model("structured", problem)).design
    settings = problem.hardware.export(design.parameters, 10e9)
    diodes = (diode.resistance_ohm, diode.inductance_h, settings["capacitance_f"][0].numpy())
    places, waves = np.asarray(channels.positions_m)[0], np.sqrt(2) * np.eye(2)
    np.savez(
        folder / "pattern_check.npz",
        bias_v=settings["bias_v"].numpy(),
        precoder=design.precoder.numpy(),
        positions_m=places,
        near=np.array([simulate(array(), waves, places, x, diodes)[1] for x in BAND_HZ], "c8"),
        far=np.array(
            [simulate(array(), waves, places[:0], x, diodes, True)[1] for x in BAND_HZ[::5]], "c8"
        ),
    )


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir(parents=True)
    write_array(target, array())
    write_antenna(target / "ris.s21p", ris(), np.zeros((0, 3)))
    write_check(target)
    write_patterns(target / "patterns", array())
    write_curve(target / "diode.csv")
    write_pattern_check(target)
