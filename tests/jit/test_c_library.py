"""The exported C library, built with the system's compiler and compared with `solve`."""

import ctypes
import math
import mmap
import platform
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_isac as isac
from benchmarks.c_library import write_channels
from tests.cases import CELL, NO_PICTURES, SMALL, SMALL_SYSTEM, problem_of, results_in
from tests.hardware.test_multiport import WIRES
from tests.own_networks import Ascent, Box
from tests.solvers.test_surrogate import LOADED, RATE, Scaled
from unfolded_isac.channels import link
from unfolded_isac.jit.c.steps import Plan
from unfolded_isac.jit.c.texts import texts
from unfolded_isac.jit.codegen.machine import portable

pytestmark = [
    pytest.mark.skipif(
        not (shutil.which("cc") and shutil.which("make")), reason="it needs a C compiler and make"
    ),
    pytest.mark.filterwarnings("ignore:The C library of Structured. it has no retries"),
]
STRICTLY = "CFLAGS=-std=c99 -O1 -Wall -Wextra -Werror -pedantic"


def single(objective=RATE, count=6, **settings):
    return problem_of(objective, count=count, precision="single", **{**SMALL, **settings})


def at_power(problem, power_db):
    return replace(problem, system=replace(problem.system, power_db=power_db))


def output(*command, folder="lib"):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def printed_objectives(problem, *emulator):
    write_channels(problem, Path("lib/channels.bin"))
    lines = output(*emulator, "./example", "channels.bin", str(problem.power))
    return torch.tensor([float(x) for x in lines.split()])


def assert_same_mean(found, solution):
    expected = solution.history[:, -1]
    assert len(found) == len(expected)
    assert (found.mean() - expected.mean()).abs() < 0.005 * expected.abs().mean()


class Library:
    def __init__(self, solver, problem, folder="lib"):
        isac.export_c(solver, problem, folder)
        output("make", STRICTLY, "example", "libdesigner.so", folder=folder)
        self.c, self.problem = ctypes.CDLL(str(Path(folder, "libdesigner.so").resolve())), problem
        self.c.designer_workspace_bytes.restype = ctypes.c_size_t
        self.c.designer_init.argtypes = [ctypes.c_void_p, ctypes.c_float]
        self.c.designer_solve.argtypes = [ctypes.c_void_p] * 6
        header = Path(folder, "designer.h").read_text()
        self.codes = {int(y): x for x, y in re.findall(r"DESIGNER_(\w+) = (\d)", header)}

    def workspace(self):
        return np.full(self.c.designer_workspace_bytes(), 255, np.uint8)

    def init(self, workspace, power):
        return self.codes[self.c.designer_init(workspace.ctypes.data, power)]

    def arrays(self, row):
        problem, system = self.problem, self.problem.system
        return [
            problem.gains[row].numpy().copy(),
            problem.reflection[row].numpy().copy(),
            np.empty((len(problem.hardware.names), len(problem.spread)), np.float32),
            np.empty((system.num_subcarriers, problem.num_chains, system.num_columns), "c8"),
            np.empty(1, np.float32),
        ]

    def solve(self, *arrays):
        return self.codes[
            self.c.designer_solve(*(x if x is None else x.ctypes.data for x in arrays))
        ]

    def designs(self, power):
        """The design, and the objective that the library reports."""
        workspace, found = self.workspace(), [self.arrays(x) for x in range(len(self.problem))]
        assert self.init(workspace, power) == "OK"
        assert {self.solve(workspace, *x) for x in found} == {"OK"}
        *_, parameters, precoder, objective = (
            torch.tensor(np.stack(x)) for x in zip(*found, strict=True)
        )
        return isac.Design(parameters.unbind(1), precoder), objective[:, 0]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("unfolded_isac.jit.codegen.machine.OPTIMISATION", 0)
        return Library(isac.Unfolded(3), single(), tmp_path_factory.mktemp("library"))


class Reading(Ascent):
    """Its steps depend on the power."""

    def layer(self, index, point, memory):
        step = 1 / (1 + point.problem.power**0.5)
        slope = point.precoder_gradient()
        change = step * isac.rms(point.precoder) / isac.rms(slope) * slope
        return point.with_precoder(point.precoder + change).projected(), memory


def on_the_wires():
    feed = isac.MultiportFeed(str(WIRES / "array.s10p"), (1, 2))
    channels = isac.load_channels(WIRES / "channels.npz", feed.system(), count=3)
    return isac.make_problem(channels, RATE, hardware=isac.Diode(), feed=feed)


