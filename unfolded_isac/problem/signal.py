"""What the receivers get. Every term of the objective is a function of it.

With the targets as further receivers, the small matrix Y = vW holds every SINR and radar SNR.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.channels.subbands import Subbands
from unfolded_isac.channels.system import System
from unfolded_isac.common.operations import abs2
from unfolded_isac.problem.echoes import Echoes, Scatterers
from unfolded_isac.problem.fisher import Fisher

Received = Complex[Tensor, "realisation subcarrier receiver column"]
ByUser = Float[Tensor, "realisation subcarrier user"]
ByColumn = Float[Tensor, "realisation subcarrier column"]


def own_columns(values: Tensor, users: int) -> ByUser:
    """Each user's entry in its own column."""
    return values[:, :, :users, -users:].diagonal(0, -2, -1)


def total(values: Iterable[Tensor | None]) -> Tensor:
    return reduce(torch.add, (x for x in values if x is not None))


class Masks(NamedTuple):
    """1 in each user's own column, 1 in its other columns, and the latter for all rows of Y."""

    wanted: Float[Tensor, "user column"]
    unwanted: Float[Tensor, "user column"]
    interference: Float[Tensor, "receiver column"]


class Layout:
    """Whose row of Y is which: the users', the targets', the clutter's, and then each term's own.

    `own_rows` pairs a term with its number of rows. `aperture` is that of `Fisher`, if the paper's
    receiver is to locate the targets. `gain_error` is the variance of a factor on all that a user
    receives. Each stream counts as a user.
    """

    def __init__(
        self,
        system: System,
        own_rows: Sequence[tuple[object, int]],
        scatterers: Scatterers,
        aperture: Tensor | None,
        gain_error: Float[Tensor, "realisation user"] | None,
        subbands: Subbands,
    ) -> None:
        self.system, self.scatterers, self.aperture = system, scatterers, aperture
        self.gain_error, self.subbands = gain_error, subbands
        self.num_users, self.num_targets = system.num_streams, system.num_targets
        self.num_clutter = scatterers.channels.shape[2] - self.num_targets
        counts = (0, self.num_users, self.num_targets, self.num_clutter, *(x for _, x in own_rows))
        self.groups = [slice(*edges) for edges in pairwise(accumulate(counts))]
        self.users, self.targets, self.clutter = self.groups[:3]
        self.echoing = slice(self.targets.start, self.clutter.stop)
        self._owners = [term for term, _ in own_rows]
        self._masks: dict[int, Masks] = {}

    @property
    def echo_energy(self) -> Float[Tensor, "realisation subcarrier target"]:
        """2L|ζ|²."""
        return 2 * self.system.num_symbols * self.scatterers.reflectivity[..., : self.num_targets]

    def masks(self, received: Tensor) -> Masks:
        """For a Y of this shape. A design from a file may have more columns than usual."""
        rows, columns = received.shape[-2:]
        if columns not in self._masks:
            identity = torch.eye(columns, dtype=received.dtype.to_real(), device=received.device)
            others = 1 - (own := identity[-self.num_users :])
            self._masks[columns] = Masks(own, others, pad(others, (0, 0, 0, rows - len(own))))
        return self._masks[columns]

    def rows_of(self, term: object) -> slice:
        return self.groups[3 + [x is term for x in self._owners].index(True)]

    def joined(self, parts: Sequence[tuple[slice, Tensor]], first: int = 0) -> Tensor:
        """The sum of values that each cover some rows, as one value for all rows from `first`."""
        groups, like = [], parts[0][1]
        for group in (x for x in self.groups if x.stop > x.start >= first):
            size = group.stop - group.start
            pieces = [
                x.narrow(2, group.start - rows.start, size)
                for rows, x in parts
                if rows.start <= group.start < rows.stop
            ]
            groups.append(total(pieces or [like.new_zeros(*like.shape[:2], size, *like.shape[3:])]))
        return torch.cat(groups, 2)


