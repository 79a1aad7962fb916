"""A batch of design problems, and a design for each."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.antennas.base import Antenna, Aperture, Scene
from unfolded_isac.antennas.budget import BUDGETS, Radiated
from unfolded_isac.antennas.ideal import IdealFeed
from unfolded_isac.antennas.robust import WithChannelError, WithResonanceError
from unfolded_isac.physics.channels import Origin
from unfolded_isac.physics.elements.base import ElementModel, Parameters
from unfolded_isac.physics.elements.mirrored import Mirrored
from unfolded_isac.physics.operations import abs2
from unfolded_isac.physics.pattern import Cosine, pattern_of
from unfolded_isac.physics.system import System
from unfolded_isac.problem.ceiling import ceiling_of
from unfolded_isac.problem.fisher import derivative_rows
from unfolded_isac.problem.objective import Objective, Terms
from unfolded_isac.problem.terms.base import Term, total
from unfolded_isac.problem.uncertainty import NO_ERRORS, Errors
from unfolded_isac.settings.building import is_built_in, plain, section_of
from unfolded_isac.settings.errors import InputError

BY_REALISATION = ("gains", "reflection", "target_positions_m", "true_gains", "start")


class Conventions(NamedTuple):
    """The fields of `Channels` that say how its numbers are meant."""

    conjugated: bool = False
    element_sign: int = 1
    time_sign: int = -1
    pattern_exponent: float = 2.0
    pattern: str | None = None

    @property
    def element_pattern(self) -> Cosine:
        return pattern_of(self.pattern, self.pattern_exponent)


@dataclass(frozen=True)
class Problem:
    """Problem (14) for a batch of realisations. Make one with `make_problem`.

    Noise powers are 1, and `frequencies` are divided by the carrier. `spread` holds the random
    numbers of the start, the same for every realisation so that none depends on its batch.

    `errors` are those that a design meets. The objective allows for them only if `is_robust`, as in
    the problem that an aware solver makes for itself.
    """

    gains: Complex[Tensor, "realisation subcarrier receiver element"]
    reflection: Complex[Tensor, "realisation subcarrier *target"]
    waveguide: Complex[Tensor, "subcarrier element"]
    frequencies: Float[Tensor, "subcarrier"]
    min_sinr: Float[Tensor, "user"]
    spread: Float[Tensor, "element"]
    system: System
    objective: Objective
    hardware: ElementModel
    feed: Antenna = IdealFeed()  # noqa: RUF009 It is frozen.
    conventions: Conventions = Conventions()  # noqa: RUF009
    errors: Errors = NO_ERRORS
    is_robust: bool = False
    target_positions_m: Float[Tensor, "realisation target 3"] | None = None
    true_gains: Complex[Tensor, "realisation subcarrier receiver element"] | None = None
    start: "Design | None" = None
    origin: Origin | None = None
    shared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """For what depends on all but the channels. The problem's slices share it."""
    _ceiling: list[Tensor] = field(default_factory=list, init=False, repr=False, compare=False)

    traced = (
        *("waveguide", "frequencies", "spread", "system", "conventions", "power", "budget"),
        *("element", "states", "antenna", "num_chains", "terms", "element_positions_m"),
        "is_robust",
    )

    def __post_init__(self) -> None:
        # The compiled kernels trust these sizes.
        system, shape = self.system, self.gains.shape
        needed = (system.num_subcarriers, system.num_receivers, system.num_elements)
        targets = (system.num_targets,) * (system.num_targets > 1)
        if shape[1:] != needed or self.reflection.shape != shape[:2] + targets:
            raise InputError(
                f"gains {list(shape)} and reflection {list(self.reflection.shape)} do not fit the "
                "system. Take realisations with a slice, as in problem[0:1]."
            )

    def __len__(self) -> int:
        return self.gains.shape[0]

    def __getitem__(self, rows: slice | Tensor | list[int]) -> "Problem":
        part = self.mapped(lambda values: values[rows])
        object.__setattr__(part, "shared", self.shared)
        part._ceiling.extend(values[rows] for values in self._ceiling)
        return part

    def mapped(self, change: Callable[[Any], Any]) -> "Problem":
        """The problem with a change to all that differs between realisations."""
        present = (name for name in BY_REALISATION if getattr(self, name) is not None)
        return replace(self, **{name: change(getattr(self, name)) for name in present})

    def repeated(self, times: int) -> "Problem":
        """Each realisation `times` in a row, for several candidates at once."""
        return self[torch.arange(len(self), device=self.gains.device).repeat_interleave(times)]

    def starting_at(self, design: "Design | None") -> "Problem":
        """The same problem, for a solver that continues from a `checked_start`."""
        return self if design is None else replace(self, start=design)

    def checked_start(self, design: "Design") -> "Design":
        """An earlier design, in this problem's precision and without a file's empty columns."""
        count, subcarriers, columns, _ = self.gains.shape
        settings, precoder = (count, self.spread.numel()), design.precoder
        if precoder.shape[-1] > columns:
            design = Design(design.parameters, precoder := precoder[..., -columns:])
        found = [x.shape for x in (*design.parameters, precoder)]
        needed = [
            *[settings] * len(self.hardware.names),
            (count, subcarriers, self.num_chains, columns),
        ]
        if found != needed:
            raise InputError(
                f"start has the shapes {[list(x) for x in found]}, but a design for this problem "
                f"has {[list(x) for x in needed]}."
            )
        return design.like(self)

    def restarted(self, stream: np.random.Generator) -> "Problem":
        """The same problem with another random start."""
        spread = draw_spread(stream, len(self.spread))
        return replace(self, spread=self.spread.new_tensor(spread))

    @property
    def power(self) -> float:
        return self.system.power

    @property
    def num_users(self) -> int:
        return self.system.num_users

    @property
    def num_chains(self) -> int:
        return self.feed.sizes(self.system, self.hardware)[0]

    @cached_property
    def element(self) -> ElementModel:
        """The hardware, at this problem's subcarriers and in the phasors of its channels."""
        sampled = self.hardware.sampled(self.frequencies)
        return (
            cast(ElementModel, Mirrored(sampled)) if self.conventions.element_sign < 0 else sampled
        )

    @property
    def states(self) -> Parameters:
        """The settings that a search tries."""
        return tuple(values.to(self.frequencies) for values in self.hardware.states())

    @property
    def state_responses(self) -> Complex[Tensor, "subcarrier state"]:
        return self.element.response(tuple(x[None] for x in self.states), self.frequencies[:, None])

    @property
    def antenna(self) -> Antenna:
        """The feed, inside the errors that the objective allows for."""
        antenna = self.feed
        if self.is_robust and self.errors.channel:
            antenna = WithChannelError(antenna, self.errors.channel)
        if self.is_robust and self.errors.resonance and "resonance" in self.hardware.names:
            antenna = WithResonanceError(antenna, self.errors.resonance)
        return antenna

    @cached_property
    def terms(self) -> Terms:
        outage = self.errors.outage if self.is_robust else None
        return self.objective.as_terms(self.system, self.min_sinr, outage)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return (*self.terms.rewards, *self.terms.constraints)

    @property
    def budget_name(self) -> str:
        return self.system.budget or self.hardware.usual_budget or self.feed.budgets[0]

    @property
    def budget(self) -> Radiated:
        return BUDGETS[self.budget_name]

    @property
    def users(self) -> slice:
        """Their rows among the receivers. The targets follow, and then the terms' own."""
        return slice(0, self.system.num_users)

    @property
    def targets(self) -> slice:
        return slice(self.system.num_users, self.system.num_receivers)

    def settings(self) -> dict[str, Any]:
        """The sections of the settings that the problem knows, in plain values."""
        sections = {"system": asdict(self.system), "errors": asdict(self.errors)}
        sections["objective"] = self.objective.section()
        parts = {
            "hardware": section_of(self.hardware),
            "feed": section_of(self.feed),
        }
        return plain({**sections, **parts})

    def as_assumed(self) -> "Problem":
        """The problem with the hardware and the feed that the paper's solvers design for."""
        return self.with_parts(self.hardware.assumed, self.feed.assumed())

    def with_objective(self, objective: Objective) -> "Problem":
        return self.variant((objective.goal, objective.qos), objective=objective)

    def variant(self, name: Hashable, **changes: Any) -> "Problem":
        """All slices of one problem share what they keep for the variant of each name."""
        other = replace(self, **changes)
        object.__setattr__(other, "shared", self.shared.setdefault(name, {}))
        return other

    def with_channels(self, gains: Tensor, reflection: Tensor) -> "Problem":
        other = replace(self, gains=gains, reflection=reflection)
        object.__setattr__(other, "shared", self.shared)
        return other

    def with_parts(self, hardware: ElementModel, feed: Antenna) -> "Problem":
        is_same = hardware is self.hardware and feed is self.feed
        return self if is_same else replace(self, hardware=hardware, feed=feed)

    @cached_property
    def _own_channels(self) -> list[tuple[Term, Tensor]]:
        pairs = ((term, term.channels(self)) for term in self.terms.rewards)
        shape = (*self.gains.shape[:2], -1, self.gains.shape[3])
        return [(term, x.expand(shape)) for term, x in pairs if x is not None]

    @cached_property
    def row_groups(self) -> list[slice]:
        """The users' rows of the received signal, the targets', and then each term's own."""
        counts = [
            self.num_users,
            self.system.num_targets,
            *(x.shape[2] for _, x in self._own_channels),
        ]
        return [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]).tolist())]

    def rows_of(self, term: Term) -> slice:
        return self.row_groups[2 + [x is term for x, _ in self._own_channels].index(True)]

    def joined(self, parts: Sequence[tuple[slice, Tensor]]) -> Tensor:
        """The sum of values that each cover some rows, as one value for all rows."""
        groups, like = [], parts[0][1]
        for group in self.row_groups:
            size = group.stop - group.start
            pieces = [
                x.narrow(2, group.start - rows.start, size)
                for rows, x in parts
                if rows.start <= group.start < rows.stop
            ]
            groups.append(total(pieces or [like.new_zeros(*like.shape[:2], size, *like.shape[3:])]))
        return torch.cat(groups, 2)

    def wanted_columns(self, columns: int) -> Float[Tensor, "user column"]:
        like = self.frequencies
        return torch.eye(columns, dtype=like.dtype, device=like.device)[-self.num_users :]

    @cached_property
    def scene(self) -> Scene:
        further = [channels.to(self.gains) for _, channels in self._own_channels]
        rows = torch.cat([self.gains, *further], 2) if further else self.gains
        parts = (self.waveguide, self.frequencies, self.element, self.num_chains, len(self.spread))
        return Scene(self.antenna, rows.conj(), *parts, self.budget)

    def tuned(self, parameters: Parameters) -> Aperture:
        return self.scene.antenna.tuned(self.scene, parameters)

    @property
    def element_positions_m(self) -> Float[Tensor, "element 3"]:
        return self.frequencies.new_tensor(self.system.element_positions_m())

    @cached_property
    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Of the targets' channels, by their positions; see `derivative_rows`."""
        assert self.target_positions_m is not None
        scene = (self.gains[:, :, self.targets], self.target_positions_m, self.frequencies)
        array = (self.element_positions_m, self.system.carrier_hz)
        return derivative_rows(
            *scene, *array, self.conventions.time_sign, self.conventions.element_pattern
        )

    @cached_property
    def echo_gain(self) -> Float[Tensor, "realisation subcarrier target"]:
        """ρ = |ζ|²‖g_r‖² / N: the radar SNR for each unit of power that reaches a target."""
        gain = abs2(self.gains[:, :, self.targets]).mean(-1)
        return abs2(self.reflection).view(gain.shape) * gain

    @property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        """It is slow to find, so it is kept; but a user's own class may have changed since."""
        parts = (self.hardware, self.feed, self.objective.function)
        if not (self._ceiling and all(map(is_built_in, parts))):
            self._ceiling[:] = [ceiling_of(self)]
        return self._ceiling[0]


@dataclass(frozen=True)
class Design:
    """What a transmitter is set to.

    `parameters` has one [realisation, element] tensor for each of `hardware.names`; Lorentzian
    resonance and damping are in multiples of the carrier. The last columns of `precoder` are the
    users' and the others are radar's. Solvers return one radar column for each target, since
    more would add nothing.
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


def draw_spread(stream: np.random.Generator, count: int) -> Float[np.ndarray, "element"]:
    """One number in each of `count` equal slices of [0, 1), so that every start covers the band."""
    return (stream.permutation(count) + stream.random(count)) / count