LARGE_GRID = {"num_subcarriers": 530, "subband_size": 64, "count": 2, "power_db": 25}
CASES = {
    "structured": ("structured", lambda: single(isac.Objective(), num_targets=2)),
    "coupled": ("structured", lambda: single(hardware=isac.Varactor(), feed=isac.CoupledFeed())),
    "multiport": (isac.GaussNewton(2, jumps=False), on_the_wires),
    "samples of a large grid": (isac.Unfolded(3), lambda: single(**LARGE_GRID)),
    "several starts": (
        isac.MultiStart(isac.Unfolded(4, hardware=isac.Varactor()), 3),
        lambda: single(**LOADED),
    ),
    "no elements, two streams": (
        isac.Unfolded(3, hardware=isac.Digital()),
        lambda: single(hardware=isac.Digital(), user_antennas=2, streams_per_user=2),
    ),
    "a user's network of our parts": (Scaled(2), lambda: single(subband_size=2)),
    "a user's network that reads the power": (Reading(), single),
}


@pytest.mark.parametrize("case", CASES)
def test_it_designs_as_solve_does_at_any_power(case):
    solver, problem = CASES[case][0], CASES[case][1]()
    solver = isac.load_model(solver, problem) if isinstance(solver, str) else solver
    library = Library(solver, problem)
    for each in (problem, at_power(problem, 30.0)):
        design, objective = library.designs(each.power)
        assert_same_mean(objective, isac.solve(each, solver, "torch"))
        scores = isac.score(each, design)
        torch.testing.assert_close(scores.objective, objective, rtol=2e-3, atol=1e-3)
        torch.testing.assert_close(scores.power_share, torch.ones(len(each)), rtol=1e-4, atol=0)
        torch.testing.assert_close(printed_objectives(each), objective)
    assert math.isfinite(float(output("./example")))


@pytest.mark.parametrize("read", [lambda x: math.sqrt(x.power), lambda x: x.system.power_db])
def test_a_network_that_needs_the_power_as_a_number_serves_only_that_power(read):
    class Numeric(Ascent):
        def layer(self, index, point, memory):
            change = point.precoder_gradient() * (0.1 / read(point.problem))
            return point.with_precoder(point.precoder + change).projected(), memory

    with pytest.warns(UserWarning, match="serves only this problem's power"):
        library = Library(network := Numeric(), problem := single())
    assert_same_mean(library.designs(problem.power)[1], isac.solve(problem, network))
    assert library.init(library.workspace(), 2 * problem.power) == "BAD_POWER"


def test_the_export_says_that_it_has_no_retries():
    with pytest.warns(UserWarning, match="no retries"):
        isac.export_c(isac.Structured(4, retries=1), single(), "lib")
    assert "Unlike solve, it has no retries" in Path("lib/designer.h").read_text()


def test_bad_input_returns_the_code_that_the_header_names(library):
    workspace, arrays = library.workspace(), library.arrays(0)
    assert library.solve(workspace, *arrays) == "NOT_INITIALISED"
    assert library.codes[library.c.designer_init(None, 1.0)] == "NULL_POINTER"
    for power in (0.0, -1.0, math.nan, math.inf):
        assert library.init(workspace, 10.0) == "OK"
        assert library.init(workspace, power) == "BAD_POWER"
        assert library.solve(workspace, *arrays) == "NOT_INITIALISED"
    library.init(workspace, 10.0)
    assert library.solve(workspace.copy(), *arrays) == "NOT_INITIALISED"
    for place in range(6):
        given = [None if x == place else y for x, y in enumerate([workspace, *arrays])]
        assert library.solve(*given) == "NULL_POINTER"
    for array, place, value in ((0, 0, math.nan), (0, -1, complex(0, math.inf)), (1, -1, math.nan)):
        faulty = library.arrays(0)
        faulty[array].flat[place] = value
        assert library.solve(workspace, *faulty) == "CHANNEL_NOT_FINITE"
    assert library.solve(workspace, 1e30 * arrays[0], *arrays[1:]) == "DESIGN_NOT_FINITE"
    assert library.solve(workspace, *arrays) == "OK"
    assert arrays[-1] == library.designs(10.0)[1][0].item()


