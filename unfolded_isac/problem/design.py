"""The variables of a problem: the elements' settings and the precoder."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_isac.common.building import kind_of
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.problem.problem import Problem


@dataclass(frozen=True)
class Design:
    """The settings of the elements and the precoder, for each realisation.

    Args:
        parameters: A tuple with a real tensor [realisation, element] for each of
            `hardware.names`. Resonances and dampings are multiples of the carrier.
        precoder: W, complex [realisation, subcarrier, chain, column], for a noise power of 1.
            The radar's columns come first, and then the users'. Solvers return one radar column
            for each target, since more would add nothing.
    """

    parameters: Parameters
    precoder: Complex[Tensor, "realisation subcarrier chain column"]

    def where(self, keep: Tensor, other: "Design") -> "Design":
        """This design for the realisations in `keep`, and the other for the rest."""
        pairs = zip(self.parameters, other.parameters, strict=True)
        return Design(
            tuple(torch.where(keep[:, None], mine, theirs) for mine, theirs in pairs),
            torch.where(keep[:, None, None, None], self.precoder, other.precoder),
        )

    def with_rows(self, rows: Tensor, other: "Design") -> "Design":
        """This design, with the other's realisations in the given rows."""
        pairs = zip(self.parameters, other.parameters, strict=True)
        return Design(
            tuple(mine.index_copy(0, rows, theirs) for mine, theirs in pairs),
            self.precoder.index_copy(0, rows, other.precoder),
        )

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Design":
        return Design(tuple(map(change, self.parameters)), change(self.precoder))

    def like(self, problem: Problem) -> "Design":
        """In the problem's precision, and on its device."""
        real, is_alike = problem.frequencies, self.precoder.dtype is problem.gains.dtype
        for values in self.parameters:  # `to` is slow for a design that is continued in real time.
            is_alike = is_alike and values.dtype is real.dtype and values.is_cpu
        if is_alike and real.is_cpu and self.precoder.is_cpu:
            return self
        return Design(tuple([x.to(real) for x in self.parameters]), self.precoder.to(problem.gains))

    def __getitem__(self, rows: slice | Tensor) -> "Design":
        return self.mapped(lambda values: values[rows])

    @classmethod
    def cat(cls, designs: Sequence["Design"]) -> "Design":
        """The designs of several batches as one."""
        blocks = zip(*(design.parameters for design in designs), strict=True)
        precoder = torch.cat([design.precoder for design in designs])
        return cls(tuple(torch.cat(block) for block in blocks), precoder)


def checked_start(design: Design, problem: Problem) -> Design:
    """An earlier design, in the problem's precision and without a file's empty columns."""
    hardware, (count, subcarriers, columns, _) = problem.hardware, problem.gains.shape
    if hardware.assumed.names != hardware.names:
        raise InputError(
            f"start: a design for hardware={kind_of(hardware)} cannot be continued, because it is "
            "made for other elements."
        )
    if design.precoder.shape[-1] > columns:
        design = Design(design.parameters, design.precoder[..., -columns:])
    found = [x.shape for x in (*design.parameters, design.precoder)]
    needed: list[tuple[int, ...]] = [(count, problem.spread.numel())] * len(hardware.names)
    needed.append((count, subcarriers, problem.num_chains, columns))
    if found != needed:
        raise InputError(
            f"start has the shapes {[list(x) for x in found]}, but a design for this problem has "
            f"{[list(x) for x in needed]}."
        )
    return design.like(problem)


def warn_if_not_shared(design: Design, problem: Problem) -> None:
    """A `Point` gives each subband one precoder, so it would score another design than this."""
    if not (subbands := problem._subbands).are_wide:
        return
    precoder = design.precoder.detach()
    if (precoder - subbands.mean(precoder)).abs().max() > 1e-3 * precoder.abs().max():
        warnings.warn(
            f"This precoder differs within a subband of system.subband_size="
            f"{problem.system.subband_size}. It is scored with one mean precoder for each.",
            stacklevel=3,
        )
