"""A batch of design problems, and all that follows from it before any design is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.channels.base import Conventions, Origin
from unfolded_isac.channels.radar import Radar
from unfolded_isac.channels.subbands import Subbands, subbands_of
from unfolded_isac.channels.system import System
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.hardware.elements.base import ElementModel, Mirrored, Parameters
from unfolded_isac.hardware.feeds.base import Antenna, Aperture, Scene
from unfolded_isac.hardware.feeds.budget import BUDGETS, Radiated
from unfolded_isac.hardware.feeds.groups import Held, Shared, Ties
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.hardware.feeds.robust import (
    WithChannelError,
    WithEstimateError,
    WithResonanceError,
)
from unfolded_isac.problem.ceiling import digital_ceiling
from unfolded_isac.problem.echoes import Scatterers
from unfolded_isac.problem.fisher import derivative_rows
from unfolded_isac.problem.objective import Objective, Terms
from unfolded_isac.problem.signal import Layout
from unfolded_isac.problem.streams import Filters, Receivers, receivers_of
from unfolded_isac.problem.terms.base import Term
from unfolded_isac.problem.terms.position import Position
from unfolded_isac.problem.uncertainty import NO_ERRORS, Errors

BY_REALISATION = (
    *("gains", "reflection", "target_positions_m"),
    *("true_gains", "pilots_heard", "estimate_error", "estimate_nmse"),
    *("clutter", "clutter_reflection", "held"),
)
ALONG_ESTIMATE = 0.2
"""An estimate's error is not quite white: about this share is a factor on the estimate itself."""
JUMP_DISTANCE = 3.0
"""A jump moves a continuous first parameter by more than this many of its `first_steps`."""


@dataclass(frozen=True, eq=False)
class Probing:
    """The pilots from which a problem's channels were estimated."""

    transfer: Complex[Tensor, "slot subcarrier element chain"]
    power: float
    """Of each antenna of a user."""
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


class States(NamedTuple):
    """A table of settings to try for an element, and the least change that counts as a jump."""

    values: Parameters
    shortest_jump: float