def test_threads_with_their_own_workspaces_design_at_once(library):
    powers = [1.0, 10.0, 100.0, 1000.0] * 8
    with ThreadPoolExecutor(4) as pool:
        found = [x[1] for x in pool.map(library.designs, powers)]
    assert all(x.equal(library.designs(power)[1]) for x, power in zip(found, powers, strict=True))


def test_it_stays_within_its_arrays(library):
    """Each array ends right before a page that may not be touched."""
    protect, page = ctypes.CDLL(None).mprotect, mmap.PAGESIZE

    def guarded(values):
        size = values.nbytes + -values.nbytes % page
        memory = np.frombuffer(mmap.mmap(-1, size + page), np.uint8)
        assert protect(ctypes.c_void_p(memory.ctypes.data + size), ctypes.c_size_t(page), 0) == 0
        own = memory[size - values.nbytes : size].view(values.dtype).reshape(values.shape)
        own[...] = values
        return own

    workspace, *arrays = map(guarded, [library.workspace(), *library.arrays(0)])
    assert (library.init(workspace, 10.0), library.solve(workspace, *arrays)) == ("OK", "OK")
    assert arrays[-1] == library.designs(10.0)[1][0].item()


@pytest.mark.skipif(not shutil.which("nm"), reason="it needs nm")
def test_it_has_no_state_and_needs_only_libc_and_libm(library):
    symbols = [
        x.split()[-2:]
        for x in output("nm", "designer.o", folder=Path(library.c._name).parent).splitlines()
    ]
    assert {x for x, _ in symbols} <= set("TtrU")
    assert {y for x, y in symbols if x == "T"} == {
        f"designer_{x}" for x in ("init", "solve", "workspace_bytes")
    }
    assert all(re.fullmatch(r"mem(cpy|set)|\w+f", y) for x, y in symbols if x == "U")


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("target", "compiler", "emulator"),
    [
        ("aarch64-linux-gnu", "aarch64-linux-gnu-gcc", ["qemu-aarch64"]),
        (None, "cc", ["qemu-x86_64", "-cpu", "Haswell"]),
    ],
)
def test_it_runs_on_another_processor(target, compiler, emulator):
    if not (
        shutil.which(compiler) and shutil.which(emulator[0]) and platform.machine() == "x86_64"
    ):
        pytest.skip(f"it needs {compiler} and {emulator[0]}")
    isac.export_c(network := isac.GaussNewton(2), problem := single(), "lib", target)
    output("make", f"CC={compiler}", "LDFLAGS=-static")
    assert_same_mean(printed_objectives(problem, *emulator), isac.solve(problem, network, "torch"))


def test_code_for_arm_is_written_without_a_cross_compiler():
    isac.export_c(isac.Unfolded(1), single(), "lib", "aarch64-linux-gnu")
    code = Path("lib/designer.o").read_bytes()
    assert code[:4] == b"\x7fELF" and code[18] == 183  # The number of AArch64.


def from_header(problem, expressions, values=(0.0,)):
    """What a C program with this header prints. `parameters` holds the values."""
    Path("designer.h").write_text(
        texts("Any", Plan(problem, None), portable(None), 0)["designer.h"]
    )
    lines = "".join(f'printf("%.12g ", (double)({x}));' for x in expressions)
    array = f"float parameters[] = {{{', '.join(map(str, values))}}};"
    source = f'#include <stdio.h>\n#include "designer.h"\nint main(void) {{ {array} {lines} }}'
    Path("main.c").write_text(source)
    output("cc", "main.c", "-lm", folder=".")
    return np.array(output("./a.out", folder=".").split(), float)


@pytest.mark.parametrize(
    "hardware",
    [
        *(isac.Lorentzian(), isac.Varactor(bits=3), isac.PhaseShifter(bits=2), isac.Flat()),
        *(isac.Table(CELL), isac.Diode()),
    ],
)
def test_the_header_turns_parameters_into_the_settings_of_a_design_file(hardware):
    problem = on_the_wires() if isinstance(hardware, isac.Diode) else single(hardware=hardware)
    parameters = problem.hardware.deploy(isac.Point.start(problem[0]).design.parameters)
    settings = problem.hardware.export(parameters, problem.system.carrier_hz)
    if isinstance(hardware, isac.Varactor):
        del settings["damping_hz"]  # It is fixed.
    calls = [f"designer_{x}(parameters, {n})" for x in settings for n in range(len(problem.spread))]
    found = from_header(problem, calls, torch.cat(parameters).flatten().tolist())
    for own, (name, expected) in zip(
        found.reshape(len(settings), -1), settings.items(), strict=True
    ):
        expected = expected[0].numpy()
        if name == "phase_rad":
            own, expected = np.exp(1j * own), np.exp(1j * expected)
        np.testing.assert_allclose(own, expected, 1e-4)


