"""A batch of design problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.antennas.base import Antenna
from unfolded_isac.antennas.budget import BUDGETS, Radiated
from unfolded_isac.antennas.ideal import IdealFeed
from unfolded_isac.antennas.robust import WithChannelError, WithEstimateError, WithResonanceError
from unfolded_isac.antennas.ties import Shared, Ties
from unfolded_isac.physics.channels import Origin
from unfolded_isac.physics.elements.base import ElementModel
from unfolded_isac.physics.elements.mirrored import Mirrored
from unfolded_isac.physics.pattern import Cosine, pattern_of
from unfolded_isac.physics.radar import Radar
from unfolded_isac.physics.system import System
from unfolded_isac.problem.objective import Objective, Terms
from unfolded_isac.problem.uncertainty import NO_ERRORS, Errors
from unfolded_isac.settings.errors import InputError

BY_REALISATION = (
    *("gains", "reflection", "target_positions_m"),
    *("true_gains", "pilots_heard", "estimate_error", "estimate_nmse"),
    *("clutter", "clutter_reflection", "held"),
)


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


@dataclass(frozen=True, eq=False)
class Probing:
    """The pilots from which a problem's channels were estimated."""

    transfer: Complex[Tensor, "slot subcarrier element chain"]
    power: float
    data_share: float | None
    """Of the time for which a channel stays the same, if that is known."""


class Parts(NamedTuple):
    """The objects that hold a problem's formulas. None depends on the channels."""

    element: ElementModel
    """The hardware, at the problem's subcarriers and in the phasors of its channels."""
    antenna: Antenna
    """The feed, inside the errors that the objective allows for."""
    budget: Radiated
    terms: Terms
    ties: Ties


@dataclass(frozen=True)
class Problem:
    """Problem (14) for a batch of realisations. Make one with `make_problem`.

    It is only data, so `dataclasses.replace` changes it safely. What follows from it is kept in a
    `Formulation`.

    Noise powers are 1, and `frequencies` are divided by the carrier. `spread` holds the random
    numbers of the start, the same for every realisation so that none depends on its batch.

    `errors` are those that a design meets. The objective allows for them only if `is_robust`, as in
    the problem that an aware solver makes for itself.

    After pilots, `gains` is their estimate, and `estimate_error` is the variance of its entries, as
    a share of that user's mean gain. Only the problem on which designs are scored has the true
    `estimate_nmse`.
    """

    gains: Complex[Tensor, "realisation subcarrier receiver element"]
    reflection: Complex[Tensor, "realisation subcarrier *target"]
    waveguide: Complex[Tensor, "subcarrier element"]
    frequencies: Float[Tensor, "subcarrier"]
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
    origin: Origin | None = None
    probing: Probing | None = None
    pilots_heard: Complex[Tensor, "realisation slot subcarrier user chain"] | None = None
    estimate_error: Float[Tensor, "realisation subcarrier user"] | None = None
    estimate_nmse: Float[Tensor, "realisation"] | None = None
    radar: Radar = Radar()  # noqa: RUF009
    clutter: Complex[Tensor, "realisation subcarrier scatterer element"] | None = None
    clutter_reflection: Complex[Tensor, "realisation subcarrier scatterer"] | None = None
    held: Float[Tensor, "realisation parameter element"] | None = None
    """The elements' settings, if only the precoder is to be designed."""

    traced = (
        *("waveguide", "frequencies", "spread", "system", "conventions"),
        *("power", "num_chains", "grid_m", "parts", "radar"),
    )

    def __post_init__(self) -> None:
        # The compiled kernels trust these sizes.
        system, shape = self.system, self.gains.shape
        needed = (system.num_subcarriers, system.num_receivers, system.num_elements)
        targets = (system.num_targets,) * (system.num_targets > 1)
        if shape[1:] != needed or self.reflection.shape != shape[:2] + targets:
            raise InputError(
                f"gains {list(shape)} and reflection {list(self.reflection.shape)} do not fit the "
                "system."
            )

    def __len__(self) -> int:
        return self.gains.shape[0]

    def __getitem__(self, rows: int | slice | Tensor | list[int]) -> "Problem":
        """Some realisations. A single one is a batch too."""
        chosen = [rows] if getattr(rows, "ndim", not isinstance(rows, int)) == 0 else rows
        return with_realisations(self, lambda values: values[chosen])

    @property
    def power(self) -> float:
        return self.system.power

    @property
    def num_users(self) -> int:
        return self.system.num_users

    @property
    def num_chains(self) -> int:
        return self.feed.sizes(self.system, self.hardware)[0]

    @property
    def users(self) -> slice:
        """Their rows among the receivers. The targets follow."""
        return slice(0, self.system.num_users)

    @property
    def targets(self) -> slice:
        return slice(self.system.num_users, self.system.num_receivers)

    @property
    def element_positions_m(self) -> Float[Tensor, "element 3"]:
        if not self.feed.elements_are_weights:
            raise InputError("the ports of feed=multiport have no element_positions_m.")
        return self.grid_m

    @property
    def grid_m(self) -> Float[Tensor, "element 3"]:
        """Where `system` puts the elements."""
        return self.frequencies.new_tensor(self.system.element_positions_m())

    @property
    def min_sinr(self) -> Float[Tensor, "user"]:
        levels = 10 ** (np.array(self.objective.min_sinr_db) / 10)
        return self.frequencies.new_tensor(levels * np.ones(self.num_users))

    @property
    def budget_name(self) -> str:
        return self.system.budget or self.hardware.usual_budget or self.feed.budgets[0]

    @property
    def parts(self) -> Parts:
        element, antenna, errors = self.hardware.sampled(self.frequencies), self.feed, self.errors
        if self.conventions.element_sign == (self.hardware.time_sign or -1):
            element = cast(ElementModel, Mirrored(element))
        if self.is_robust and errors.channel:
            antenna = WithChannelError(antenna, errors.channel)
        if self.is_robust and self.estimate_error is not None:
            antenna = WithEstimateError(antenna, 0.0)
        if self.is_robust and errors.resonance and "resonance" in self.hardware.names:
            antenna = WithResonanceError(antenna, errors.resonance)
        outage = errors.outage if self.is_robust else None
        # An estimator knows its error only roughly, so the barrier then keeps its own margin too.
        is_sharp = self.is_robust and self.estimate_error is None
        objective = self.objective.sharpened() if is_sharp else self.objective
        terms = objective.as_terms(self.system, self.min_sinr, outage, self.frequencies)
        ties = Ties()
        if groups := self.hardware.groups:
            ties = Shared.of(groups, self.feed.element_numbers(self.system), self.frequencies)
        return Parts(element, antenna, BUDGETS[self.budget_name], terms, ties)