@dataclass(frozen=True)
class Problem:
    """The paper's problem (14) for a batch of realisations. Make one with `make_problem`.

    `problem[a:b]` is a smaller batch. A problem is frozen data, so `dataclasses.replace` changes it
    safely. Do not change its tensors in place. All noise powers are 1.

    Args:
        gains: The channels g, complex [realisation, subcarrier, receiver, element]. The users'
            antennas come first, and then the targets. After pilots, it is the estimate.
        reflection: The targets' reflection ζ, complex [realisation, subcarrier]. With several
            targets, it has a last axis of targets.
        waveguide: The wave that reaches each element, complex [subcarrier, element].
        frequencies: The subcarriers [subcarrier], as multiples of the carrier.
        spread: The random numbers of the start [element], uniform in [0, 1). All realisations
            share them, so that none depends on its batch.
        system, objective, hardware, feed, errors, radar: As given to `make_problem`.
        conventions: The channels' sign of time, and the elements' pattern.
        is_robust: Whether the objective allows for `errors`. An aware solver sets it for itself.
        target_positions_m: The targets' places [realisation, target, 3], in metres.
        true_gains: The true channels, if `gains` is an estimate. No solver gets them.
        origin: How a channel file was read.
        probing: The probes and the power of the pilots.
        pilots_heard: What the feeds heard, complex [realisation, slot, subcarrier, user, chain].
        estimate_error: The variance of the estimate's entries [realisation, subcarrier, user], as
            a share of that user's mean gain.
        estimate_nmse: The estimate's true normalised mean square error [realisation], linear.
        clutter, clutter_reflection: As in `Channels`.
        held: The elements' settings [realisation, parameter, element], if only the precoder is to
            be designed.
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
    _restart: tuple[Tensor | int, int] = field(default=(0, 1), repr=False)
    """Which of how many starts is wanted. See `for_start`."""
    _subcarrier_weight: float = field(default=1.0, repr=False)
    """How many subcarriers each one stands for. See `Samples`."""

    traced = (
        *("waveguide", "frequencies", "spread", "system", "conventions"),
        *("power", "num_chains", "grid_m", "parts", "radar"),
        *("_restart", "_serves_everyone", "_states", "_subbands", "_receivers"),
    )

    def __post_init__(self) -> None:
        # The compiled kernels trust these sizes.
        system, shape = self.system, self.gains.shape
        needed = (system.num_subcarriers, system.num_receivers, system.num_elements)
        targets = (system.num_targets,) if system.num_targets > 1 else ()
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
        """The power budget, linear and in units of the noise power."""
        return self.system.power / self._subcarrier_weight

    @property
    def num_users(self) -> int:
        """The number of streams, because a solver takes each stream for a user."""
        return self.system.num_streams

    def by_stream(self) -> "Problem":
        """Make each stream a user with one antenna, for a network that reads `gains`.

        Returns:
            A problem whose channels are each user's strongest directions, with the default
            objective. A design for it fits this problem too.
        """
        if self.system.user_antennas == 1:
            return self
        system = replace(self.system, num_users=self.num_users, user_antennas=1, streams_per_user=1)
        gains = self._receivers.strongest(self.gains).applied(self.gains)
        return replace(self, gains=gains, system=system, objective=Objective(), estimate_error=None)

    @property
    def num_chains(self) -> int:
        """The number of radio chains, or feeds."""
        return self.feed.sizes(self.system, self.hardware)[0]

    @property
    def users(self) -> slice:
        """The rows of `gains` for their antennas. The targets follow."""
        return slice(0, self.system.num_users * self.system.user_antennas)

    @property
    def targets(self) -> slice:
        return slice(self.users.stop, self.system.num_receivers)

    @property
    def element_positions_m(self) -> Float[Tensor, "element 3"]:
        """The places of the elements [element, 3], in metres."""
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
        return self.frequencies.new_tensor(levels * np.ones(self.system.num_users))

    @property
    def budget_name(self) -> str:
        return self.system.budget or self.hardware.usual_budget or self.feed.budgets[0]

    @property
    def budget(self) -> Radiated:
        """The rule that says which power is limited."""
        return BUDGETS[self.budget_name]

    @property
    def terms(self) -> Terms:
        """The objective, as its rewards and its constraints."""
        outage = self.errors.outage if self.is_robust else None
        # An estimator knows its error only roughly, so the barrier then keeps its own margin too.
        is_sharp = self.is_robust and self.estimate_error is None
        objective = self.objective.sharpened() if is_sharp else self.objective
        return objective.as_terms(
            self.system, self.min_sinr, outage, self.frequencies, self._subcarrier_weight
        )

    @property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        """A utility that no array with this power can exceed [realisation].

        After pilots, it is for the true channel. It is infinite if the budget does not limit what
        these elements can radiate.
        """
        return _ceiling(as_scored(self))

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
        ties = Ties()
        if groups := self.hardware.groups:
            ties = Shared.of(groups, self.feed.element_numbers(self.system), self.frequencies)
        return Parts(element, antenna, self.budget, self.terms, ties)

    @property
    def _serves_everyone(self) -> bool:
        """A linear utility gains most from one strong beam, and a concave one from many."""
        elasticity = self.objective.function.elasticity(self.frequencies.new_tensor(10.0))
        return self.objective.goal != "utility" or bool(elasticity >= 0.5)

    @property
    def _for_users_code(self) -> "Problem":
        """Itself. The compiler's problem has only what is `traced`, and gives a whole one here."""
        return self

    @property
    def _subbands(self) -> Subbands:
        return subbands_of(self.system.subband_size, self.system.num_subcarriers)

    @property
    def _receivers(self) -> Receivers:
        system = self.system
        return receivers_of(system.num_users, system.user_antennas, system.streams_per_user)

    @property
    def _states(self) -> States:
        hardware, quantiser = self.hardware, self.hardware.quantiser
        first_step = next(iter(hardware.first_steps), 0)
        shortest = quantiser.step / 2 if quantiser else JUMP_DISTANCE * first_step
        return States(tuple(x.to(self.frequencies) for x in hardware.states()), shortest)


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


def amplified(problem: Problem, factor: Tensor) -> Problem:
    """With each realisation's channels times a factor, which is like a power times its square.

    An echo passes the channel twice, so its reflection is divided by as much.
    """
    powers = {"gains": 1, "true_gains": 1, "clutter": 1, "reflection": -1, "clutter_reflection": -1}
    present = {x: y for x in powers if (y := getattr(problem, x)) is not None}
    changed = {x: y * factor.view(-1, *[1] * (y.ndim - 1)) ** powers[x] for x, y in present.items()}
    return replace(problem, **changed)


def collate(problems: Sequence[Problem]) -> Problem:
    """Join batches of one scenario. It is the `collate_fn` of a `DataLoader` over a problem.

    Args:
        problems: Problems that differ only in their realisations.

    Returns:
        One problem with all realisations.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=8))
        >>> loader = torch.utils.data.DataLoader(problem, 4, collate_fn=isac.collate)
        >>> [len(batch) for batch in loader]
        [4, 4]
    """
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


def as_scored(problem: Problem) -> Problem:
    """After pilots, it is the truth, with the error that the estimate turned out to have."""
    if problem.probing is None or problem.true_gains is None:
        return problem
    gains, users = problem.true_gains, problem.users
    error, power = (abs2(x[:, :, users]).sum((1, 2, 3)) for x in (problem.gains - gains, gains))
    truth = {"gains": gains, "true_gains": None, "estimate_error": None, "is_robust": False}
    return replace(problem, **truth, estimate_nmse=error / (power + TINY))  # type: ignore[arg-type]


def without_truth(problem: Problem) -> Problem:
    """What a solver may see: the estimate alone."""
    return problem if problem.true_gains is None else replace(problem, true_gains=None)


