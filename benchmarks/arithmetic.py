"""How near the compiled layer comes to one core's arithmetic peak."""

from functools import partial

import numpy as np
from numba import njit

from benchmarks.report import problem_of, table
from benchmarks.speed import solve_afresh, warm_seconds
from unfolded_isac import System, Unfolded
from unfolded_isac.evaluation.timing import threads
from unfolded_isac.solvers.compiled.lanes import WIDTH, total, zero

_ROUNDS = 1_000_000
_CHAINS = 10


def layer_operations(system: System) -> int:
    """Real additions and multiplications in one layer of `unfolded`, leading terms only.

    Twice for each element and subcarrier: the response (10), its power (5), the gradient from ∇_q
    (12), and a complex multiply-add (8) for each receiver, once forward and once back. Then six
    products of small matrices.
    """
    receivers = system.num_users + 1
    per_element = 2 * (27 + 16 * receivers)
    matrices = 6 * 8 * receivers**2 * system.num_microstrips
    return system.num_subcarriers * (system.num_elements * per_element + matrices)


@njit
def _multiply_adds(numbers: np.ndarray) -> float:
    """Ten independent chains of fused multiply-adds, which keep the pipelines full."""
    x, y = zero(numbers) + numbers[0], zero(numbers) + numbers[1]
    a, b, c, d, e, f, g, h, i, j = x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7, x + 8, x + 9
    for _ in range(_ROUNDS):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    return total(a + b + c + d + e + f + g + h + i + j)


def share_of_peak() -> str:
    seconds = warm_seconds(partial(_multiply_adds, np.full(2, 0.5, np.float32)), 1.0)
    peak, rows = 2e-9 * WIDTH * _CHAINS * _ROUNDS / np.median(seconds), []
    for name, sizes in (("default", {}), ("10 × elements", {"elements_per_microstrip": 100})):
        problem, network = problem_of(1, **sizes), Unfolded(iterations=200)
        with threads(1):
            layer = np.median(warm_seconds(partial(solve_afresh, problem, network, "numba"))) / 200
        operations = layer_operations(problem.system)
        rate = 1e-9 * operations / layer
        rows.append([name, f"{operations:,}", 1e6 * layer, rate, peak, f"{rate / peak:.0%}"])
    headers = ["System", "Operations", "µs", "GFLOP/s", "Measured peak", "Share"]
    return table("One compiled layer of the network, in single precision", headers, rows)
