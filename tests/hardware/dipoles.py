"""Uncoupled short dipoles along x, whose fields are known exactly, saved as solvers save them."""

import json
from pathlib import Path

import numpy as np

BAND = np.linspace(9.5e9, 10.5e9, 5)
PLACES = np.array([[0.045 * (n % 4 - 1.5), 0.05 * (n // 4 - 1), 0.002 * n] for n in range(12)])
REFLECTED = np.linspace(0.1, 0.7, 12)
THETAS, PHIS = np.arange(0, 181, 10), np.arange(0, 361, 10)
GAIN = 1.5 * 0.75  # Without a loss, dipoles would have to couple.
LIGHT = 299_792_458


def fields(watts, thetas=THETAS, phis=PHIS, places=PLACES, band=BAND):
    """r·E as [port, frequency, θ, φ, 2]."""
    theta, phi = np.radians(np.meshgrid(thetas, phis, indexing="ij"))
    towards = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    turns = np.exp(
        2j * np.pi * band[:, None, None] / LIGHT * np.tensordot(places, towards, 1)[:, None]
    )
    size = np.sqrt(GAIN * (1 - REFLECTED[:, None] ** 2) * 376.73 * watts / (2 * np.pi))[
        ..., None, None
    ]
    return (size * turns)[..., None] * np.stack([np.cos(theta) * np.cos(phi), -np.sin(phi)], -1)


def channel(hertz, points):
    """[frequency, point, port], for receivers along Ludwig's x, with each port's own distance."""
    offsets = points[:, None] - PLACES
    distance = np.linalg.norm(offsets, axis=-1)
    own, common = offsets / distance[..., None], points / np.linalg.norm(points, axis=1)[:, None]
    wanted = [1, 0, 0] - common[:, :1] * (common + np.array([0, 0, 1])) / (1 + common[:, 2:])
    along = (([1, 0, 0] - own[..., :1] * own) * wanted[:, None]).sum(-1)
    turn = 2 * np.pi * hertz[:, None, None] / LIGHT * distance
    return np.sqrt(GAIN * (1 - REFLECTED**2)) * along * np.exp(-1j * turn) / (2 * turn)


def network(names=False, comments=""):
    comments += "".join(f"! Port[{n}] = cell{n}\n" for n in range(1, 13)) * names
    rows = np.c_[BAND, np.tile((np.diag(REFLECTED) + 0j).ravel().view(float), (len(BAND), 1))]
    np.savetxt("a.s12p", rows, header=f"{comments}# Hz S RI R 50", comments="")
    return "a.s12p"


def _rows(values):
    return "".join(" ".join(f"{x:.6e}" for x in row) + "\n" for row in values)


def hfss(watts=1.0, order=range(12), thetas=THETAS, phis=PHIS, as_json=False, change=str):
    (folder := Path("hfss")).mkdir()
    values, listed = fields(watts, thetas, phis, 0 * PLACES), {}
    stated = np.broadcast_to(watts, (12, 5)).tolist()
    for number, port in enumerate(order):
        text = "".join(f"{x[0]} {x[-1]} {len(x)}\n" for x in (thetas, phis)) + "Frequencies 5\n"
        for hertz, block in zip(BAND, values[port], strict=True):
            text += f"Frequency {hertz:.6e}\n" + _rows(block.reshape(-1, 2).view(float))
        (folder / f"e_{number}.ffd").write_text(change(text))
        listed[f"cell{port + 1}"] = {
            "file_name": f"e_{number}.ffd",
            "location": list(map(str, PLACES[port])),
            "incident_power": dict(zip(map(str, BAND), stated[port], strict=True)),
        }
    rows = [f"{x}:1 {y['file_name'][:-4]} {' '.join(y['location'])}\n" for x, y in listed.items()]
    if as_json:
        (folder / "metadata.json").write_text(json.dumps({"element_pattern": listed}))
    (folder / "eep.txt").write_text("Source Name  File Name X  Y  Z\n" + "".join(rows))
    return "hfss"


def hfss_xml(watts, below):
    """The list of 2024 R1 and later, with the patterns in the folder `below` it."""
    folder, sources = Path(hfss(watts, as_json=True)), ""
    listed = json.loads((folder / "metadata.json").read_text())["element_pattern"]
    (folder / below).mkdir(parents=True, exist_ok=True)
    for name, x in listed.items():
        (folder / x["file_name"]).rename(folder / below / x["file_name"])
        powers = "".join(
            f"<Power Freq='{float(f) / 1e9}GHz'><IncidentPower>{w} </IncidentPower></Power>"
            for f, w in x["incident_power"].items()
        )
        sources += (
            f"<Source name='{name}'><Filename>{x['file_name']} </Filename><ReferenceLocation>"
            f"{','.join(x['location'])} </ReferenceLocation>"
            f"<PowerInfo>{powers}</PowerInfo></Source>"
        )
    (folder / "metadata.json").unlink(), (folder / "eep.txt").unlink()
    head = '<?xml version="1.0" encoding="UTF-8"?>\n'
    (folder / "a.xml").write_text(
        f"{head}<Array><ElementPatterns>{sources}</ElementPatterns></Array>"
    )
    return "hfss"


def in_millimetres(heading, unit):
    rows = (
        f"cell{n + 1} e_{n} " + " ".join(f"{1e3 * x:g}{unit}" for x in place)
        for n, place in enumerate(PLACES)
    )
    Path(hfss(), "eep.txt").write_text("\n".join([f"Source Name  File Name  {heading}", *rows]))
    return "hfss"


def cst(by_frequency=False, step=10, powers=True, numbers=range(1, 13)):
    (folder := Path("cst")).mkdir()
    thetas, phis = np.arange(0, 181, step), np.arange(0, 361, step)
    angles = np.array(np.meshgrid(phis, thetas, indexing="ij")).reshape(2, -1).T
    for port, values in enumerate(fields(0.5, thetas, phis)):
        stated = [0.5 * (1 - REFLECTED[port] ** 2)] * 2 + [0.5] if powers else [-1] * 3
        for part in np.array_split(range(5), 5 if by_frequency else 1):
            text = f"// CST Farfield Source File\n \n// Version:\n3.0 \n\nFarfield\n{len(part)}\n"
            text += "0 0 0  // m\n// z-Axis\n0 0 1\n// x-Axis\n1 0 0\n"
            text += "".join(f"{x}\n" for n in part for x in (*stated, BAND[n]))
            for block in values[part]:
                text += f"\n// >> Total #phi samples\n{len(phis)} {len(thetas)}\n\n// >> Phi\n"
                text += _rows(np.c_[angles, block.swapaxes(0, 1).reshape(-1, 2).view(float)])
            (folder / f"farfield (f={BAND[part[0]] / 1e9:g}) [{numbers[port]}].ffs").write_text(
                text
            )
    return "cst"


def arrays(change=lambda x: x, **others):
    values = change(fields(1.0))
    named = {"theta_deg": THETAS, "phi_deg": PHIS, "frequencies_hz": BAND}
    return {"e_theta": values[..., 0], "e_phi": values[..., 1], **named, **others}