@dataclass(frozen=True)
class Signal:
    """What each receiver hears of each column of the precoder. A `Term` is a function of it.

    Args:
        layout: Which rows belong to the users, the targets, the clutter and each term.
        received: Y, complex [realisation, subcarrier, receiver, column], for a noise power of 1.
        error_power: The variance of each entry of Y, under the errors that the design allows for.
        power_share: The share of the budget that the design uses [realisation].
        ears: The receive channel, complex [realisation, subcarrier, receiver, chain], if the radar
            listens through the feeds.
    """

    layout: Layout
    received: Received
    error_power: Float[Tensor, "realisation subcarrier receiver column"]
    power_share: Float[Tensor, "realisation"] | None = None
    """The share of the budget that is used, if this is a whole design's signal."""
    ears: Complex[Tensor, "realisation subcarrier receiver chain"] | None = None
    """The receive channel from each receiver's place, if the radar listens through the feeds."""

    def scaled(self, power: Tensor) -> "Signal":
        """With these factors on the beams' powers."""
        received, error_power = self.received * power.sqrt(), self.error_power * power
        return Signal(self.layout, received, error_power, ears=self.ears)

    def heard_by(self, term: object) -> Received:
        """Take the rows of Y that belong to a term's own `channels`.

        Args:
            term: The term, which usually passes `self`.

        Returns:
            A complex tensor [realisation, subcarrier, receiver, column].
        """
        return self.received[:, :, self.layout.rows_of(term)]

    @cached_property
    def power(self) -> Float[Tensor, "realisation subcarrier receiver column"]:
        return abs2(self.received)

    @property
    def wanted(self) -> Float[Tensor, "user column"]:
        """1 where a column is the user's own."""
        return self.layout.masks(self.received).wanted

    @property
    def _unwanted(self) -> Float[Tensor, "user column"]:
        return self.layout.masks(self.received).unwanted

    @cached_property
    def _leak(self) -> Float[Tensor, "realisation subcarrier user column"]:
        """The power that each user gets from the other columns.

        It is masked, and not subtracted from the total: that would cancel at high SINR. It is cut
        to the users last, so that machine code finds it in the same pass as Y.
        """
        is_interference = self.layout.masks(self.received).interference
        return ((self.power + self.error_power) * is_interference)[:, :, self.layout.users]

    @cached_property
    def disturbance(self) -> ByUser:
        """Interference and noise, A in Theorem 1. Under errors, its mean."""
        return self._leak.sum(-1) + 1

    @cached_property
    def sinr(self) -> ByUser:
        """The users' SINR of eq. (12), linear [realisation, subcarrier, user]."""
        return own_columns(self.power, self.layout.num_users) / self.disturbance

    @cached_property
    def _sinr_slope(self) -> Received:
        """∂SINR/∂conj(Y), in each user's row."""
        signs = self.wanted - self._unwanted * self.sinr[..., None]
        return signs / self.disturbance[..., None] * self.received[:, :, self.layout.users]

    def echoes_of(self, power: Tensor) -> Echoes:
        """With this |Y|² in its rows."""
        layout = self.layout
        receive_channel = None if self.ears is None else self.ears[:, :, layout.echoing]
        lit = power[:, :, layout.clutter].sum(-1) if layout.num_clutter else None
        return Echoes(layout.scatterers, receive_channel, lit)

    @cached_property
    def echoes(self) -> Echoes:
        return self.echoes_of(self.power)

    @property
    def illumination(self) -> Float[Tensor, "realisation subcarrier target"]:
        """The power that reaches each target."""
        return self.power[:, :, self.layout.targets].sum(-1)

    @cached_property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        """The radar's signal-to-noise ratio, eq. (10) [realisation, subcarrier, target].

        With clutter, it is the ratio to clutter and noise.
        """
        return self.echoes.gain * self.illumination

    def for_locating(self, values: Tensor) -> Tensor:
        """The rows of the targets, and those of the position term, which follow the clutter's."""
        layout = self.layout
        derivatives = values.narrow(2, layout.clutter.stop, 3 * layout.num_targets)
        return torch.cat([values[:, :, layout.targets], derivatives], 2)

    @cached_property
    def fisher(self) -> Fisher:
        layout, heard = self.layout, self.for_locating(self.received)
        if self.ears is not None:
            return Fisher.two_way(heard, self.for_locating(self.ears), layout.echo_energy)
        assert layout.aperture is not None
        return Fisher(
            heard, layout.aperture, 2 * layout.system.num_symbols * layout.scatterers.gain
        )


@dataclass(frozen=True)
class BeamGains:
    """What new beams of unit power would give. `before` is the signal that they replace."""

    before: Signal
    unit: Signal

    @cached_property
    def wanted(self) -> ByUser:
        return own_columns(self.unit.power, self.unit.layout.num_users)

    @property
    def leak(self) -> Float[Tensor, "realisation subcarrier user column"]:
        return self.unit._leak


@dataclass(frozen=True)
class Allocation:
    """Fixed beams at these powers: the figures of `Signal`, in real arithmetic."""

    gains: BeamGains
    power: ByColumn

    @property
    def layout(self) -> Layout:
        return self.gains.unit.layout

    @property
    def signal(self) -> Signal:
        unit, power = self.gains.unit, self.power[:, :, None]
        return unit.scaled(power)

    @cached_property
    def disturbance(self) -> ByUser:
        return (self.gains.leak * self.power[:, :, None]).sum(-1) + 1

    @cached_property
    def sinr_per_power(self) -> ByUser:
        return self.gains.wanted / self.disturbance

    @cached_property
    def sinr(self) -> ByUser:
        return self.sinr_per_power * self.power[..., -self.layout.num_users :]

    @cached_property
    def echoes(self) -> Echoes:
        return self.gains.unit.echoes_of(self.gains.unit.power * self.power[:, :, None])

    @cached_property
    def echo(self) -> Float[Tensor, "realisation subcarrier target column"]:
        """Each target's ratio, for a unit of power in each beam."""
        return self.echoes.gain[..., None] * self.gains.unit.power[:, :, self.layout.targets]

    @property
    def illumination(self) -> Float[Tensor, "realisation subcarrier target"]:
        return (self.gains.unit.power[:, :, self.layout.targets] * self.power[:, :, None]).sum(-1)

    @cached_property
    def target_snr(self) -> Float[Tensor, "realisation subcarrier target"]:
        return (self.echo * self.power[:, :, None]).sum(-1)
