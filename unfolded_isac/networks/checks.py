"""What a user's network returns is checked, and made legal, before anything scores it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.common.errors import InputError, users_lines, what
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.signal import total

ROUNDING = 1e-5
"""A design whose power is within this share of the budget is left as it is."""


class NotFinite(InputError):
    """Training skips the update, since another batch may do better."""


def check_shapes(design: Design, problem: Problem, source: str) -> None:
    """The radar's columns may be missing, or as many as in a design file."""
    system, chains, names = problem.system, problem.num_chains, problem.hardware.names
    count, precoder, found = problem.gains.shape[0], design.precoder, design.parameters
    needed = [count, system.num_subcarriers, chains, system.num_columns]
    if not (
        isinstance(precoder, Tensor)
        and precoder.is_complex()
        and list(precoder.shape[:-1]) == needed[:-1]
        and 0 <= precoder.shape[-1] - system.num_streams <= max(chains, system.num_targets)
    ):
        raise InputError(
            f"{source} returned {what(precoder)} as the precoder. It must be complex, with the "
            f"shape {needed}: realisations, subcarriers, chains, and targets + users."
        )
    needed = [count, len(problem.spread)]
    if not (
        isinstance(found, tuple | list)
        and len(found) == len(names)
        and all(isinstance(x, Tensor) and x.is_floating_point() for x in found)
        and all(list(x.shape) == needed for x in found)
    ):
        raise InputError(
            f"{source} returned {what(found)} as the parameters. They must be a tuple with a real "
            f"tensor of the shape {needed} for each of {list(names)}."
        )


@contextmanager
def naming_other_precision(network: nn.Module, problem: Problem) -> Iterator[None]:
    """PyTorch multiplies no matrices of different precisions, and does not say whose they are."""
    try:
        yield
    except RuntimeError as error:
        real = problem.frequencies.dtype
        tensors = [*network.named_parameters(), *network.named_buffers()]
        floats = [(name, x) for name, x in tensors if x.is_floating_point() or x.is_complex()]
        others = [name for name, x in floats if x.dtype.to_real() != real]
        if not others or not re.search(r"(?i)dtype|scalar type|type \(", str(error)):
            raise
        raise InputError(
            f"{type(network).__name__}: its weights, such as {others[0]}, are in another precision "
            f"than the problem, which is in {real}. Make them in that type, or give make_problem "
            f"the other precision.{users_lines(error)}"
        ) from None


class FiniteChecks:
    """The designs that are added in a `with` block are checked together, at its end.

    So the host waits for a GPU only once. A design that is not finite also takes the blame for an
    error in a later layer.
    """

    def __init__(self) -> None:
        self.pending: list[tuple[str, Tensor]] = []
        """Each design's source, and the sum of its entries."""

    def __enter__(self) -> "FiniteChecks":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if kind is None or issubclass(kind, Exception):
            self.check()

    def add(self, design: Design, source: str) -> None:
        self.pending.append(
            (source, total(x.detach().sum() for x in (*design.parameters, design.precoder)))
        )

    def check(self) -> None:
        pending, self.pending = self.pending, []
        verdicts = torch.stack([x for _, x in pending]).isfinite().tolist() if pending else []
        if not all(verdicts):
            raise NotFinite(f"{pending[verdicts.index(False)][0]} returned NaN or infinity.")


def legal(formulation: Formulation, design: Design) -> Point:
    """The design within the elements' ranges, and at the power budget."""
    return _in_range(formulation, design).projected()


def legal_layer(point: Point) -> Point:
    """The same for a layer. A precoder that is at the budget stays, even if some feeds send less.

    Raising those feeds to their share would fill in the nulls that the layer has made.
    """
    formulation = point.formulation
    if point._is_known_legal:
        return point
    if point.aperture._is_known_in_range:
        point = point.with_precoder(_in_precision(point.design, formulation).precoder)
    else:
        point = _in_range(formulation, point.design)
    projected = point.projected()
    if formulation.budget.shares(point.problem.num_chains) == 1:
        return projected
    is_kept = ((point.spent / point.problem.power - 1).abs() < ROUNDING).view(-1, 1, 1, 1)
    return point.with_precoder(torch.where(is_kept, point.precoder, projected.precoder))


def _in_range(formulation: Formulation, design: Design) -> Point:
    return Point.nearest(formulation, _in_precision(design, formulation))


def _in_precision(design: Design, formulation: Formulation) -> Design:
    return Design(tuple(design.parameters), design.precoder).like(formulation.problem)


def check_point(point: Any, problem: Problem, source: str, checks: FiniteChecks) -> None:
    if not isinstance(point, Point):
        raise InputError(f"{source} returned {what(point)} in the place of a Point.")
    check_shapes(point.design, problem, source)
    checks.add(point.design, source)


def note_range(start: Point) -> None:
    """If a start is within the ranges, so is all that `moved` makes of it."""
    clamp, parameters = start.formulation.element.clamp, start.aperture.parameters
    if all(torch.equal(x, clamp(block, x)) for block, x in enumerate(parameters)):
        start.aperture._noted_in_range()
