"""All that follows from a problem, and that no design changes."""

from dataclasses import replace
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.antennas.base import Aperture, Scene
from unfolded_isac.antennas.ties import Held
from unfolded_isac.physics.elements.base import Parameters
from unfolded_isac.problem.echoes import Scatterers
from unfolded_isac.problem.fisher import derivative_rows
from unfolded_isac.problem.problem import Problem, with_realisations
from unfolded_isac.problem.signal import Layout
from unfolded_isac.problem.terms.base import Term
from unfolded_isac.problem.terms.position import Position
from unfolded_isac.settings.building import is_built_in

ALONG_ESTIMATE = 0.2
"""An estimate's error is not quite white: about this share is a factor on the estimate itself."""


class Formulation:
    """It is built from one problem and never copied, so nothing that it keeps can be stale.

    The points of one run share it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.element, self.antenna, self.budget, self.terms, ties = problem.parts
        self.ties = ties if problem.held is None else Held(problem.held)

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
        line = (problem.waveguide, problem.frequencies, self.element)
        sizes = (problem.num_chains, len(problem.spread))
        return Scene(
            self.antenna, rows.conj(), *line, *sizes, self.budget, problem.estimate_error, self.ties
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
            None if error is None else ALONG_ESTIMATE * error.mean(1),
        )

    def tuned(self, parameters: Parameters) -> Aperture:
        return self.antenna.tuned(self.scene, self.ties.tied(parameters))


def _channels_of(term: Term, problem: Problem) -> Tensor | None:
    """A user's term always meets the signs of generated channels, whatever a file's are."""
    if is_built_in(term) or problem.conventions.time_sign < 0:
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
