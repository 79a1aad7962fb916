"""A batch of design problems, and a design for each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.errors import InputError, check_choice, check_range
from unfolded_isac.physics.elements import ElementModel, Parameters
from unfolded_isac.physics.hardware import HARDWARE
from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.physics.microstrip import Substrate, waveguide_response
from unfolded_isac.physics.system import System
from unfolded_isac.problem.ceiling import digital_ceiling
from unfolded_isac.problem.channels import MAX_SEED, Channels
from unfolded_isac.problem.operations import abs2
from unfolded_isac.problem.utility import Objective
from unfolded_isac.settings import plain, section_of

PRECISIONS = {"single": torch.float32, "double": torch.float64}


@dataclass(frozen=True)
class Problem:
    """Problem (14) for a batch of realisations. Make one with `make_problem`.

    Noise powers are 1, and `frequencies` are divided by the carrier. `spread` holds the random
    numbers of the start, the same for every realisation so that none depends on its batch.
    """

    gains: Complex[Tensor, "realisation subcarrier receiver element"]
    reflection: Complex[Tensor, "realisation subcarrier"]
    waveguide: Complex[Tensor, "subcarrier element"]
    frequencies: Float[Tensor, "subcarrier"]
    min_sinr: Float[Tensor, "user"]
    spread: Float[Tensor, "element"]
    system: System
    objective: Objective
    hardware: ElementModel

    def __post_init__(self) -> None:
        # The compiled kernels trust these sizes.
        system, shape = self.system, self.gains.shape
        needed = (system.num_subcarriers, system.num_users + 1, system.num_elements)
        if shape[1:] != needed or self.reflection.shape != shape[:2]:
            raise InputError(
                f"gains {list(shape)} and reflection {list(self.reflection.shape)} do not fit the "
                "system. Take realisations with a slice, as in problem[0:1]."
            )

    def __len__(self) -> int:
        return self.gains.shape[0]

    def __getitem__(self, rows: slice | Tensor | list[int]) -> "Problem":
        part = replace(self, gains=self.gains[rows], reflection=self.reflection[rows])
        vars(part)["memo"] = self.memo
        if "ceiling" in vars(self):  # It is slow to find again, and no solver uses it.
            vars(part)["ceiling"] = self.ceiling[rows]
        return part

    def repeated(self, times: int) -> "Problem":
        """Each realisation `times` in a row, for several candidates at once."""
        return self[torch.arange(len(self), device=self.gains.device).repeat_interleave(times)]

    def restarted(self, stream: np.random.Generator) -> "Problem":
        """The same problem with another random start."""
        spread = _draw_spread(stream, self.system.num_elements)
        return replace(self, spread=self.spread.new_tensor(spread))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For what depends on all but the channels. The problem's slices share it."""
        return {}

    @property
    def power(self) -> float:
        return 10 ** (self.system.power_db / 10)

    @property
    def num_users(self) -> int:
        return self.system.num_users

    @property
    def num_chains(self) -> int:
        return self.hardware.num_chains(self.system)

    def settings(self) -> dict[str, Any]:
        """The sections of the settings that the problem knows, in plain values."""
        sections = {"system": asdict(self.system), "objective": asdict(self.objective)}
        return plain({**sections, "hardware": section_of(self.hardware, HARDWARE)})

    def as_assumed(self) -> "Problem":
        """The problem as its designer sees it."""
        assumed = self.hardware.assumed
        return self if assumed is self.hardware else replace(self, hardware=assumed)

    def by_chain(self, values: Tensor) -> Tensor:
        """Split the last axis, of elements, into chains and positions along them."""
        return values.unflatten(-1, (self.num_chains, -1))

    @cached_property
    def coupling(self) -> Complex[Tensor, "realisation subcarrier receiver chain position"]:
        """conj(g) ⊙ h: the path from a feed, through an element of weight 1, to a receiver."""
        return self.by_chain(self.gains.conj() * self.waveguide[:, None])

    @cached_property
    def coupling_gain(self) -> Float[Tensor, "realisation subcarrier receiver chain position"]:
        return abs2(self.coupling)

    @cached_property
    def waveguide_gain(self) -> Float[Tensor, "subcarrier chain position"]:
        return self.by_chain(abs2(self.waveguide))

    @cached_property
    def echo_gain(self) -> Float[Tensor, "realisation subcarrier"]:
        """ρ = |ζ|²‖g_r‖² / N: the radar SNR for each unit of power that reaches the target."""
        return abs2(self.reflection) * abs2(self.gains[:, :, -1]).mean(-1)

    @cached_property
    def ceiling(self) -> Float[Tensor, "realisation"]:
        return digital_ceiling(self)


@dataclass(frozen=True)
class Design:
    """What a transmitter is set to.

    `parameters` has one [realisation, element] tensor for each of `hardware.names`; Lorentzian
    resonance and damping are in multiples of the carrier. The last columns of `precoder` are the
    users' and the others are radar's. Solvers return one radar column: with a single target,
    more would be parallel to it.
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

    def __getitem__(self, rows: slice | Tensor) -> "Design":
        return Design(tuple(values[rows] for values in self.parameters), self.precoder[rows])

    def detached(self) -> "Design":
        return Design(tuple(values.detach() for values in self.parameters), self.precoder.detach())

    @classmethod
    def cat(cls, designs: Sequence["Design"]) -> "Design":
        """The designs of several batches as one."""
        blocks = zip(*(design.parameters for design in designs), strict=True)
        precoder = torch.cat([design.precoder for design in designs])
        return cls(tuple(torch.cat(block) for block in blocks), precoder)


def _draw_spread(stream: np.random.Generator, count: int) -> Float[np.ndarray, "element"]:
    """One number in each of `count` equal slices of [0, 1), so that every start covers the band."""
    return (stream.permutation(count) + stream.random(count)) / count


def make_problem(
    channels: Channels,
    objective: Objective | None = None,
    *,
    hardware: ElementModel | None = None,
    substrate: Substrate | None = None,
    seed: int = 0,
    precision: str = "single",
    device: str | torch.device = "cpu",
) -> Problem:
    """The design problem for these channels. `seed` fixes the solvers' random start."""
    objective, hardware = objective or Objective(), hardware or Lorentzian()
    system = channels.system
    check_choice("precision", precision, PRECISIONS)
    check_range("seed", seed, 0, MAX_SEED)
    levels = np.array(objective.min_sinr_levels_db)
    if len(levels) not in (1, system.num_users):
        raise InputError(
            f"objective.min_sinr_db has {len(levels)} entries for {system.num_users} users."
        )
    if hardware.chain_per_element:
        waveguide = np.ones((system.num_subcarriers, system.num_elements), complex)
    else:
        waveguide = waveguide_response(system, substrate or Substrate(), channels.frequencies_hz)
    real = PRECISIONS[precision]

    def tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

    return Problem(
        gains=tensor(channels.gains, real.to_complex()),
        reflection=tensor(channels.reflection, real.to_complex()),
        waveguide=tensor(waveguide.conj() if channels.conjugated else waveguide, real.to_complex()),
        frequencies=tensor(channels.frequencies_hz / system.carrier_hz, real),
        min_sinr=tensor(10 ** (levels / 10) * np.ones(system.num_users), real),
        spread=tensor(_draw_spread(np.random.default_rng(seed), system.num_elements), real),
        system=system,
        objective=objective,
        hardware=hardware,
    )