def checked_problem(problem: Any, name: str = "problem") -> Problem:
    if isinstance(problem, Problem):
        return problem
    is_list = isinstance(problem, list | tuple)
    advice = "Join a list with collate." if is_list else "Make one with make_problem."
    raise InputError(f"{name} must be a Problem, not a {type(problem).__name__}. {advice}")


def inputs_of(problem: Problem) -> dict[str, Tensor]:
    """All that a solver reads of each realisation."""
    inputs = {"gains": problem.gains, "reflection": problem.reflection}
    if problem.objective.position_weight and problem.target_positions_m is not None:
        inputs["target_positions_m"] = problem.target_positions_m
    for name in ("clutter", "clutter_reflection", "estimate_error", "held"):
        if (values := getattr(problem, name)) is not None:
            inputs[name] = values
    return inputs


def with_realisations(problem: Problem, change: Callable[[Tensor], Tensor]) -> Problem:
    """The problem with a change to all that differs between realisations."""
    present = (name for name in BY_REALISATION if getattr(problem, name) is not None)
    return replace(problem, **{name: change(getattr(problem, name)) for name in present})  # type: ignore[arg-type]


def collate(problems: Sequence[Problem]) -> Problem:
    """Batches of one scenario as one batch: the `collate_fn` of a `DataLoader` over a problem."""
    first, joined = problems[0], {}
    shared = [x.name for x in fields(Problem) if x.name not in (*BY_REALISATION, "origin")]
    for name in (*shared, *BY_REALISATION):
        own, *others = values = [getattr(problem, name) for problem in problems]
        if name in BY_REALISATION and all(x is not None for x in values):
            joined[name] = torch.cat(values)
        elif not all(x is own or _is_equal(x, own) for x in others):
            raise InputError(f"collate: these problems differ in their {name}.")
    return replace(first, **joined)  # type: ignore[arg-type]


def _is_equal(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second or (isinstance(first, int | float) and first == second)
    if isinstance(first, Tensor):
        return first.dtype == second.dtype and torch.equal(first, second)
    if is_dataclass(first):
        return all(
            _is_equal(*(getattr(x, y.name, None) for x in (first, second))) for y in fields(first)
        )
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_is_equal, first, second))
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)


def is_alike(first: Problem, second: Problem, ignored: Sequence[str] = ()) -> bool:
    """Whether they differ only in their realisations."""
    for name in (x.name for x in fields(Problem) if x.name not in ("origin", *ignored)):
        pair = [getattr(x, name) for x in (first, second)]
        if name in BY_REALISATION:
            pair = [x if x is None else (tuple(x.shape[1:]), x.dtype, x.device) for x in pair]
        if not _is_equal(*pair):
            return False
    return True


def draw_spread(stream: np.random.Generator, count: int) -> Float[np.ndarray, "element"]:
    """One number in each of `count` equal slices of [0, 1), so that every start covers the band."""
    return (stream.permutation(count) + stream.random(count)) / count


def restarted(problem: Problem, stream: np.random.Generator) -> Problem:
    """The same problem with another random start."""
    spread = draw_spread(stream, len(problem.spread))
    return replace(problem, spread=problem.spread.new_tensor(spread))
