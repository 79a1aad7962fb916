"""The paper's benchmarks: its network with fixed steps, or with a linear precoder."""

import math

from torch import Tensor

from unfolded_isac.common.errors import InputError, check_range
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.problem import precoders
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import PAPER_TOLERANCE

FIRST_RADAR_RATIO = 0.5


class Classical(Unfolded):
    """One layer, repeated until the objective stops changing."""

    designs_on_samples = True

    def __init__(
        self,
        iterations: int = 200,
        tolerance: float = PAPER_TOLERANCE,
        normalise: bool = False,
        hardware: ElementModel | None = None,
    ) -> None:
        super().__init__(1, normalise, iterations, hardware)
        check_range("tolerance", tolerance, 0, 1e6)
        self.tolerance = tolerance


class MaximumRatio(Unfolded):
    """Unfolded element updates under MRT. It also learns the radar-to-user power ratio."""

    designs_on_samples = _gives_legal_points = True
    beams = staticmethod(precoders.maximum_ratio)

    def __init__(
        self,
        num_layers: int = 20,
        iterations: int | None = None,
        hardware: ElementModel | None = None,
    ) -> None:
        super().__init__(num_layers, True, iterations, hardware)
        self.step_names = (*self.step_names[:-1], "radar_ratio")
        self.log_steps.data[:, -1] = math.log(FIRST_RADAR_RATIO)

    def update_precoder(self, point: Point, step: Tensor) -> Point:
        beams = self.beams(point.problem, point.aperture, step / (1 + step))
        return Point.sending(point.formulation, point.aperture, beams)


class ZeroForcing(MaximumRatio):
    """Unfolded element updates under zero forcing, with the same learned power ratio.

    For users with several antennas, that is block diagonalisation.
    """

    designs_on_samples = _gives_legal_points = True
    beams = staticmethod(precoders.zero_forcing)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        system = problem.system
        needed = (system.num_users - 1) * system.user_antennas + system.streams_per_user
        if needed > problem.num_chains:
            raise InputError(
                "zero forcing needs an RF chain for each user, and more if they have several "
                f"antennas. With system.num_users={system.num_users} that is {needed}, but "
                f"system.num_microstrips gives {problem.num_chains}."
            )
