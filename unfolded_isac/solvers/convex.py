"""The convex problem of one iteration of `sca`. CVXPY is optional, and slow to import.

The surrogate replaces the received and the radiated signals by their first-order expansions in
the precoder and the element parameters. Each SINR |y|²/A then gives way to its concave lower
bound 2 Re(ȳ₀y)/A₀ - |y₀|²A/A₀², and the radar SNR to its tangent. It has the gradient of
the objective at the current design. The expansion is no global bound, so elements
stay in a trust region and the step is halved until the true objective rises.
"""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.utility import Rate

TRUST_RADIUS = 8.0
"""How far an element parameter may move in one iteration, in units of its `first_steps`."""


def _array(values: torch.Tensor) -> np.ndarray:
    """The one realisation, in double precision."""
    return values[0].cpu().to(torch.promote_types(values.dtype, torch.float64)).numpy(force=True)


def best_change(point: Point) -> Design:
    """The change that maximises the surrogate, for one realisation. Zero if CVXPY fails."""
    problem, hardware = point.problem, point.problem.hardware
    size, elements = point.precoder.numel(), problem.system.num_elements
    change = cp.Variable(2 * size + len(hardware.names) * elements)
    signal, jacobian = _radiated_expansion(point)
    shares = problem.budget.shares(problem.num_chains)
    spent, by_change = signal, jacobian
    if not problem.budget.counts_radiation:
        identity = sparse.eye(size, change.size) + 1j * sparse.eye(size, change.size, size)
        spent, by_change = _array(point.precoder).ravel(), sparse.csr_array(identity)
    entries = np.arange(spent.size).reshape(problem.system.num_subcarriers, shares, -1)
    constraints = [
        cp.norm(_real(by_change[rows]) @ change + _real(spent[rows]))
        <= math.sqrt(problem.power / shares)
        for rows in entries.swapaxes(0, 1).reshape(shares, -1)
    ]
    for block, (unit, limits) in enumerate(zip(hardware.first_steps, hardware.ranges, strict=True)):
        room = [(limit - _array(point.aperture.parameters[block])) / unit for limit in limits]
        low, high = np.clip(room, -TRUST_RADIUS, TRUST_RADIUS)
        part = change[2 * size + block * elements :][:elements]
        constraints += [part >= low, part <= high]
    surrogate = cp.Problem(cp.Maximize(_surrogate(point, jacobian, change)), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An inexact step is judged by the true objective.
        try:
            surrogate.solve(solver=cp.CLARABEL, accept_unknown=True)
        except cp.SolverError:
            change.value = None
    if change.value is None:
        warnings.warn(
            "sca: the convex solver failed on some channels, so they kept their last design. "
            "Their figures understate SCA.",
            stacklevel=1,
        )
    found = np.zeros(change.size) if change.value is None else change.value
    values = problem.frequencies.new_tensor(found)
    beams = torch.complex(values[:size], values[size : 2 * size]).view_as(point.precoder)
    blocks = values[2 * size :].reshape(len(hardware.names), 1, elements)
    return Design(
        tuple(unit * x for unit, x in zip(hardware.first_steps, blocks, strict=True)),
        beams * point.aperture.whitening[..., None],
    )


def _real(values: Any) -> Any:
    """Real parts above imaginary parts."""
    stack = sparse.vstack if sparse.issparse(values) else np.concatenate
    return stack([values.real, values.imag])


def _radiated_expansion(point: Point) -> tuple[np.ndarray, Any]:
    """X = HQW as [subcarrier, element, column], flattened, and its Jacobian.

    The variables are the whitened beams, real parts first, and each element parameter in units
    of its `first_steps`. All are of order 1, which Clarabel needs.
    """
    problem, aperture = point.problem, point.aperture
    precoder, waveguide = _array(point.precoder), _array(problem.waveguide[None])
    chain = np.arange(waveguide.shape[1]) // (waveguide.shape[1] // problem.num_chains)
    fed, gain = precoder[:, chain], waveguide * _array(aperture.responses)

    def columns(values: np.ndarray, index: np.ndarray, count: int) -> Any:
        values, index = (np.broadcast_to(x, fed.shape).ravel() for x in (values, index))
        return sparse.csr_array((values, (np.arange(fed.size), index)), shape=(fed.size, count))

    entry = np.arange(precoder.size).reshape(precoder.shape)[:, chain]
    beams = columns((gain * _array(aperture.whitening)[:, chain])[..., None], entry, precoder.size)
    parts = [beams, 1j * beams]
    for block, unit in enumerate(problem.hardware.first_steps):
        slope = unit * waveguide * _array(aperture.derivative(block))
        parts.append(columns(slope[..., None] * fed, np.arange(len(chain))[:, None], len(chain)))
    return (gain[..., None] * fed).ravel(), sparse.hstack(parts, format="csr")


def _surrogate(point: Point, radiated_jacobian: Any, change: Any) -> Any:
    problem, objective = point.problem, point.problem.objective
    received = _array(point.signal.received)
    subcarriers, _, columns = received.shape
    channel = sparse.kron(sparse.block_diag(_array(problem.gains).conj()), sparse.eye(columns))
    jacobian = sparse.csr_array(channel @ radiated_jacobian)
    index = np.arange(received.size).reshape(received.shape)
    y = received.ravel()
    tangent = abs(y) ** 2 + 2 * (sparse.diags(y.conj()) @ jacobian).real @ change  # of |Y|²

    own = np.broadcast_to(_array(point.signal.wanted[None]) > 0, index[:, problem.users].shape)
    wanted, unwanted = index[:, problem.users][own], index[:, problem.users][~own]
    squares = cp.square(_real(jacobian[unwanted]) @ change + _real(y[unwanted]))
    interference = _row_sums(squares[: len(unwanted)] + squares[len(unwanted) :], columns - 1)
    sinr, disturbance = _array(point.sinr).ravel(), _array(point.signal.disturbance).ravel()
    sinr_bound = (tangent[wanted] + abs(y[wanted]) ** 2) / disturbance
    sinr_bound -= cp.multiply(sinr / disturbance, interference + 1)
    heard = _row_sums(tangent[index[:, problem.targets].ravel()], columns)
    radar_bound = cp.multiply(_array(point.formulation.layout.scatterers.gain).ravel(), heard)

    def log_sum(values: Any, now: np.ndarray) -> Any:
        """Σ ln x, from below and up to a constant. Clarabel often fails on exponential cones."""
        return -cp.sum(cp.inv_pos(values / now.ravel()))

    def worth(bound: Any, now: torch.Tensor) -> Any:
        if isinstance(objective.function, Rate):
            return log_sum(1 + bound, 1 + _array(now)) / math.log(2)
        return np.maximum(_array(objective.function.slope(now)).ravel(), 0) @ bound

    bounds = (sinr_bound, radar_bound)[: len(point.formulation.terms.constraints)]
    by_subcarrier = (cp.reshape(x, (subcarriers, x.size // subcarriers), order="C") for x in bounds)
    levels = torch.cat([constraint.levels for constraint in point.formulation.terms.constraints])
    margin = cp.hstack([cp.sum(x, axis=0) for x in by_subcarrier]) - _array(levels[None])
    # The barrier with its tangent below the floor is the maximum of this over the slack.
    slack = cp.Variable(margin.size, nonneg=True)
    floor = objective.barrier_floor
    barrier = log_sum(margin + slack, _array(point.margin.clamp_min(floor))) - cp.sum(slack) / floor
    return (
        objective.weight * worth(sinr_bound, point.sinr)
        + (1 - objective.weight) * worth(radar_bound, point.target_snr)
        + objective.barrier_weight * barrier
    )


def _row_sums(values: Any, width: int) -> Any:
    return sparse.kron(sparse.eye(values.size // width), np.ones((1, width))) @ values
