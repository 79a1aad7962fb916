"""Which of the elements' settings are not free. Every aperture is made from tied settings."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.base import Groups, Parameters


@dataclass(frozen=True)
class Ties:
    """Each element has a bias line of its own."""

    def tied(self, parameters: Parameters) -> Parameters:
        return parameters

    def pooled(self, values: Tensor) -> Tensor:
        """For each element, which is the last axis, the sum over all that move with it."""
        return values


@dataclass(frozen=True)
class Shared(Ties):
    """The elements of a group take the setting of its first."""

    members: Float[Tensor, "element group"]
    leaders: Float[Tensor, "element group"]

    @classmethod
    def of(cls, groups: Groups, numbers: Sequence[int], like: Tensor) -> "Shared":
        first = {number: group[0] for group in groups for number in group}
        own, leading = (
            torch.tensor(x)[:, None] for x in (numbers, [first.get(x, x) for x in numbers])
        )
        return cls(*((x == leading.unique()).to(like) for x in (leading, own)))

    def tied(self, parameters: Parameters) -> Parameters:
        return tuple(x @ self.leaders.to(x) @ self.members.T.to(x) for x in parameters)

    def pooled(self, values: Tensor) -> Tensor:
        return values @ self.members @ self.members.T


@dataclass(frozen=True)
class Held(Ties):
    """Every setting is given, and only the precoder is free."""

    values: Float[Tensor, "realisation parameter element"]

    def tied(self, parameters: Parameters) -> Parameters:
        return self.values.unbind(1)


def check_groups(groups: Groups | None, numbers: Sequence[int]) -> None:
    seen, known = set(), set(numbers)
    if groups and not all(isinstance(x, list | tuple) and x for x in groups):
        raise InputError("hardware.groups must be lists of elements, as in [[3,4],[5,6]].")
    for number in (x for group in groups or () for x in group):
        if number not in known:
            raise InputError(
                f"hardware.groups: {number} is a feed, or no element. The elements are counted "
                f"from 1, and lie between {min(known)} and {max(known)}."
            )
        if number in seen:
            raise InputError(f"hardware.groups names {number} twice.")
        seen.add(number)
