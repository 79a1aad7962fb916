"""A trained network as a program of `torch.export`, which runs without this package."""

import copy
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor, nn

from unfolded_isac.backend import solve
from unfolded_isac.common.errors import InputError, users_lines
from unfolded_isac.io.atomic import replacing
from unfolded_isac.io.checkpoints import check_suffix
from unfolded_isac.networks.black_box import as_solver, design_in
from unfolded_isac.networks.checks import legal, legal_layer
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.deployment import deployed
from unfolded_isac.problem.problem import Formulation, Problem, checked_problem, inputs_of
from unfolded_isac.solvers.base import Solver


def _with_fixed_parts(problem: Problem) -> Problem:
    """Making the parts may read values, as a table does. So they are made before the recording."""
    return type("Problem", (Problem,), {"parts": problem.parts})(**vars(problem))


class _Designer(nn.Module):
    """From the channels to the settings, with no history and no look at any value."""

    def __init__(self, network: nn.Module, problem: Problem) -> None:
        super().__init__()
        self.network, real = (
            network,
            replace(problem, true_gains=None, estimate_error=None, pilots_heard=None),
        )
        self.names = list(inputs_of(real))
        self.problems = _with_fixed_parts(real), _with_fixed_parts(as_solver(network).assumed(real))

    def forward(self, *inputs: Tensor) -> dict[str, Tensor]:
        network, named = self.network, dict(zip(self.names, inputs, strict=True))
        real, problem = (replace(x, **named) for x in self.problems)  # type: ignore[arg-type]
        if isinstance(network, Unrolled):
            point, memory = network.start(problem), None
            for index in islice(network.indices(continues=False), network.iterations):
                point, memory = network.layer(index, point, memory)
            point = legal_layer(point)
        else:
            design = design_in(network(problem), problem, type(network).__name__)
            point = legal(Formulation(problem), design)
        design = deployed(point, real).design
        settings = real.hardware.export(design.parameters, real.system.carrier_hz)
        return {"precoder": design.precoder, **settings}


def _check_path(path: Path) -> None:
    check_suffix(path, "export writes a program of torch.export", ".pt2")
    if path.is_dir():
        raise InputError(f"export: {path} is a folder. Name a file, such as network.pt2.")
    if path.exists() and path.stat().st_size:
        names: list[str] = []
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if not any(name.endswith("archive_format") for name in names):
            raise InputError(f"export replaces only an exported program, and {path} is none.")


def export(
    network: nn.Module, problem: Problem, path: str | Path | None = None
) -> torch.export.ExportedProgram:
    """Turn a network into a program of `torch.export`, which runs without this package.

    The program takes `gains` and `reflection`, with the shapes and the scale of the problem's, for
    any batch. With a position weight, it also takes `target_positions_m`. With clutter, it also
    takes `clutter` and `clutter_reflection`. It returns a dictionary with the `precoder` and the
    elements' settings, under the names of a design file. A network that branches on a tensor's
    values cannot be exported, and neither can `Structured` or `classical`.

    Warning:
        Loading a `.pt2` file runs pickle, so load only files that you trust. The file also holds
        the channels of `problem`, and the paths of your source files.

    Args:
        network: The network to export.
        problem: It fixes the antenna, the power and the objective.
        path: A `.pt2` file to write. ONNX is no option, since it has no complex numbers.

    Returns:
        The program.
    """
    if path is not None:
        _check_path(Path(path).expanduser())
    name = type(network).__name__
    if isinstance(network, Solver) and (network.tolerance or not isinstance(network, Unrolled)):
        raise InputError(f"{name} cannot be exported: its steps depend on the channel's values.")
    solve(
        checked_problem(problem)[:1], network, "torch"
    )  # It names any fault of the network itself.
    designer = _Designer(copy.deepcopy(network).requires_grad_(False), problem).eval()
    inputs = [getattr(problem, x) for x in designer.names]
    # `torch.export` would take a batch of one for a constant.
    examples = tuple(torch.cat([x, x]) if len(x) == 1 else x.detach().clone() for x in inputs)
    batches = {"inputs": ({0: torch.export.Dim.AUTO},) * len(inputs)}
    try:
        with torch.no_grad():
            program = torch.export.export(designer, examples, dynamic_shapes=batches)
    except Exception as error:  # PyTorch has many kinds, for what it cannot follow.
        cause = next(iter(str(error).splitlines()), type(error).__name__)[:300]
        raise InputError(f"{name} cannot be exported: {cause}{users_lines(error)}") from None
    if not program.range_constraints:
        warnings.warn(
            f"The program takes only batches of {len(examples[0])}. For any size, {name} must use "
            "shape[0] in the place of len().",
            stacklevel=2,
        )
    if path is not None:
        with replacing(Path(path).expanduser()) as temporary, temporary.open("wb") as stream:
            torch.export.save(program, stream)
    return program