@pytest.mark.parametrize("causal", ["native", "true"])
def test_the_header_turns_a_files_channel_into_the_gains(causal):
    h = 1e-4 * np.random.default_rng(0).normal(size=(1, 2, 3, 6, 2)) @ [1, 1j]
    system = isac.System(2, 3, power_dbm=20.0, noise_figure_db=5.0)
    channels = isac.load_channels(h, system, panel=(2, 3), causal=causal, cross_section_m2=2.0)
    problem = isac.make_problem(channels)
    names = ["SCALE", "CONJUGATED", "WATTS * DESIGNER_POWER", "REFLECTION_SCALE"]
    others = ["designer_frequencies_hz[0]", *(f"designer_file_element[{x}]" for x in range(6))]
    scale, conjugated, watts, factor, hertz, *order = from_header(
        problem, [*(f"DESIGNER_{x}" for x in names), *others]
    )
    gains = scale * (h if conjugated else h.conj())[..., np.array(order, int)]
    np.testing.assert_allclose(gains, problem.gains, 1e-5)
    assert watts == pytest.approx(0.1) and hertz == pytest.approx(channels.frequencies_hz[0])
    assert factor * link.reflection(hertz, 2.0) == pytest.approx(
        problem.reflection[0, 0].real.item(), 1e-5
    )


def test_the_command_writes_each_solvers_library(command):
    settings = (*SMALL_SYSTEM, "channels.count=4", "backend=torch", NO_PICTURES, "output_dir=out")
    command("evaluate", *settings, "solvers=[unfolded]", "export_c=true")
    Path("lib").symlink_to("out/designs/unfolded")
    output("make")
    problem = isac.make_problem(isac.make_channels(isac.System(**SMALL), count=4))
    expected = results_in("out")["solvers"]["unfolded"]["objective"]
    assert printed_objectives(problem).mean().item() == pytest.approx(expected, rel=5e-3)
    with pytest.raises(SystemExit, match=r"line_search cannot be exported.*not an Unrolled"):
        command("evaluate", *settings, "solvers=[line_search]", "export_c=true", "overwrite=true")
    with pytest.raises(SystemExit, match=r"export_c: the target.*'arm'"):
        command("evaluate", *settings, "export_c=arm", "overwrite=true")
    assert Path("lib/designer.o").exists()


def test_no_file_is_replaced_unasked():
    Path("lib").mkdir()
    Path("lib/Makefile").write_text("mine")
    with pytest.raises(isac.InputError, match=r"Makefile already exists.*overwrite"):
        isac.export_c(isac.Unfolded(1), single(), "lib")
    assert [x.read_text() for x in Path("lib").iterdir()] == ["mine"]
    isac.export_c(isac.Unfolded(1), single(), "lib", overwrite=True)
    assert len(list(Path("lib").iterdir())) == 4


def test_what_cannot_be_exported_is_refused_by_name():
    class Branching(Ascent):
        def layer(self, index, point, memory):
            return (point.projected() if point.objective.sum() > 0 else point), memory

    usual, plain = isac.Structured(4), single()
    for message, (solver, problem, *target) in {
        "precision=double": (usual, problem_of(**SMALL)),
        "objective.qos=strict": (usual, single(isac.Objective(qos="strict"))),
        "objective.position_weight": (usual, single(isac.Objective(position_weight=1.0))),
        "clutter": (usual, single(radar=isac.Radar(num_clutter=1))),
        "errors.aware=false": (usual, isac.with_pilots(plain, isac.Pilots(2))),
        "Wmmse is not an Unrolled": (isac.Wmmse(), plain),
        "Box is not an Unrolled": (Box(), plain),
        "Branching cannot be compiled": (Branching(), plain),
        "other hardware": (
            isac.Unfolded(1, hardware=isac.Varactor()),
            single(hardware=isac.Varactor(bits=2)),
        ),
        "triple.*'wasm32'": (usual, plain, "wasm32"),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            isac.export_c(solver, problem, "lib", *target)
    assert not Path("lib").exists()