def has_truth(problem: Problem) -> bool:
    """Whether the problem is only an estimate."""
    return problem.errors.are_set or problem.true_gains is not None


class Formulation:
    """It is built from one problem and never copied, so nothing that it keeps can be stale.

    The points of one run share it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.element, self.antenna, self.budget, self.terms, ties = problem.parts
        self.ties = ties if problem.held is None else Held(problem.held)
        self.subbands, self.receivers = problem._subbands, problem._receivers

    @cached_property
    def _own_channels(self) -> dict[int, Tensor]:
        """Of the terms that add receivers, by each one's place among the rewards."""
        gains, found = (
            self.problem.gains,
            (_channels_of(x, self.problem) for x in self.terms.rewards),
        )
        shape = (*gains.shape[:2], -1, gains.shape[3])
        return {n: x.expand(shape).to(gains) for n, x in enumerate(found) if x is not None}

    @cached_property
    def scene(self) -> Scene:
        problem, further = self.problem, list(self._own_channels.values())
        further = further if problem.clutter is None else [problem.clutter, *further]
        rows = torch.cat([problem.gains, *further], 2) if further else problem.gains
        return Scene(
            self.antenna,
            rows.conj(),
            problem.waveguide,
            problem.frequencies,
            self.element,
            problem.num_chains,
            len(problem.spread),
            self.budget,
            problem.estimate_error,
            self.ties,
            self.subbands,
        )

    @cached_property
    def layout(self) -> Layout:
        problem, rewards = self.problem, self.terms.rewards
        error = problem.estimate_error
        is_locating = any(isinstance(term, Position) for term in rewards)
        return Layout(
            problem.system,
            tuple((rewards[n], x.shape[2]) for n, x in self._own_channels.items()),
            scatterers_of(problem),
            derivative_rows(problem)[1] if is_locating else None,
            None if error is None else ALONG_ESTIMATE * _by_stream(error.mean(1), problem.system),
            self.subbands,
        )

    @cached_property
    def first_filters(self) -> Filters:
        """For a start that aims the elements: where each user's whole channel is strongest."""
        return self.receivers.strongest(self.scene.channels)

    @cached_property
    def states(self) -> States:
        return self.problem._states

    def tuned(self, parameters: Parameters) -> Aperture:
        return self.antenna.tuned(self.scene, self.ties.tied(parameters))


def _by_stream(values: Tensor, system: System) -> Float[Tensor, "realisation stream"]:
    """For each stream, the mean over its user's antennas."""
    means = values.unflatten(1, (system.num_users, system.user_antennas)).mean(2, keepdim=True)
    return means.expand(-1, -1, system.streams_per_user).flatten(1)


def _channels_of(term: Term, problem: Problem) -> Tensor | None:
    """A term meets the signs of generated channels, whatever a file's are."""
    if type(term).channels is Term.channels:
        return None
    if term._follows_conventions:
        return term.channels(problem)
    if (problem := problem._for_users_code).conventions.time_sign < 0:
        return term.channels(problem)
    conventions = problem.conventions._replace(time_sign=-1)
    turned = with_realisations(replace(problem, conventions=conventions), torch.conj_physical)
    found = term.channels(turned)
    return None if found is None else found.conj()


def scatterers_of(problem: Problem) -> Scatterers:
    channels = problem.gains[:, :, problem.targets]
    reflection = problem.reflection.view(channels.shape[:3])
    if problem.clutter is not None and problem.clutter_reflection is not None:
        channels = torch.cat([channels, problem.clutter], 2)
        reflection = torch.cat([reflection, problem.clutter_reflection], 2)
    return Scatterers(channels, reflection, problem.system.num_targets)


def echo_gain(problem: Problem) -> Float[Tensor, "realisation subcarrier target"]:
    """ρ = |ζ|²‖g_r‖² / N: the paper's radar SNR for each unit of power that reaches a target."""
    return scatterers_of(problem).gain


@torch.no_grad()
def _ceiling(problem: Problem) -> Float[Tensor, "realisation"]:
    gains, formulation, echo = problem.gains, Formulation(problem), echo_gain(problem)
    if not formulation.budget.counts_radiation:
        gains = problem.feed.bounding_channels(formulation.scene)[:, :, : gains.shape[2]].conj()
    if problem.radar.uses_feeds:  # At best they hear as well as they send. Clutter only does harm.
        best = (
            problem.feed.bounding_channels(formulation.scene)
            if problem.feed.is_passive
            else problem.gains
        )
        reflectivity = formulation.layout.scatterers.reflectivity[..., : echo.shape[2]]
        echo = reflectivity * abs2(best[:, :, problem.targets]).sum(-1)
    if not (gains.isfinite().all() and echo.isfinite().all()):
        return torch.full_like(echo[:, 0, 0], torch.inf)
    return digital_ceiling(gains, echo, problem.objective, problem.system, problem.power)
