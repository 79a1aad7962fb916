"""A design for thousands of subcarriers needs only a few samples of each subband."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.channels.subbands import WideSubbands
from unfolded_isac.common.classes import declared, with_attributes
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem

LEAST_IN_A_SUBBAND, LEAST_IN_ALL = 4, 256
"""So many samples are taken. With fewer, the beams would fit the samples and not the subband."""
_BY_SUBCARRIER = ("gains", "reflection", "estimate_error", "clutter", "clutter_reflection")


@dataclass(frozen=True)
class Samples:
    """The subcarriers at `places` stand for all. Both sides have the same subbands."""

    places: Tensor
    whole: WideSubbands
    sampled: WideSubbands

    def problem(self, problem: Problem) -> Problem:
        """Its objective, and its levels, are about those of the whole problem."""
        places, system = self.places.to(problem.gains.device), problem.system
        weight = self.whole.num_subcarriers / self.sampled.num_subcarriers
        present = {x: y for x in _BY_SUBCARRIER if (y := getattr(problem, x)) is not None}
        return replace(
            problem,
            **{name: x.index_select(1, places) for name, x in present.items()},
            waveguide=problem.waveguide[places],
            frequencies=problem.frequencies[places],
            feed=problem.feed._on_subcarriers(places),
            system=with_attributes(
                system,
                num_subcarriers=self.sampled.num_subcarriers,
                subband_size=self.sampled.size,
                num_symbols=round(weight * system.num_symbols),
            ),
            probing=None,
            pilots_heard=None,
            _subcarrier_weight=weight,
        )

    def start(self, design: Design) -> Design:
        return Design(design.parameters, design.precoder[:, self.places])

    def design(self, design: Design) -> Design:
        """A design of the samples, on all subcarriers."""
        by_subband = design.precoder[:, :: self.sampled.size]
        return Design(design.parameters, self.whole.repeated(by_subband))


def samples_for(problem: Problem) -> Samples | None:
    """None if they would save little, or if the problem needs every subcarrier.

    A level that must hold exactly does. So may a user's term or antenna.
    """
    system, objective = problem.system, problem.objective
    if system.subband_size == 1 or objective.needs_search or objective.terms:
        return None
    if not declared(problem.feed, "kind"):
        return None
    return _evenly_spaced(WideSubbands(system.subband_size, system.num_subcarriers))


@lru_cache
def _evenly_spaced(whole: WideSubbands) -> Samples | None:
    size = max(LEAST_IN_A_SUBBAND, math.ceil(LEAST_IN_ALL / whole.count))
    if 2 * size > whole.size:
        return None
    places = []
    for number, length in enumerate(whole.lengths):
        count = max(1, round(size * length / whole.size))
        middles = (np.arange(count) + 0.5) * length / count
        places += (number * whole.size + middles.astype(int)).tolist()
    with torch.inference_mode(False):
        return Samples(torch.tensor(places), whole, WideSubbands(size, len(places)))
