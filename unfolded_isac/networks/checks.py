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


def check_finite(design: Design, source: str) -> None:
    if not all(x.isfinite().all() for x in (*design.parameters, design.precoder)):
        raise NotFinite(f"{source} returned NaN or infinity.")


def legal(formulation: Formulation, design: Design) -> Point:
    """The design within the elements' ranges, and at the power budget."""
    return _in_range(formulation, design).projected()


def legal_layer(formulation: Formulation, design: Design) -> Point:
    """The same for a layer. A precoder that is at the budget stays, even if some feeds send less.

    Raising those feeds to their share would fill in the nulls that the layer has made.
    """
    point = _in_range(formulation, design)
    projected = point.projected()
    if formulation.budget.shares(point.problem.num_chains) == 1:
        return projected
    is_kept = _is_at_budget(point).view(-1, 1, 1, 1)
    return point.with_precoder(torch.where(is_kept, point.precoder, projected.precoder))


def _in_range(formulation: Formulation, design: Design) -> Point:
    design = Design(tuple(design.parameters), design.precoder).like(formulation.problem)
    return Point.nearest(formulation, design)


def _is_at_budget(point: Point) -> Tensor:
    return (point.spent / point.problem.power - 1).abs() < ROUNDING


def checked(point: Any, problem: Problem, source: str) -> Point:
    """A layer's point, made legal. Most are legal already, and keep what they have computed."""
    if not isinstance(point, Point):
        raise InputError(f"{source} returned {what(point)} in the place of a Point.")
    check_shapes(design := point.design, problem, source)
    check_finite(design, source)
    clamp = problem.hardware.clamp
    is_in_range = all(torch.equal(x, clamp(block, x)) for block, x in enumerate(design.parameters))
    if is_in_range and _is_at_budget(point).all():
        return point
    return legal_layer(point.formulation, design)
