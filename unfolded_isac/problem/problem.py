"""A batch of design problems, and a design for each."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.errors import InputError
from unfolded_isac.physics.elements.base import ElementModel, Parameters
from unfolded_isac.physics.elements.mirrored import Mirrored
from unfolded_isac.physics.feeds import IdealFeed
from unfolded_isac.physics.system import System
from unfolded_isac.problem.budget import BUDGETS, Radiated
from unfolded_isac.problem.ceiling import digital_ceiling
from unfolded_isac.problem.channels import Origin
from unfolded_isac.problem.operations import abs2
from unfolded_isac.problem.position import derivative_rows
from unfolded_isac.problem.uncertainty import NO_ERRORS, Errors
from unfolded_isac.problem.utility import Objective
from unfolded_isac.settings import plain, section_of

BY_REALISATION = ("gains", "reflection", "target_positions_m", "true_gains", "start")


class Conventions(NamedTuple):
    """The fields of `Channels` that say how its numbers are meant."""

    conjugated: bool = False
    element_sign: int = 1
    time_sign: int = -1
    pattern_exponent: float = 2.0


@dataclass(frozen=True)
class Problem:
    """Problem (14) for a batch of realisations. Make one with `make_problem`.

    Noise powers are 1, and `frequencies` are divided by the carrier. `spread` holds the random
    numbers of the start, the same for every realisation so that none depends on its batch.

    `errors` are those that a design meets. `heeded` are those that the objective allows for: none,
    but in the problem that an aware solver makes for itself.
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
    feed: IdealFeed = IdealFeed()  # noqa: RUF009 It is frozen.
    conventions: Conventions = Conventions()  # noqa: RUF009
    errors: Errors = NO_ERRORS
    heeded: Errors | None = None
    target_positions_m: Float[Tensor, "realisation target 3"] | None = None
    true_gains: Complex[Tensor, "realisation subcarrier receiver element"] | None = None
    start: "Design | None" = None
    origin: Origin | None = None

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
        vars(part)["memo"] = self.memo
        if "ceiling" in vars(self):  # It is slow to find again, and no solver uses it.
            vars(part)["ceiling"] = self.ceiling[rows]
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
        count, subcarriers, columns, elements = self.gains.shape
        needed: list[tuple[int, ...]] = [(count, elements)] * len(self.hardware.names)
        needed.append((count, subcarriers, self.num_chains, columns))
        if design.precoder.shape[-1] > columns:
            design = Design(design.parameters, design.precoder[..., -columns:])
        if (found := [x.shape for x in (*design.parameters, design.precoder)]) != needed:
            raise InputError(
                f"start has the shapes {[list(x) for x in found]}, but a design for this problem "
                f"has {[list(x) for x in needed]}."
            )
        return design.like(self)

    def restarted(self, stream: np.random.Generator) -> "Problem":
        """The same problem with another random start."""
        spread = draw_spread(stream, self.system.num_elements)
        return replace(self, spread=self.spread.new_tensor(spread))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For what depends on all but the channels. The problem's slices share it."""
        return {}

    @property
    def power(self) -> float:
        return self.system.power

    @property
    def num_users(self) -> int:
        return self.system.num_users

    @property
    def num_chains(self) -> int:
        return self.hardware.num_chains(self.system)

    @property
    def element(self) -> ElementModel:
        """The hardware, in the phasors of this problem's channels."""
        is_mirrored = self.conventions.element_sign < 0
        return cast(ElementModel, Mirrored(self.hardware)) if is_mirrored else self.hardware

    @property
    def budget_name(self) -> str:
        return self.system.budget or self.feed.usual_budget

    @property
    def budget(self) -> Radiated:
        return BUDGETS[self.budget_name]

    @property
    def users(self) -> slice:
        """Their rows among the receivers. The targets follow, and then any derivatives."""
        return slice(0, self.system.num_users)

    @property
    def targets(self) -> slice:
        return slice(self.system.num_users, self.system.num_receivers)

    def settings(self) -> dict[str, Any]:
        """The sections of the settings that the problem knows, in plain values."""
        sections = {x: asdict(getattr(self, x)) for x in ("system", "objective", "errors")}
        parts = {
            "hardware": section_of(self.hardware),
            "feed": section_of(self.feed),
        }
        return plain({**sections, **parts})

    def as_assumed(self) -> "Problem":
        """The problem with the hardware that the paper's solvers design for."""
        assumed = self.hardware.assumed
        return self if assumed is self.hardware else replace(self, hardware=assumed)

    def by_chain(self, values: Tensor) -> Tensor:
        """Split the last axis, of elements, into chains and positions along them."""
        return values.unflatten(-1, (self.num_chains, -1))

    @cached_property
    def coupling(self) -> Complex[Tensor, "realisation subcarrier receiver chain position"]:
        """conj(g) ⊙ h: the path from a feed, through an element of weight 1, to a receiver."""
        rows = self.gains
        if self.objective.position_weight:
            rows = torch.cat([rows, self.derivatives[0]], 2)
        trust = 1 if self.heeded is None else (1 - self.heeded.channel) ** 0.5
        return self.by_chain(rows.conj() * (trust * self.waveguide[:, None]))

    @cached_property
    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Of the targets' channels, by their positions; see `derivative_rows`."""
        assert self.target_positions_m is not None
        scene = (self.gains[:, :, self.targets], self.target_positions_m, self.frequencies)
        return derivative_rows(*scene, self.system, *self.conventions[2:])

    @cached_property
    def coupling_gain(self) -> Float[Tensor, "realisation subcarrier receiver chain position"]:
        return abs2(self.coupling)

    @cached_property
    def waveguide_gain(self) -> Float[Tensor, "subcarrier chain position"]:
        return self.by_chain(abs2(self.waveguide))

    @cached_property
    def echo_gain(self) -> Float[Tensor, "realisation subcarrier target"]:
        """ρ = |ζ|²‖g_r‖² / N: the radar SNR for each unit of power that reaches a target."""
        gain = abs2(self.gains[:, :, self.targets]).mean(-1)
        return abs2(self.reflection).view(gain.shape) * gain

    @cached_property
    def mean_gain(self) -> Float[Tensor, "realisation 1 receiver 1"]:
        return abs2(self.gains).mean((1, 3), keepdim=True)

    @cached_property
    def levels(self) -> Float[Tensor, "constraint"]:
        """Each user's minimum SINR, then each target's minimum SNR if there is one."""
        floors = 10 ** (np.array(self.objective.levels_db("min_radar_snr_db")) / 10)
        floors = np.resize(floors, self.system.num_targets * bool(len(floors)))
        return torch.cat([self.min_sinr, self.min_sinr.new_tensor(floors)])

    @property
    def has_floors(self) -> bool:
        return self.objective.min_radar_snr_db is not None

    @cached_property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        """Infinite if the budget does not limit what these elements can radiate."""
        gain = 1.0
        if not self.budget.counts_radiation:
            parts = (self.by_chain(self.waveguide), self.hardware, self.frequencies)
            gain = float(self.feed.highest_gain(*parts))
        if gain == np.inf:
            return torch.full_like(self.echo_gain[:, 0, 0], gain)
        return digital_ceiling(self.gains, self.echo_gain, self.objective, self.power * gain)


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

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Design":
        return Design(tuple(map(change, self.parameters)), change(self.precoder))

    def like(self, problem: Problem) -> "Design":
        """In the problem's precision, and on its device."""
        return self.mapped(lambda x: x.to(problem.gains if x.is_complex() else problem.frequencies))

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
